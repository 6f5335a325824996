import { API_GROUP, REVISION_ANNOTATION } from '../api/names.ts';
import type { Phase } from '../api/rollout.ts';
import type { WorkerSpec } from '../api/spec.ts';
import { TRIAL_HEADER, type TrialOrders } from '../api/trial.ts';
import { GRANT_HEADER, type Grant } from '../api/worker-config.ts';
import { digest } from '../common/objects.ts';
import { messageOf, type Problem } from '../common/problem.ts';
import { sleep } from '../common/time.ts';
import { podsRefusedFor, replicaFailureOf } from '../kube/admission.ts';
import { hasStatus } from '../kube/client.ts';
import type { ConfigInputs } from '../kube/manifests/config-map.ts';
import { belongsTo, type Owner } from '../kube/manifests/metadata.ts';
import {
  awaitsReplacement,
  DELETION_COST,
  hasEnded,
  isMissed,
  isStaying,
  isTrial,
} from '../kube/pod-state.ts';
import { keyOf, pathOf, PODS } from '../kube/resources.ts';
import type { ConfigMap, Deployment, Pod } from '../kube/resources.ts';
import type { RolloutPlan } from '../rollout/plan.ts';
import type { Reading } from '../scaling/observation.ts';
import type { Stuck } from '../scaling/stuck.ts';
import type { Fleet } from '../supervisor/fleet.ts';
import type { ClusterAccess } from './cluster.ts';
import { NO_ROOM, TrialDeployment } from './trial-deployment.ts';
import { isOnlyFull } from './trial-room.ts';
import { WorkerBudget } from './worker-budget.ts';
import { WorkerConfigMap } from './worker-config-map.ts';
import { WorkerDeployment, type DeploymentInputs } from './worker-deployment.ts';
import { WorkerReports } from './worker-reports.ts';

const CONFIG_CHANGED = `${API_GROUP}/config-changed`;
const SECOND_TOUCH_MS = 1000;
/** How long Kubernetes may take to delete the pods of a scale-in. */
const SCALE_IN_LAG_MS = 10_000;

type FleetInputs = Omit<DeploymentInputs, 'track'> & Omit<ConfigInputs, 'tracks' | 'kept'>;

interface FleetListener {
  onResize(): void;
  onWarning(warning: Problem): void;
}

/** A group's workers as a Deployment, with their ConfigMap, their disruption budget, and a rollout's extra worker. */
export class DeploymentFleet implements Fleet {
  /** The size that the supervisor wants. */
  replicas: number;
  private readonly cluster: ClusterAccess;
  private readonly owner: Owner;
  private readonly listener: FleetListener;
  private readonly config: WorkerConfigMap;
  private readonly trial: TrialDeployment;
  private readonly deploymentChild: WorkerDeployment;
  private readonly budget: WorkerBudget;
  private readonly reports: WorkerReports;
  private deletionCosts: ReadonlyMap<string, number> = new Map();
  /** By pod name, the symptoms of the workers that are being evicted for them. */
  private readonly evicting = new Map<string, string>();
  /** What the last pass went by. Most find the same, and building the manifests is most of their cost. */
  private settled: string | undefined;
  private lastScaleIn = { to: Infinity, at: -Infinity };

  constructor(cluster: ClusterAccess, owner: Owner, replicasIfNew: number, listener: FleetListener) {
    this.cluster = cluster;
    this.owner = owner;
    this.listener = listener;
    this.replicas = this.deployment?.spec?.replicas ?? replicasIfNew;
    const log = cluster.log.child({ group: keyOf(owner) });
    const context = {
      kube: cluster.kube,
      owner,
      log,
      warn: (warning: Problem) => listener.onWarning(warning),
    };
    this.config = new WorkerConfigMap(cluster.cache, context);
    this.trial = new TrialDeployment(cluster, context);
    this.deploymentChild = new WorkerDeployment(cluster, context, 'main');
    this.budget = new WorkerBudget(cluster.cache, context);
    this.reports = new WorkerReports(cluster.kube, log);
  }

  get configMap(): ConfigMap | undefined {
    return this.config.latest;
  }

  get warning(): Problem | undefined {
    return this.budget.warning;
  }

  /** Whether a quota refuses pods only until old workers have gone. */
  get awaitsRoom(): boolean {
    return this.deploymentChild.refusedPods.awaitsRoom;
  }

  get deployment(): Deployment | undefined {
    const found = this.cluster.cache.deployments.get(keyOf(this.owner));
    return found && belongsTo(found, this.owner) ? found : undefined;
  }

  /** The name of the revision in the Deployment. */
  get revision(): string | undefined {
    return this.deployment?.spec?.template.metadata?.annotations?.[REVISION_ANNOTATION];
  }

  /** Less than is wanted while a rollout's extra worker needs the room. */
  private get size(): number {
    return Math.min(this.replicas, this.trial.mostMain);
  }

  /** Those that have ended or are being deleted too. */
  private get allPods(): Pod[] {
    return this.cluster.cache.podsOf(keyOf(this.owner));
  }

  /** Those that are meant to stay. */
  get pods(): Pod[] {
    return this.allPods.filter(isStaying);
  }

