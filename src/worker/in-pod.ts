import { closeSync, readFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { TRIAL_HEADER } from '../api/trial.ts';
import { GRANT_HEADER, type Grant } from '../api/worker-config.ts';
import { readSecretFolder } from '../brokers/secret-folder.ts';
import { tryJson } from '../common/json.ts';
import { METRICS_TYPE } from '../common/metrics-text.ts';
import { isRecord } from '../common/objects.ts';
import { followSettings, readConfig } from './config-file.ts';
import { runWorker } from './worker.ts';

export interface PodOptions {
  id: string;
  configFile: string;
  secretFolder: string;
  host?: string;
  port: number;
}

/** A worker that reads mounted files, and answers the kubelet, the operator and Prometheus over HTTP. */
export async function runInPod(options: PodOptions, stop: AbortSignal): Promise<void> {
  restoreEnvironment();
  const config = readConfig(options.configFile);
  await runWorker(
    {
      id: options.id,
      config,
      secret: readSecretFolder(options.secretFolder),
      edits: (log, until) => followSettings(options.configFile, config, log, until),
      // Served to the end, so that the supervisor counts what a draining worker still runs.
      async expose(worker) {
        const routes = {
          '/healthz': () => ({ ok: true }),
          '/readyz': () => ({ ok: worker.ready }),
          '/status': ({ headers }: IncomingMessage) => {
            const grant = sentIn(headers[GRANT_HEADER], config.uid) as Grant | undefined;
            if (grant) worker.accept(grant);
            const orders = sentIn(headers[TRIAL_HEADER], config.uid);
            if (orders) worker.follow(orders);
            return { ok: true, body: worker.report() };
          },
          '/metrics': () => ({ ok: true, text: { type: METRICS_TYPE, content: worker.renderMetrics() } }),
        };
        const { serveJson } = await import('../common/http.ts');
        const server = await serveJson(routes, options.port, options.host);
        return { port: (server.address() as AddressInfo).port };
      },
    },
    stop,
  );
}

function sentIn(header: unknown, uid: string | undefined): unknown {
  const sent = typeof header === 'string' ? tryJson(header) : undefined;
  return uid && isRecord(sent) && sent.uid === uid ? sent : undefined;
}

/** In a team's image, a script has started Node, and passes on the container's variables: see scripts/copy-runtime. */
function restoreEnvironment(): void {
  const fd = Number(process.env.DROVER_ENVIRONMENT_FD);
  if (!fd) return;
  const entries = Buffer.from(readFileSync(fd, 'latin1'), 'base64').toString().split('\0');
  closeSync(fd);
  for (const name of Object.keys(process.env)) delete process.env[name];
  for (const [name, value] of entries.map((entry) => entry.split(/=(.*)/s)))
    if (name) process.env[name] = value;
}
