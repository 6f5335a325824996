import { codeMapOf } from '../api/handler.ts';
import { hasHandler, isScaleOnly, type Spec, type WorkerSpec } from '../api/spec.ts';
import { readyOf } from '../api/status.ts';
import { messageOf, ProblemError, problemOf, type Problem } from '../common/problem.ts';
import type { Owner } from '../kube/manifests/metadata.ts';
import type { ConsumerGroup, Pod } from '../kube/resources.ts';
import type { GroupSnapshot } from '../supervisor/metrics.ts';
import { internalError } from '../supervisor/view.ts';
import type { ClusterAccess } from './cluster.ts';
import { Dependencies, type Resolved } from './dependencies.ts';
import type { GroupContext, GroupMode } from './group-mode.ts';
import { countsAsReady } from './metrics.ts';
import { Reporter } from './reporter.ts';
import { ScaleOnlyMode } from './scale-only-mode.ts';
import { shardLabelOf, unknownShard } from './shard.ts';
import { SpecChoice } from './spec-choice.ts';
import { statusOf } from './status.ts';
import { WorkerMode } from './worker-mode.ts';

/** How often the Secret and the handler's ConfigMap are read. An idle, healthy group has no use for them, but to start a canary. */
const RECHECK_MS = { active: 3000, idle: 60_000, idleWithCanary: 10_000 };

/** One ConsumerGroup, for as long as it exists. */
export class ManagedGroup {
  readonly owner: Owner;
  private readonly context: GroupContext;
  private readonly choice: SpecChoice;
  /** Until a spec is accepted, it is that of a group with a handler, whose workers may be there already. */
  private mode: GroupMode;
  private readonly checkTemplate: (spec: WorkerSpec) => Promise<void>;
  private isClosed = false;

  constructor(cluster: ClusterAccess, group: ConsumerGroup, reconcile: GroupContext['reconcile']) {
    const { metadata, status } = group;
    const owner = { name: metadata.name, namespace: metadata.namespace, uid: metadata.uid };
    const dependencies = new Dependencies(cluster, owner.namespace, status?.bookmark);
    const reporter = new Reporter(cluster, owner, status);
    this.owner = owner;
    this.context = { cluster, owner, dependencies, reporter, reconcile };
    const mode = new WorkerMode(this.context, group);
    this.mode = mode;
    this.choice = new SpecChoice(mode.fleet);
    this.checkTemplate = (spec) => mode.fleet.checkTemplate(spec);
  }

  /** Brings the cluster and the status in line with the group, and gives the time until that is due again. */
  async reconcile(group: ConsumerGroup): Promise<number> {
    try {
      const problem = await this.converge(group).catch((error: unknown) => {
        if (!(error instanceof ProblemError)) throw error;
        return problemOf(error, '');
      });
      return Math.min((await this.report(group, problem)) ?? Infinity, this.recheckMs());
    } catch (error) {
      await this.report(group, failureOf(error)).catch(() => {});
      throw error;
    }
  }

  notePodChange(before: Pod, after: Pod | undefined): void {
    this.mode.notePodChange?.(before, after);
  }

  snapshot(): GroupSnapshot {
    const { supervisor, fleet, facts } = this.mode;
    const { status } = this.context.reporter;
    const ready = readyOf(status);
    return {
      group: this.owner,
      spec: this.choice.spec,
      supervisor,
      status: status ?? {},
      isReady: countsAsReady(status),
      fault: ready?.status === 'False' ? ready.reason : undefined,
      desiredReplicas: fleet.replicas,
      readyReplicas: (facts.target?.workload ?? facts.deployment)?.status?.readyReplicas ?? 0,
      isScaled: facts.target?.isScaled !== false,
    };
  }

  close(): void {
    this.isClosed = true;
    this.mode.supervisor.stop();
    this.context.dependencies.close();
  }

  private async converge(group: ConsumerGroup): Promise<Problem | undefined> {
    const isFirst = this.choice.spec === undefined;
    const isNew = await this.choice.follow(group, async (own, wasGood) => {
      this.context.dependencies.check(own);
      if (!wasGood && hasHandler(own)) await this.checkTemplate(own);
    });
    const { spec, lastGood } = this.choice;
    if (!spec) return undefined;
    if (!this.mode.suits(spec)) {
      this.mode.supervisor.stop();
      // What was measured of other pods says nothing of these.
      const fresh = isFirst && !group.status?.rollout ? group : { ...group, status: undefined };
      this.mode = isScaleOnly(spec)
        ? new ScaleOnlyMode(this.context, fresh, spec.scaleTargetRef)
        : new WorkerMode(this.context, fresh);
    }
    const resolve = (before: Record<string, string>): Promise<Resolved> => this.resolve(spec, before, isNew);
    return this.mode.converge(spec, { group, isNew, lastGoodText: lastGood?.text, resolve });
  }

  private async resolve(spec: Spec, before: Record<string, string>, isNew: boolean): Promise<Resolved> {
    const { dependencies } = this.context;
    // A Secret is often applied together with its group, so an edit does not make do with an old reading.
    const resolved = await dependencies.resolve(spec, before, isNew ? 250 : this.recheckMs() * 0.9);
    if (!this.isClosed) return resolved;
    // The term ended while the Secret was being read, and a connection may have been made since.
    dependencies.close();
    throw new Error('This operator is no longer the leader');
  }

  private async report(group: ConsumerGroup, fault: Problem | undefined): Promise<number | undefined> {
    const { supervisor, facts, isAwaited } = this.mode;
    const { cluster, dependencies, reporter } = this.context;
    const { view } = supervisor;
    const problem = this.choice.problem ?? fault;
    // The first reading or another answer is on its way, and brings another pass.
    if (!problem && (!view || (isAwaited && !view.problem))) return undefined;
    const inputs = {
      ...facts,
      group: group.metadata,
      spec: this.choice.spec,
      view,
      problem,
      lastGoodSpecHash: this.choice.lastGood?.hash,
      startOffsets: dependencies.startOffsets,
      earlierSources: supervisor.earlierSources.sources,
      operatorLease: cluster.lease,
      observedShard: shardLabelOf(group.metadata),
      shardWarning: unknownShard(cluster.shard, group),
    };
    return reporter.publish(statusOf(inputs, reporter.status, new Date()), !facts.target);
  }

  private recheckMs(): number {
    const isIdle =
      this.mode.fleet.replicas === 0 &&
      readyOf(this.context.reporter.status)?.status === 'True' &&
      !this.mode.supervisor.view?.problem;
    if (!isIdle) return RECHECK_MS.active;
    const { spec } = this.choice;
    return spec?.rollout?.canary && codeMapOf(spec.handler) ? RECHECK_MS.idleWithCanary : RECHECK_MS.idle;
  }
}

/** For an error that is no ProblemError. Requests fail in many ways, but not in those of a bug. */
function failureOf(error: unknown): Problem {
  if (error instanceof TypeError || error instanceof RangeError) return internalError(error);
  const message = `A request to Kubernetes failed, and is being retried: ${messageOf(error)}`;
  return { reason: 'ApiRequestFailed', message };
}
