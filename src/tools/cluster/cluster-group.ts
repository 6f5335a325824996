import { EVENTS_KEPT, phaseOf } from '../../api/group-state.ts';
import type { GroupEvent, GroupState, WorkerState } from '../../api/group-state.ts';
import { GROUP_LABEL, WORKER_PORT } from '../../api/names.ts';
import { isScaleOnly, type Spec } from '../../api/spec.ts';
import { readyOf, storedHandlingMs } from '../../api/status.ts';
import { workerReportSchema, type WorkerReport } from '../../api/worker-report.ts';
import { digest } from '../../common/objects.ts';
import { messageOf, ProblemError } from '../../common/problem.ts';
import { hasStatus } from '../../kube/client.ts';
import { fetchReport } from '../../kube/fetch-report.ts';
import { configMapName } from '../../kube/manifests/config-map.ts';
import { OURS, type Owner } from '../../kube/manifests/metadata.ts';
import { hasEnded, workerOf } from '../../kube/pod-state.ts';
import { CONFIG_MAPS, EVENTS, GROUPS, pathOf, PODS } from '../../kube/resources.ts';
import type { ConsumerGroup, Pod } from '../../kube/resources.ts';
import { REFUSED_EDITS, storedSpecIn, withSizeOf } from '../../kube/stored-spec.ts';
import { isStopped } from '../../rollout/plan.ts';
import { ageMs } from '../../supervisor/details.ts';
import type { Group, GroupLocation } from '../group.ts';
import type { RolloutView } from '../rollout/view.ts';
import { openAdminPod } from './admin-pod.ts';
import { ClusterClient } from './client.ts';
import { freshnessOf, leaseReader, type ReadLease } from './freshness.ts';
import { requestRollout, setPaused, withdrawRollout } from './patches.ts';
import { rightsChecker, type MissingRight } from './rights.ts';
import { hasUnseenCode } from './unseen-code.ts';

const REPORT_MS = 2000;
/** Each is asked through the API server. */
const MAX_WORKERS_ASKED = 100;

/** What the groups of one cluster share. */
export interface Shared {
  client: ClusterClient;
  image: string | undefined;
  readLease: ReadLease;
  missingRight: MissingRight;
}

export function sharedIn(location: GroupLocation): Shared {
  const client = new ClusterClient(location);
  return {
    client,
    image: location.image,
    readLease: leaseReader(client.kube),
    missingRight: rightsChecker(client.kube),
  };
}

export function explainMissingKind(error: unknown): never {
  throw hasStatus(error, 404)
    ? new Error('This cluster has no Drover. Install its chart, or check --context.')
    : error;
}

export async function groupsInCluster(location: GroupLocation, name: string | undefined): Promise<Group[]> {
  const shared = sharedIn(location);
  const { client } = shared;
  const namespace = location.allNamespaces ? undefined : client.namespace;
  const query: Record<string, string> =
    name === undefined ? {} : { fieldSelector: `metadata.name=${name.replace(/[\\,=]/g, '\\$&')}` };
  const objects = await client.list(GROUPS, namespace, query).catch(explainMissingKind);
  if (name !== undefined && objects.length === 0) {
    const where = namespace === undefined ? 'any namespace' : `namespace ${namespace}`;
    throw new Error(`There is no group "${name}" in ${where}. To list them all: drover status -A`);
  }
  const running = await Promise.all(objects.map((object) => asRunning(client, object)));
  return running.map((listed) => {
    let isFresh = true;
    return clusterGroup(shared, listed, async () => {
      const latest = isFresh ? listed : await client.explained(client.kube.get(GROUPS, listed.metadata));
      const object = latest && !isFresh ? await asRunning(client, latest) : latest;
      isFresh = false;
      return object;
    });
  });
}

