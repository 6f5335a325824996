// The operator's replicas, as seen from outside.
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { until } from '../support/basics.ts';
import { run } from '../support/programs.ts';
import { readFromPod } from './api.ts';
import { pidOf } from './rig.ts';
import { command, get } from './tools.ts';

export const OPERATOR = 'system:serviceaccount:drover:drover';

/** Each sample of a metrics page, by its name and labels. */
export function samplesIn(page): Record<string, number> {
  const samples = [...page.matchAll(/^([a-z].*) (\S+)$/gm)];
  return Object.fromEntries(samples.map(([, series, value]) => [series, Number(value)]));
}

export async function replicas() {
  return (await get('pods', '-n', 'drover')).items.map(({ metadata, status }) => {
    const { name } = metadata;
    const page = () => readFromPod(metadata, 9751, '/metrics');
    return {
      name,
      address: status.podIP,
      restarts: status.containerStatuses?.[0].restartCount,
      pid: () => pidOf(`drover operator ${name}`),
      page,
      metrics: async () => samplesIn(await page()),
      log: () => command(`kubectl logs -n drover ${name}`),
    };
  });
}

/** Leaves the release with one replica, and with no values but these. */
export function upgrade(values) {
  const args = ['upgrade', 'drover', 'charts/drover', '-n', 'drover', '--force-conflicts', '-f', '-'];
  return run('helm', args, JSON.stringify({ crds: { enabled: false }, replicaCount: 1, ...values }));
}

export const lease = async () => (await get('lease', 'drover', '-n', 'drover')).spec;

/** The replica that holds the Lease, once it acts on that. */
export function leader() {
  return until(async () => {
    const { holderIdentity } = await lease();
    const holder = (await replicas()).find(({ name }) => holderIdentity.startsWith(`${name}_`));
    return (await holder.metrics()).drover_leader === 1 && holder;
  });
}

/** Waits until every replica is of the latest revision and ready, and the others are gone. */
export async function settled() {
  await command('kubectl rollout status deployment/drover -n drover --timeout 3m');
  const { spec } = await get('deployment', 'drover', '-n', 'drover');
  await until(async () => {
    const { items } = await get('pods', '-n', 'drover');
    return items.length === spec.replicas && items.every(({ status }) => status.containerStatuses[0].ready);
  });
  return leader();
}

export const operatorLogs = async () =>
  (await Promise.all((await replicas()).map(({ log }) => log()))).join('\n');

const audit = { offset: 0, requests: [] as any[] };

/** The whole lines that the audit log has gained. The tests poll it, and it grows to many megabytes. */
function newAuditLines() {
  const file = openSync(process.env.AUDIT_LOG as string, 'r');
  const bytes = Buffer.alloc(fstatSync(file).size - audit.offset);
  readSync(file, bytes, { position: audit.offset });
  closeSync(file);
  const end = bytes.lastIndexOf('\n') + 1;
  audit.offset += end;
  return bytes.toString('utf8', 0, end).split('\n');
}

/** What the audit log has of the operator's requests for objects, each with the pod that made it. */
export function operatorRequests() {
  const added = newAuditLines()
    .filter((line) => line.includes(OPERATOR) && line.endsWith('}'))
    .map((line) => JSON.parse(line))
    .filter(
      ({ user, impersonatedUser, objectRef }) => user.username === OPERATOR && !impersonatedUser && objectRef,
    )
    .map((request) => ({ ...request, pod: request.user.extra['authentication.kubernetes.io/pod-name'][0] }));
  audit.requests = audit.requests.concat(added);
  return audit.requests;
}

export const isWrite = ({ verb }) => !['get', 'list', 'watch'].includes(verb);
