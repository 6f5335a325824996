import {
  EVENTS_KEPT,
  phaseOf,
  type GroupEvent,
  type GroupState,
  type WorkerState,
} from '../../api/group-state.ts';
import { GROUP_LABEL, WORKER_PORT } from '../../api/names.ts';
import type { Spec } from '../../api/spec.ts';
import { readyOf, storedHandlingMs } from '../../api/status.ts';
import { workerReportSchema, type WorkerReport } from '../../api/worker-report.ts';
import { secretNameOf } from '../../brokers/index.ts';
import { messageOf } from '../../common/problem.ts';
import { hasStatus } from '../../kube/client.ts';
import {
  DEPLOYMENTS,
  EVENTS,
  GROUPS,
  keyOf,
  pathOf,
  PODS,
  type ConsumerGroup,
  type Pod,
} from '../../kube/resources.ts';
import { belongsTo, OURS, type Owner } from '../../kube/manifests/metadata.ts';
import { buildPodTemplate } from '../../kube/manifests/pod.ts';
import { hasEnded, workerOf } from '../../kube/pod-state.ts';
import type { AdminSession } from '../admin/session.ts';
import type { Group, GroupLocation } from '../group.ts';
import { openAdminPod } from './admin-pod.ts';
import { ClusterClient } from './client.ts';

const REPORT_MS = 2000;
/** Each is asked through the API server. */
const MAX_WORKERS_ASKED = 100;

export async function groupsInCluster(location: GroupLocation, name: string | undefined): Promise<Group[]> {
  const client = new ClusterClient(location);
  const namespace = location.allNamespaces ? undefined : client.namespace;
  const query: Record<string, string> =
    name === undefined ? {} : { fieldSelector: `metadata.name=${name.replace(/[\\,=]/g, '\\$&')}` };
  const objects = await client.list(GROUPS, namespace, query).catch((error: unknown) => {
    throw hasStatus(error, 404)
      ? new Error('This cluster has no Drover. Install its chart, or check --context.')
      : error;
  });
  if (name !== undefined && objects.length === 0) {
    const where = namespace === undefined ? 'any namespace' : `namespace ${namespace}`;
    throw new Error(`There is no group "${name}" in ${where}. To list them all: drover status -A`);
  }
  return objects.map((object) => new ClusterGroup(client, object, location.image));
}

class ClusterGroup implements Group {
  readonly name: string;
  readonly namespace: string;
  readonly isInCluster = true;
  private readonly client: ClusterClient;
  private readonly image: string | undefined;
  private object: ConsumerGroup;
  private isFresh = true;

  constructor(client: ClusterClient, object: ConsumerGroup, image: string | undefined) {
    this.name = object.metadata.name;
    this.namespace = object.metadata.namespace;
    this.client = client;
    this.object = object;
    this.image = image;
  }

  /** The API server has checked it, and filled in its defaults. */
  get spec(): Spec {
    return this.object.spec as Spec;
  }

  async openAdminSession(stop: AbortSignal): Promise<AdminSession> {
    const { name, namespace, spec, image } = this;
    const owner: Owner = { name, namespace, uid: this.object.metadata.uid };
    const deployment = await this.client.kube.get(DEPLOYMENTS, owner);
    const template =
      (deployment && belongsTo(deployment, owner) ? deployment.spec?.template : undefined) ??
      (image &&
        buildPodTemplate(owner, {
          spec,
          image: { image, pullPolicy: 'IfNotPresent', pullSecrets: [] },
          annotations: {},
        }));
    if (!template) {
      const cause = readyOf(this.object.status)?.message ?? 'Check that the operator runs.';
      throw new Error(
        `The group has no Deployment to take an image from. ${cause} Or name Drover's image with --image.`,
      );
    }
    const target = {
      group: keyOf(owner),
      source: spec.source,
      deadLetterName: spec.deadLetter?.name,
      startOffsets: this.object.status?.bookmark,
    };
    const secretName = secretNameOf(spec.source) ?? '';
    return openAdminPod(this.client, { owner, template, image, secretName }, target, stop);
  }

  async readState(inDetail: boolean): Promise<GroupState> {
    if (!this.isFresh) await this.refresh();
    this.isFresh = false;
    const { status } = this.object;
    const ready = readyOf(status);
    const blindSpots: string[] = [];
    const orEmpty = <T>(reading: Promise<T[]>): Promise<T[]> =>
      reading.catch((error: unknown) => (blindSpots.push(messageOf(error)), []));
    const [workers, events] = inDetail
      ? await Promise.all([orEmpty(this.workers()), orEmpty(this.events())])
      : [[], []];
    if (workers.some(({ state, report }) => state === 'Ready' && !report))
      blindSpots.push(
        'Not every worker could be asked. That takes the right to get pods/proxy, and a way from the API server to the pods.',
      );
    return {
      at: Date.now(),
      isSupervised: ready !== undefined,
      problem: ready?.status === 'False' ? { reason: ready.reason, message: ready.message } : undefined,
      waiting: status?.waiting,
      waitingCapped: status?.waitingCapped,
      running: status?.running ?? 0,
      deadLetters: status?.deadLetters,
      readyReplicas: status?.readyReplicas ?? 0,
      desiredReplicas: status?.desiredReplicas ?? 0,
      explanation: status?.explanation,
      handlingMs: storedHandlingMs(status),
      workers,
      events,
      blindSpots,
    };
  }

  private async refresh(): Promise<void> {
    const object = await this.client.explained(this.client.kube.get(GROUPS, this));
    if (!object) throw new Error(`The group "${this.name}" has been deleted.`);
    this.object = object;
  }

  private async workers(): Promise<WorkerState[]> {
    const pods = await this.client.list(PODS, this.namespace, {
      labelSelector: `${OURS},${GROUP_LABEL}=${this.name}`,
    });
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
          report: index < MAX_WORKERS_ASKED && pod.status?.podIP ? await this.reportOf(pod) : undefined,
        };
      });
    return Promise.all(states);
  }

  private async reportOf({ metadata }: Pod): Promise<WorkerReport | undefined> {
    const path = `${pathOf(PODS, metadata)}:${WORKER_PORT}/proxy/status`;
    const answer = await this.client.kube.call(path, { timeoutMs: REPORT_MS }).catch(() => undefined);
    return workerReportSchema.safeParse(answer).data;
  }

  private async events(): Promise<GroupEvent[]> {
    const fieldSelector = `involvedObject.uid=${this.object.metadata.uid}`;
    const events = await this.client.list(EVENTS, this.namespace, { fieldSelector });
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
}
