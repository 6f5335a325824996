import { API_GROUP } from '../api/names.ts';
import type { Spec } from '../api/spec.ts';
import { messageOf, ProblemError, type Problem } from '../common/problem.ts';
import { sleep } from '../common/time.ts';
import { ApiError, hasStatus } from '../kube/client.ts';
import { buildConfigMap, CONFIG_FILE, configFileOf, configMapName } from '../kube/manifests/config-map.ts';
import { buildDeployment } from '../kube/manifests/deployment.ts';
import { belongsTo, type Owner } from '../kube/manifests/metadata.ts';
import {
  awaitsReplacement,
  DELETION_COST,
  hasEnded,
  isMissed,
  isStaying,
  workerOf,
} from '../kube/pod-state.ts';
import { CONFIG_MAPS, DEPLOYMENTS, keyOf, pathOf, PODS } from '../kube/resources.ts';
import type { ConfigMap, Deployment, Pod } from '../kube/resources.ts';
import type { Reading } from '../scaling/observation.ts';
import type { Stuck } from '../scaling/stuck.ts';
import type { Fleet } from '../supervisor/fleet.ts';
import type { ClusterAccess } from './cluster.ts';
import { OwnedObject } from './owned-object.ts';
import { fetchReport } from './worker-reports.ts';

const CONFIG_CHANGED = `${API_GROUP}/config-changed`;
const SECOND_TOUCH_MS = 1000;
/** How long Kubernetes may take to delete the pods of a scale-in. */
const SCALE_IN_LAG_MS = 10_000;

interface FleetListener {
  onResize(): void;
  onWarning(warning: Problem): void;
}

/** A group's workers as a Deployment, with the ConfigMap that they read. */
export class DeploymentFleet implements Fleet {
  /** The size that the supervisor wants. */
  replicas: number;
  private readonly cluster: ClusterAccess;
  private readonly owner: Owner;
  private readonly listener: FleetListener;
  private readonly configMapChild: OwnedObject<ConfigMap>;
  private readonly deploymentChild: OwnedObject<Deployment>;
  private deletionCosts: ReadonlyMap<string, number> = new Map();
  /** By pod name, the symptoms of the workers that are being evicted for them. */
  private readonly evicting = new Map<string, string>();
  private touchedFor: string | undefined;
  private lastScaleIn = { to: Infinity, at: -Infinity };

  constructor(cluster: ClusterAccess, owner: Owner, replicasIfNew: number, listener: FleetListener) {
    this.cluster = cluster;
    this.owner = owner;
    this.listener = listener;
    this.replicas = this.deployment?.spec?.replicas ?? replicasIfNew;
    const context = { kube: cluster.kube, owner, warn: (warning: Problem) => listener.onWarning(warning) };
    this.configMapChild = new OwnedObject(CONFIG_MAPS, cluster.cache.configMaps, context);
    this.deploymentChild = new OwnedObject(DEPLOYMENTS, cluster.cache.deployments, context);
  }

  get deployment(): Deployment | undefined {
    const found = this.cluster.cache.deployments.get(keyOf(this.owner));
    return found && belongsTo(found, this.owner) ? found : undefined;
  }

  /** Those that have ended or are being deleted too. */
  private get allPods(): Pod[] {
    return this.cluster.cache.podsOf(keyOf(this.owner));
  }

  /** The pods that count towards the size. */
  get pods(): Pod[] {
    return this.allPods.filter(isStaying);
  }

  read(): Promise<Reading[]> {
    const pods = this.allPods.filter((pod) => !hasEnded(pod));
    const createdAt = ({ metadata }: Pod): number => Date.parse(metadata.creationTimestamp ?? '');
    // Times are to the second, and among pods of one second the last to be seen is the newest.
    const newestFirst = pods.toSorted((a, b) => createdAt(a) - createdAt(b)).toReversed();
    return Promise.all(
      newestFirst.map(async (pod) => ({
        worker: workerOf(pod, Date.now()),
        report: await fetchReport(pod.status?.podIP),
      })),
    );
  }

  resize(replicas: number, deletionCosts: ReadonlyMap<string, number>): void {
    if (replicas < this.replicas) this.lastScaleIn = { to: replicas, at: performance.now() };
    this.replicas = replicas;
    this.deletionCosts = deletionCosts;
    this.listener.onResize();
  }

  replace({ worker, symptom }: Stuck, graceMs: number): void {
    const pod = this.pods.find(({ metadata }) => metadata.name === worker);
    if (!pod) return;
    this.evicting.set(worker, symptom);
    this.evict(pod, Math.ceil(graceMs / 1000)).catch((error: unknown) => {
      this.evicting.delete(worker);
      if (hasStatus(error, 404, 409)) return;
      const advice = 'It will be tried again. Check any PodDisruptionBudget, or delete the pod.';
      const message = `Worker ${worker} ${symptom}, but its eviction was refused. ${advice} ${messageOf(error)}`;
      this.listener.onWarning({ reason: 'EvictionRefused', message });
    });
  }

  /** For a pod that has just stopped counting: whether the group is short of it. */
  misses(pod: Pod): boolean {
    const { to, at } = this.lastScaleIn;
    const size = performance.now() - at < SCALE_IN_LAG_MS ? Math.min(to, this.replicas) : this.replicas;
    return isMissed(pod, this.pods, size);
  }