/** While the operator refuses an edit, the group's messages are where its last good spec says. */
export async function asRunning({ kube }: ClusterClient, group: ConsumerGroup): Promise<ConsumerGroup> {
  const { metadata, status } = group;
  if (!REFUSED_EDITS.includes(readyOf(status)?.reason ?? '')) return group;
  const ref = { namespace: metadata.namespace, name: configMapName(metadata) };
  // Someone who may not read it still gets the status, which says that the spec is refused.
  const configMap = await kube.get(CONFIG_MAPS, ref).catch(() => undefined);
  const good = storedSpecIn(configMap, status?.lastGoodSpecHash) as Spec | undefined;
  return good ? { ...group, spec: withSizeOf(group.spec, good) } : group;
}

/** `readLatest` gives the group as it runs now, unless it has been deleted. */
export function clusterGroup(
  { client, image, readLease, missingRight }: Shared,
  listed: ConsumerGroup,
  readLatest: () => Promise<ConsumerGroup | undefined>,
): Group {
  const { name, namespace } = listed.metadata;
  let object = listed;
  async function reread(): Promise<ConsumerGroup> {
    const latest = await readLatest();
    if (!latest) throw new ProblemError('GroupDeleted', `The group "${name}" has been deleted.`);
    return (object = latest);
  }
  return {
    name,
    namespace,
    isInCluster: true,
    /** The API server has checked it, and filled in its defaults. */
    get spec() {
      return object.spec as Spec;
    },
    get sourceId() {
      const { source, connection, deadLetter, scaleTargetRef } = object.spec as Spec;
      return digest([namespace, name, source, connection, deadLetter, scaleTargetRef]);
    },
    readState: async (inDetail) => stateOf(client, await reread(), inDetail, readLease),
    readRollout: async () => rolloutOf(client, await reread(), readLease),
    requestRollout: (text) => requestRollout(client, listed.metadata, text),
    withdrawRollout: (text) => withdrawRollout(client, listed.metadata, text),
    setPaused: (isPaused) => setPaused(client, listed.metadata, isPaused),
    openAdminSession: (stop, onlyLooks) => openAdminPod(client, object, { image, onlyLooks }, stop),
    missingRight: (need) => missingRight(need, listed.metadata),
  };
}

async function stateOf(
  client: ClusterClient,
  object: ConsumerGroup,
  inDetail: boolean,
  readLease: ReadLease,
): Promise<GroupState> {
  const { metadata, status } = object;
  const { stale, doubt } = await freshnessOf(object, readLease, client.kube.serverTime);
  const ready = readyOf(status);
  const blindSpots = doubt ? [doubt] : [];
  const orEmpty = <T>(reading: Promise<T[]>): Promise<T[]> =>
    reading.catch((error: unknown) => (blindSpots.push(messageOf(error)), []));
  // The pods of a scale-only group are not Drover's, and give no report.
  const hasWorkers = !isScaleOnly(object.spec as Spec);
  const [workers, events] = inDetail
    ? await Promise.all([
        orEmpty(hasWorkers ? workersOf(client, metadata) : Promise.resolve([])),
        orEmpty(eventsOf(client, metadata)),
      ])
    : [[], []];
  if (workers.some(({ state, report }) => state === 'Ready' && !report))
    blindSpots.push(
      'Not every worker could be asked. That takes the right to get pods/proxy, or behind a mesh or a NetworkPolicy to use pods/portforward.',
    );
  return {
    at: Date.now(),
    isSupervised: ready !== undefined,
    stale,
    problem: ready?.status === 'False' ? { reason: ready.reason, message: ready.message } : undefined,
    waiting: status?.waiting,
    waitingCapped: status?.waitingCapped,
    running: status?.running,
    delayed: status?.delayed,
    blocked: status?.blocked,
    longestChain: status?.longestChain,
    oldestWaitingMs: ageMs(status?.oldestWaiting),
    longestRunningMs: ageMs(status?.longestRunning),
    handledPerSecond: status?.handledPerSecond,
    failedPerSecond: status?.failedPerSecond,
    lastError: status?.lastError,
    warnings: status?.warnings,
    flow: status?.flow,
    deadLetters: status?.deadLetters,
    readyReplicas: status?.readyReplicas ?? 0,
    desiredReplicas: status?.desiredReplicas ?? 0,
    explanation: status?.explanation,
    handlingMs: storedHandlingMs(status),
    revision: status?.revision,
    rollout: status?.rollout,
    isBrief: !inDetail,
    workers,
    events,
    blindSpots,
  };
}

