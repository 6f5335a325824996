// Where the API server is, and how to log in to it.
import { existsSync, readFileSync } from 'node:fs';
import type { RequestOptions } from 'node:https';
import { isIPv6 } from 'node:net';
import { join } from 'node:path';

const ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';
/** The kubelet replaces the token long before it expires. */
const REREAD_MS = 60_000;
/** At these the library speaks plain HTTP, as to `kubectl proxy`. */
const PLAIN_PORTS = ['80', '8080', '8001'];

/** The part of the library's KubeConfig that requests need. */
export interface Login {
  getCurrentCluster(): { server: string; proxyUrl?: string } | null;
  applyToHTTPSOptions(options: RequestOptions): Promise<void>;
}

/** As the library finds it. That takes 25 MiB, so it is not loaded for a pod's own service account. */
export async function defaultLogin(): Promise<Login> {
  const {
    KUBECONFIG,
    HOME = '/',
    KUBERNETES_SERVICE_HOST: host,
    KUBERNETES_SERVICE_PORT: port,
  } = process.env;
  const hasConfig = KUBECONFIG || existsSync(join(HOME, '.kube', 'config'));
  if (!hasConfig && host && port && !PLAIN_PORTS.includes(port) && existsSync(`${ACCOUNT}/token`))
    return accountLogin(`https://${isIPv6(host) ? `[${host}]` : host}:${port}`, ACCOUNT);
  const config = new (await import('./library.ts')).KubeConfig();
  config.loadFromDefault();
  return config;
}

export function accountLogin(server: string, folder: string): Login {
  let files: { ca: string; token: string; at: number } | undefined;
  const read = (name: string): string => readFileSync(join(folder, name), 'utf8');
  return {
    getCurrentCluster: () => ({ server }),
    async applyToHTTPSOptions(options): Promise<void> {
      if (!files || performance.now() - files.at > REREAD_MS)
        files = { ca: read('ca.crt'), token: read('token').trim(), at: performance.now() };
      options.ca = files.ca;
      options.headers = Object.assign({}, options.headers, { authorization: `Bearer ${files.token}` });
    },
  };
}