  /** For a pod that has just stopped counting: what it was evicted for, if it was stuck. */
  takeSymptom({ metadata: { name } }: Pod): string | undefined {
    const symptom = this.evicting.get(name);
    this.evicting.delete(name);
    return symptom;
  }

  /** Makes the cluster match. A ProblemError means that it cannot, until the user acts. */
  async converge(
    spec: Spec,
    annotations: Record<string, string>,
    startOffsets?: string,
  ): Promise<Deployment> {
    const { replicas } = this;
    await this.convergeConfig(spec, startOffsets);
    if (replicas > 0 && replicas < (this.deployment?.spec?.replicas ?? 0)) await this.markLeastBusy();
    await Promise.all(
      this.pods.filter(awaitsReplacement).map((pod) => this.logFailure(pod, this.evict(pod))),
    );
    try {
      return await this.deploymentChild.converge(
        buildDeployment(this.owner, replicas, { spec, annotations, image: this.cluster.image }),
      );
    } catch (error) {
      const refusal = refusalOf(error);
      // The last good template goes on scaling.
      if (refusal && this.deployment && this.deployment.spec?.replicas !== replicas) {
        await this.cluster.kube.patch(DEPLOYMENTS, this.owner, { spec: { replicas } });
      }
      throw refusal ?? error;
    }
  }

  private async convergeConfig(spec: Spec, startOffsets: string | undefined): Promise<void> {
    const before =
      this.cluster.cache.configMaps.get(keyOf({ ...this.owner, name: configMapName(this.owner) }))?.data ??
      {};
    const templates = [...this.allPods, this.deployment?.spec?.template];
    const inUse = new Set(templates.map((template) => template?.metadata?.annotations?.[CONFIG_FILE]));
    const earlier = Object.fromEntries(Object.entries(before).filter(([file]) => inUse.has(file)));
    const after = await this.configMapChild.converge(buildConfigMap(this.owner, spec, earlier, startOffsets));
    const file = configFileOf(spec);
    if (
      file in before &&
      before[file] !== after.data?.[file] &&
      this.touchedFor !== after.metadata.resourceVersion
    ) {
      this.touchedFor = after.metadata.resourceVersion;
      void this.touchPods();
    }
  }

  /**
   * The kubelet refreshes a mounted ConfigMap about once a minute, or when the pod changes. The first
   * change can reach it before the ConfigMap does, so there is a second.
   */
  private async touchPods(): Promise<void> {
    const { pods } = this;
    for (const pauseMs of [0, SECOND_TOUCH_MS]) {
      await sleep(pauseMs);
      await Promise.all(pods.map((pod) => this.annotate(pod, CONFIG_CHANGED, new Date().toISOString())));
    }
  }

  private async markLeastBusy(): Promise<void> {
    const costs = this.pods.map((pod) => ({
      pod,
      cost: String(this.deletionCosts.get(pod.metadata.name) ?? 0),
    }));
    const changed = costs.filter(
      ({ pod, cost }) => (pod.metadata.annotations?.[DELETION_COST] ?? '0') !== cost,
    );
    await Promise.all(changed.map(({ pod, cost }) => this.annotate(pod, DELETION_COST, cost)));
  }

  private annotate(pod: Pod, name: string, value: string): Promise<void> {
    const patch = { metadata: { annotations: { [name]: value } } };
    return this.logFailure(pod, this.cluster.kube.patch(PODS, pod.metadata, patch));
  }

  private evict(pod: Pod, gracePeriodSeconds?: number): Promise<unknown> {
    const { name, namespace, uid } = pod.metadata;
    const eviction = {
      apiVersion: 'policy/v1',
      kind: 'Eviction',
      metadata: { name, namespace },
      deleteOptions: { preconditions: { uid }, gracePeriodSeconds },
    };
    return this.cluster.kube.post(`${pathOf(PODS, pod.metadata)}/eviction`, eviction);
  }

  /** These requests only hasten what happens anyway, so their failure stops nothing. */
  private async logFailure({ metadata }: Pod, request: Promise<unknown>): Promise<void> {
    await request.catch((error: unknown) => {
      if (!hasStatus(error, 404, 409, 429))
        this.cluster.log.warn({ group: keyOf(this.owner), pod: metadata.name }, messageOf(error));
    });
  }
}

function refusalOf(error: unknown): ProblemError | undefined {
  if (error instanceof ProblemError) return error;
  if (hasStatus(error, 403)) {
    const advice = "Check the namespace's quota and policies, and the operator's rights.";
    return new ProblemError(
      'DeploymentRefused',
      `Kubernetes forbids the Deployment. ${advice} ${messageOf(error)}`,
    );
  }
  // Server-side apply answers 500 to a field that is unknown or of the wrong type.
  if (!(
    error instanceof ApiError &&
    ([400, 422].includes(error.status) || error.message.includes('typed patch object'))
  ))
    return undefined;
  const advice = "Correct spec.template; the worker's container is named worker.";
  return new ProblemError('InvalidTemplate', `Kubernetes refused the Deployment. ${advice} ${error.message}`);
}
