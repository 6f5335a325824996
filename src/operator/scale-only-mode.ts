import { scaledEvent } from '../api/group-state.ts';
import { describeTarget, type ScaleTarget } from '../api/scale-target.ts';
import { isScaleOnly, type ScaleOnlySpec, type Spec } from '../api/spec.ts';
import { readyOf } from '../api/status.ts';
import type { Problem } from '../common/problem.ts';
import { count } from '../common/text.ts';
import { replicaFailureOf } from '../kube/admission.ts';
import { trialName } from '../kube/manifests/deployment.ts';
import { belongsTo } from '../kube/manifests/metadata.ts';
import { DEPLOYMENTS, keyOf, type ConsumerGroup } from '../kube/resources.ts';
import { sizeOf } from '../kube/workloads.ts';
import { policyOf } from '../scaling/policy.ts';
import type { SourceAccess } from '../supervisor/source-slot.ts';
import type { Supervisor } from '../supervisor/supervisor.ts';
import { resumeSupervisor, type GroupContext, type GroupMode, type Pass } from './group-mode.ts';
import { revertedSize, SAME_WARNING_MS } from './reverted-edit.ts';
import type { FleetFacts } from './status.ts';
import { noneReady, podsRefusedOf, type Target } from './target-problems.ts';
import { unreadinessAfter, type Unreadiness } from './unreadiness.ts';
import { WorkloadFleet } from './workload-fleet.ts';

/** For this long after a hand-over, no pod goes. The last autoscaler may have known more than the readings show. */
const HAND_OVER_MS = 15_000;

/** A group that scales one workload of the user's. While it may not, it follows that one's size, and learns. */
export class ScaleOnlyMode implements GroupMode<ScaleOnlySpec> {
  readonly fleet: WorkloadFleet;
  readonly supervisor: Supervisor;
  private readonly context: GroupContext;
  private readonly target: Target;
  /** Set once Drover has taken the workload over. */
  private scaledUid: string | undefined;
  /** The size at which it was handed over, for as long as that is the least. */
  private handOver: { replicas: number; until?: number } | undefined;
  /** The size before a write that has had no Event yet. */
  private scaledFrom: number | undefined;
  private setBackAt = -Infinity;
  private unreadiness: Unreadiness | undefined;

  constructor(context: GroupContext, group: ConsumerGroup, target: ScaleTarget) {
    const { cluster, owner, reconcile } = context;
    this.context = context;
    this.target = { ...target, namespace: owner.namespace };
    this.fleet = new WorkloadFleet(cluster, owner.name, this.target, reconcile.atOnce);
    this.supervisor = resumeSupervisor(this.fleet, group, context);
    if (!readyOf(group.status))
      this.handOver = { replicas: this.fleet.replicas, until: performance.now() + HAND_OVER_MS };
    if (readyOf(group.status)?.reason === 'TargetNotReady')
      this.unreadiness = { since: -Infinity, isLasting: true };
  }

  get facts(): FleetFacts {
    const { workload, refusal } = this.fleet;
    const isScaled = this.scaledUid !== undefined;
    const problem = refusal ?? this.podProblem;
    return { target: { workload, isScaled, explanation: this.explanation, problem } };
  }

  get isAwaited(): boolean {
    return this.scaledUid === undefined && !this.fleet.refusal;
  }

  /** The supervisor takes a size that it is held to for the user's wish. */
  private get explanation(): string | undefined {
    const { view } = this.supervisor;
    if (!view) return undefined;
    const [size, it] = [count(view.replicas, 'worker'), describeTarget(this.target)];
    if (this.scaledUid === undefined)
      return `${this.fleet.workload ? `${size}: ` : ''}Drover is not scaling ${it}`;
    if (view.replicas !== this.handOver?.replicas) return undefined;
    return `${size}: Drover has just taken over ${it} at this size`;
  }

  private get podProblem(): Problem | undefined {
    const { workload } = this.fleet;
    const cause = sizeOf(workload) > 0 ? replicaFailureOf(workload) : undefined;
    if (cause !== undefined) return podsRefusedOf(this.target, cause);
    return this.unreadiness?.isLasting ? noneReady(this.target) : undefined;
  }

  suits(spec: Spec): boolean {
    const { kind, name } = this.target;
    return isScaleOnly(spec) && spec.scaleTargetRef.kind === kind && spec.scaleTargetRef.name === name;
  }

  async converge(spec: ScaleOnlySpec, { isNew, resolve }: Pass): Promise<undefined> {
    const { fleet } = this;
    await Promise.all([fleet.look(isNew), this.stopOwnWorkers()]);
    const { source } = await resolve({});
    this.unreadiness = unreadinessAfter(this.unreadiness, fleet.workload, performance.now());
    this.assign(spec, source);
    if (this.scaledUid === undefined) return;
    const change = await fleet.converge(this.scaledUid);
    if (fleet.refusal) this.context.reconcile.soon();
    else this.announce(change);
  }

  /** Drover takes over only once the supervisor has come to the workload's size, so that it starts from there. */
  private assign(spec: ScaleOnlySpec, source: SourceAccess): void {
    const { workload, refusal, replicas } = this.fleet;
    const uid = refusal ? undefined : workload?.metadata.uid;
    if (uid !== this.scaledUid) this.scaledUid = replicas === sizeOf(workload) ? uid : undefined;
    const [policy, size, now] = [policyOf(spec), sizeOf(workload), performance.now()];
    if (this.scaledUid === undefined) {
      this.handOver = { replicas: size };
      this.supervisor.assign({ policy: { ...policy, paused: false, fixedReplicas: size }, source });
      return;
    }
    if (this.handOver) this.handOver.until ??= now + HAND_OVER_MS;
    const { replicas: kept = 0, until = 0 } = this.handOver ?? {};
    const isSetByUser = policy.paused || policy.fixedReplicas !== undefined;
    if (now > until || isSetByUser || kept <= policy.minReplicas) this.handOver = undefined;
    const minReplicas = this.handOver ? Math.min(kept, policy.maxReplicas) : policy.minReplicas;
    this.supervisor.assign({ policy: { ...policy, minReplicas }, source });
  }

  /** Only a write makes an Event, since the size in the status may be another's doing. */
  private announce(change: { from: number; isSetBack: boolean } | undefined): void {
    const { reporter, owner } = this.context;
    if (!change?.isSetBack) this.scaledFrom ??= change?.from;
    else if (performance.now() - this.setBackAt > SAME_WARNING_MS) {
      this.setBackAt = performance.now();
      reporter.event('Warning', revertedSize(owner, describeTarget(this.target), change.from));
    }
    const { view } = this.supervisor;
    if (this.scaledFrom === undefined || !view) return;
    if (view.replicas !== this.scaledFrom)
      reporter.event('Normal', scaledEvent(this.scaledFrom, view.explanation));
    this.scaledFrom = undefined;
  }

  /** Those from when the group had a handler. */
  private async stopOwnWorkers(): Promise<void> {
    const { cluster, owner } = this.context;
    for (const name of [owner.name, trialName(owner)]) {
      const own = cluster.cache.deployments.get(keyOf({ ...owner, name }));
      if (own && belongsTo(own, owner) && sizeOf(own) > 0)
        await cluster.kube.patch(DEPLOYMENTS, own.metadata, {
          metadata: { uid: own.metadata.uid },
          spec: { replicas: 0 },
        });
    }
  }
}
