// Reads from the API server over one connection. The tests poll, and a kubectl for each look would keep a core busy.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { Agent, get } from 'node:https';
import { text } from 'node:stream/consumers';

// The rig's scripts set both, and give a kubeconfig that holds no other cluster.
if (!process.env.TEST_HOST || !process.env.TEST_NAMESPACE) {
  throw new Error('Use npm run test:cluster, or npm run test:named-cluster for a cluster of your own.');
}

/** Where groups go unless a test makes a namespace. */
export const NAMESPACE = process.env.TEST_NAMESPACE;

const config = execFileSync('kubectl', ['config', 'view', '--minify', '--flatten', '-o', 'json']);
const {
  clusters: [{ cluster }],
  users: [{ user }],
} = JSON.parse(String(config));
if (!user.token && !user['client-key-data'])
  throw new Error('The context needs a token or a client certificate.');

const decode = (base64) => base64 && Buffer.from(base64, 'base64');
const options = {
  agent: new Agent({
    keepAlive: true,
    ca: decode(cluster['certificate-authority-data']),
    cert: decode(user['client-certificate-data']),
    key: decode(user['client-key-data']),
  }),
  headers: user.token ? { authorization: `Bearer ${user.token}` } : {},
};

export async function read(path): Promise<string> {
  const request = get(`${cluster.server}${path}`, { ...options, signal: AbortSignal.timeout(30_000) });
  const [response] = await once(request, 'response');
  const body = await text(response);
  if (response.statusCode !== 200) throw new Error(`GET ${path}: ${response.statusCode} ${body}`);
  return body;
}

/** Through the API server, since a laptop has no route to a pod. */
export const readFromPod = ({ namespace, name }, port, path) =>
  read(`/api/v1/namespaces/${namespace}/pods/${name}:${port}/proxy${path}`);
