import { SCALED_BY_LABEL } from '../api/names.ts';
import { valueAt } from '../common/objects.ts';
import type { Problem } from '../common/problem.ts';
import { hasStatus } from '../kube/client.ts';
import { GROUPS, keyOf, type ConsumerGroup, type Workload } from '../kube/resources.ts';
import { sizeOf, trimWorkload, WORKLOADS } from '../kube/workloads.ts';
import type { Reading } from '../scaling/observation.ts';
import type { Fleet } from '../supervisor/fleet.ts';
import type { ClusterAccess } from './cluster.ts';
import { cannotTell, NOT_ENABLED, refusalBy, scaledByAnother, type Target } from './target-problems.ts';

/** How old a look at the namespace's autoscalers may be. */
const AUTOSCALERS_MS = { urgent: 2000, usual: 55_000 };
/** No watch tells of a workload that lacks the label, or of a group in another shard. */
const UNWATCHED_MS = 10_000;
/** A change of the workload's status fails the precondition too, and those come in bursts. */
const WRITE_ATTEMPTS = 5;

/** The pods of a workload that Drover does not own. All that it writes is the scale subresource. */
export class WorkloadFleet implements Fleet {
  /** The size that the supervisor wants. */
  replicas: number;
  /** Why the workload may not be scaled, as of the last look. */
  refusal: Problem | undefined;
  private readonly cluster: ClusterAccess;
  private readonly group: string;
  private readonly target: Target;
  private readonly onResize: () => void;
  /** For while the watch does not have it. */
  private fetched: { workload: Workload | undefined; at: number } | undefined;
  private rival: { name: string; group: ConsumerGroup | undefined; at: number } | undefined;
  /** The size as Drover last found or left it. */
  private settled: number | undefined;

  constructor(cluster: ClusterAccess, group: string, target: Target, onResize: () => void) {
    this.cluster = cluster;
    this.group = group;
    this.target = target;
    this.onResize = onResize;
    this.replicas = sizeOf(this.workload);
  }

  get workload(): Workload | undefined {
    return this.watched ?? this.fetched?.workload;
  }

  private get watched(): Workload | undefined {
    return this.cluster.cache.workloads?.[this.target.kind].get(keyOf(this.target));
  }

  read(): Promise<Reading[]> {
    const { replicas = 0, readyReplicas = 0 } = this.workload?.status ?? {};
    const readings = Array.from({ length: replicas }, (_, index) => replicas - 1 - index).map((index) => ({
      worker: {
        name: `${this.target.name}-${index}`,
        template: '',
        ready: index < readyReplicas,
        draining: false,
        fault: undefined,
      },
      report: undefined,
    }));
    return Promise.resolve(readings);
  }

  resize(replicas: number): void {
    this.replicas = replicas;
    this.onResize();
  }

  /** Only a worker's own report can show that it is stuck, and these give none. */
  replace(): void {}

  /** Brings `refusal` up to date. */
  async look(isEdited: boolean): Promise<void> {
    this.refusal = this.cluster.cache.workloads
      ? await this.findRefusal(isEdited).catch((error: unknown) => cannotTell(this.target, error))
      : NOT_ENABLED;
    if (this.refusal) this.settled = undefined;
    else this.settled ??= sizeOf(this.workload);
  }

  /**
   * Gives the workload with this uid the size that is wanted, and says what it had, if another.
   * The cache may be behind, so the write holds only for the very version that was just found to allow it.
   */
  async converge(uid: string): Promise<{ from: number; isSetBack: boolean } | undefined> {
    const { replicas, settled } = this;
    if (replicas === settled && replicas === sizeOf(this.workload)) return undefined;
    for (let attempt = 1; ; attempt++) {
      const live = await this.fetch();
      if (live?.metadata.uid !== uid || this.refusalBy(live)) return undefined;
      const from = sizeOf(live);
      // A size that is not Drover's may be the first sign of a new autoscaler.
      this.refusal = await this.findAutoscaler(
        from === settled || from === replicas ? AUTOSCALERS_MS.urgent : 0,
      );
      if (this.refusal) return undefined;
      try {
        const patch = { metadata: { resourceVersion: live.metadata.resourceVersion }, spec: { replicas } };
        if (from !== replicas)
          await this.cluster.kube.patch(WORKLOADS[this.target.kind], this.target, patch, '/scale');
        this.settled = replicas;
        return from === replicas ? undefined : { from, isSetBack: replicas === settled };
      } catch (error) {
        if (!hasStatus(error, 404, 409) || attempt === WRITE_ATTEMPTS) throw error;
      }
    }
  }

  private async findRefusal(isEdited: boolean): Promise<Problem | undefined> {
    const { fetched, refusal } = this;
    if (this.watched) this.fetched = undefined;
    else {
      const isLabelled = fetched?.workload?.metadata.labels?.[SCALED_BY_LABEL] !== undefined;
      if (!fetched || isEdited || isLabelled || performance.now() - fetched.at > UNWATCHED_MS)
        this.fetched = { workload: await this.fetch(), at: performance.now() };
    }
    await this.findRival(isEdited);
    // One who has just paused KEDA is waiting for the hand-over.
    const isUrgent = refusal !== undefined || this.settled === undefined;
    return (
      this.refusalBy(this.workload) ?? this.findAutoscaler(AUTOSCALERS_MS[isUrgent ? 'urgent' : 'usual'])
    );
  }

  /** The group that the workload has opted in to may be in another shard. */
  private async findRival(isEdited: boolean): Promise<void> {
    const { kube, shard } = this.cluster;
    const name = this.workload?.metadata.labels?.[SCALED_BY_LABEL];
    if (!shard || !name || name === this.group) return;
    const [{ rival }, at] = [this, performance.now()];
    if (rival?.name === name && !isEdited && at - rival.at < UNWATCHED_MS) return;
    this.rival = { name, at, group: await kube.getByList(GROUPS, { ...this.target, name }) };
  }

  private async findAutoscaler(maxAgeMs: number): Promise<Problem | undefined> {
    const { target } = this;
    return this.cluster.autoscalers.of(target.namespace, target, maxAgeMs).then(
      (found) => found && scaledByAnother(found, target),
      (error: unknown) => cannotTell(target, error),
    );
  }

  private refusalBy(workload: Workload | undefined): Problem | undefined {
    const { kind, name, namespace } = this.target;
    return refusalBy(workload, this.target, this.group, (other) => {
      const fetched = this.rival?.name === other ? this.rival.group : undefined;
      const { spec } = this.cluster.cache.groups.get(keyOf({ namespace, name: other })) ?? fetched ?? {};
      const ofRef = (field: string): unknown => valueAt(spec, ['scaleTargetRef', field]);
      return ofRef('kind') === kind && ofRef('name') === name;
    });
  }

  private async fetch(): Promise<Workload | undefined> {
    const found = await this.cluster.kube.get(WORKLOADS[this.target.kind], this.target);
    return found && trimWorkload(found);
  }
}