async function rolloutOf(
  client: ClusterClient,
  object: ConsumerGroup,
  readLease: ReadLease,
): Promise<RolloutView> {
  const { metadata, spec, status } = object;
  const state = await stateOf(client, object, false, readLease);
  const workers = await workersOf(client, metadata, 0).catch((error: unknown) => {
    if (!hasStatus(error, 403)) throw error;
    return undefined;
  });
  const isBehind =
    status?.observedGeneration !== metadata.generation || (await hasUnseenCode(client.kube, object));
  const seen = isBehind ? 'behind' : 'current';
  const running = state.stale ? 'stopped' : seen;
  return {
    ...state,
    supervisor: state.isSupervised ? running : 'unseen',
    mayBeStale: state.blindSpots.length > 0,
    isStarting: readyOf(status)?.status === 'Unknown',
    isStopped: isStopped(spec as Spec),
    workers,
  };
}

/** Those of both its Deployments. */
async function workersOf(
  client: ClusterClient,
  { name, namespace }: Owner,
  mostAsked = MAX_WORKERS_ASKED,
): Promise<WorkerState[]> {
  const pods = await client.list(PODS, namespace, { labelSelector: `${OURS},${GROUP_LABEL}=${name}` });
  const states = pods
    .filter((pod) => !hasEnded(pod))
    .map(async (pod, index) => {
      const worker = workerOf(pod, Date.now());
      const containers = pod.status?.containerStatuses ?? [];
      return {
        name: worker.name,
        state: worker.fault?.reason ?? phaseOf(worker),
        startedAt: Date.parse(pod.metadata.creationTimestamp ?? ''),
        restarts: Math.max(0, ...containers.map(({ restartCount }) => restartCount)),
        revision: worker.revision,
        isSide: worker.isSide || undefined,
        report: index < mostAsked && pod.status?.podIP ? await reportOf(client, pod) : undefined,
      };
    });
  return Promise.all(states);
}

async function reportOf({ kube }: ClusterClient, { metadata }: Pod): Promise<WorkerReport | undefined> {
  const path = `${pathOf(PODS, metadata)}:${WORKER_PORT}/proxy/status`;
  const answer = await kube.call(path, { timeoutMs: REPORT_MS }).catch(() => undefined);
  if (answer !== undefined) return workerReportSchema.safeParse(answer).data;
  // A mesh or a NetworkPolicy can stop the API server's proxy, but not this.
  const agent = kube.forwardTo(metadata, WORKER_PORT);
  return fetchReport('localhost', agent, REPORT_MS)
    .catch(() => undefined)
    .finally(() => agent.destroy());
}

async function eventsOf(client: ClusterClient, { namespace, uid }: Owner): Promise<GroupEvent[]> {
  const events = await client.list(EVENTS, namespace, { fieldSelector: `involvedObject.uid=${uid}` });
  // Their times are to the second, which leaves the order within one to the order of writing.
  const order = ({ metadata }: (typeof events)[number]): number => Number(metadata.resourceVersion);
  return events
    .toSorted((a, b) => (a.lastTimestamp ?? '').localeCompare(b.lastTimestamp ?? '') || order(a) - order(b))
    .slice(-EVENTS_KEPT)
    .map(({ lastTimestamp, type, reason = '', message = '' }) => ({
      time: lastTimestamp ?? '',
      type: type === 'Warning' ? type : 'Normal',
      reason,
      message,
    }));
}