  /** Those that run or drain, the newest first. */
  private get livePods(): Pod[] {
    const pods = this.allPods.filter((pod) => !hasEnded(pod));
    const createdAt = ({ metadata }: Pod): number => Date.parse(metadata.creationTimestamp ?? '');
    // Times are to the second, and among pods of one second the last to be seen is the newest.
    return pods.toSorted((a, b) => createdAt(a) - createdAt(b)).toReversed();
  }

  read(grants: ReadonlyMap<string, Grant>, orders?: TrialOrders): Promise<Reading[]> {
    const header = (name: string, value: object | undefined): object | undefined =>
      value && { [name]: JSON.stringify({ ...value, uid: this.owner.uid }) };
    return this.reports.read(this.livePods, (name) => ({
      ...header(GRANT_HEADER, grants.get(name)),
      ...header(TRIAL_HEADER, orders),
    }));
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
    const size = performance.now() - at < SCALE_IN_LAG_MS ? Math.min(to, this.size) : this.size;
    const own = this.pods.filter((other) => !isTrial(other));
    return !isTrial(pod) && !this.deploymentChild.refusedPods.isMakingRoom && isMissed(pod, own, size);
  }

  /** For a pod that has just stopped counting: what it was evicted for, if it was stuck. */
  takeSymptom({ metadata: { name } }: Pod): string | undefined {
    const symptom = this.evicting.get(name);
    this.evicting.delete(name);
    return symptom;
  }

  checkTemplate(spec: WorkerSpec): Promise<void> {
    return this.deploymentChild.checkTemplate(spec);
  }

  /** Makes the cluster match. A ProblemError means that it cannot, until the user acts. */
  async converge(plan: RolloutPlan & { phase: Phase }, inputs: FleetInputs): Promise<Deployment> {
    const { latest } = this.deploymentChild;
    const settled = this.digestIfSettled(plan, inputs);
    if (latest && settled !== undefined && settled === this.settled) return latest;
    this.settled = undefined;
    const deployment = await this.apply(plan, inputs);
    this.settled = settled;
    return deployment;
  }

  /** Of all that a pass goes by. There is none while time alone can call for a request, as after one that has failed. */
  private digestIfSettled(plan: RolloutPlan, inputs: FleetInputs): string | undefined {
    const { allPods, deployment, deploymentChild: child } = this;
    const isBusy =
      plan.side || this.warning || replicaFailureOf(deployment) || child.refusedPods.isMakingRoom;
    if (isBusy || allPods.some((pod) => awaitsReplacement(pod) || child.relabellingOf(pod))) return undefined;
    // An object that is missing has no version by which to tell one loss from the next.
    if (!this.configMap || (plan.main.spec.disruptionBudget && !this.budget.latest)) return undefined;
    const objects = [deployment, this.trial.latest, this.configMap, this.budget.latest, ...allPods];
    return digest([plan, inputs, this.size, objects.map((object) => object?.metadata.resourceVersion)]);
  }

  private async apply(plan: RolloutPlan & { phase: Phase }, inputs: FleetInputs): Promise<Deployment> {
    const { main, side } = plan;
    const tracks = side ? [main, side] : [main];
    const templates = [this.deployment, this.trial.latest].map((deployment) => deployment?.spec?.template);
    if (await this.config.converge({ ...inputs, tracks, kept: inputs.code }, [...this.allPods, ...templates]))
      void this.touchPods();
    await Promise.all(
      this.pods.filter(awaitsReplacement).map((pod) => this.logFailure(pod, this.evict(pod))),
    );
    const own = this.livePods.filter((pod) => !isTrial(pod));
    const staying = own.filter(isStaying).length;
    await this.trial.converge(plan, inputs, this.livePods.filter(isTrial), {
      wanted: this.replicas,
      staying,
      draining: own.length - staying,
      refusal: replicaFailureOf(this.deployment),
    });

    const { size } = this;
    if (size > 0 && size < (this.deployment?.spec?.replicas ?? 0)) await this.markLeastBusy();
    try {
      return await this.deploymentChild.converge({ ...inputs, track: main }, size, own);
    } finally {
      await Promise.all([
        this.budget.converge(main.spec.disruptionBudget, inputs.labels),
        ...this.pods.map((pod) => this.patch(pod, this.deploymentChild.relabellingOf(pod))),
      ]);
    }
  }

  /** By revision, why Kubernetes creates no worker of it. A quota that is only full for now is no such cause. */
  refusals({ main, side }: RolloutPlan): Map<string, Problem> {
    const refusals = new Map<string, Problem>();
    const { deployment } = this;
    const isCurrent = deployment?.status?.observedGeneration === deployment?.metadata.generation;
    const failure =
      isCurrent && this.revision === main.revision.name ? replicaFailureOf(deployment) : undefined;
    if (failure !== undefined && !isOnlyFull(failure))
      refusals.set(main.revision.name, podsRefusedFor(failure));
    if (this.trial.mostMain === 0) refusals.set(main.revision.name, NO_ROOM);
    if (side && this.trial.refusal) refusals.set(side.revision.name, this.trial.refusal);
    return refusals;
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
    return this.patch(pod, { metadata: { annotations: { [name]: value } } });
  }

  private async patch(pod: Pod, patch: object | undefined): Promise<void> {
    if (patch) await this.logFailure(pod, this.cluster.kube.patch(PODS, pod.metadata, patch));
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
