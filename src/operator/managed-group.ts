import { parseSpec, type Spec } from '../api/spec.ts';
import { readyOf, storedHandlingMs, type WorkerFailure } from '../api/status.ts';
import { ProblemError, problemOf, sameProblem, type Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import type { Owner } from '../kube/manifests/metadata.ts';
import { isStaying, podFailureBetween } from '../kube/pod-state.ts';
import type { ConsumerGroup, Deployment, Pod } from '../kube/resources.ts';
import { policyOf } from '../scaling/policy.ts';
import { Supervisor } from '../supervisor/supervisor.ts';
import type { ClusterAccess } from './cluster.ts';
import { Dependencies } from './dependencies.ts';
import { DeploymentFleet } from './deployment-fleet.ts';
import type { OperatorSnapshot } from './metrics.ts';
import { Reporter } from './reporter.ts';
import { statusOf, timestamp } from './status.ts';

/** How often the Secret and the handler's ConfigMap are read. An idle, healthy group has no use for them. */
const RECHECK_MS = { active: 3000, idle: 60_000 };

/** What came of carrying out a spec. */
type Convergence = { deployment?: Deployment; problem?: Problem };

/** One ConsumerGroup, for as long as it exists. */
export class ManagedGroup {
  readonly owner: Owner;
  private readonly fleet: DeploymentFleet;
  private readonly supervisor: Supervisor;
  private readonly dependencies: Dependencies;
  private readonly reporter: Reporter;
  /** After an edit that is not valid, `spec` is the last one that was. */
  private parsed: { generation?: number; spec?: Spec; problem?: Problem } = {};
  private lastFailure: WorkerFailure | undefined;
  private lastWarning: Problem | undefined;
  private isClosed = false;

  constructor(
    cluster: ClusterAccess,
    { metadata, status }: ConsumerGroup,
    reconcile: Record<'soon' | 'atOnce', () => void>,
  ) {
    const owner = { name: metadata.name, namespace: metadata.namespace, uid: metadata.uid };
    this.owner = owner;
    this.fleet = new DeploymentFleet(cluster, owner, status?.desiredReplicas ?? 0, {
      onResize: reconcile.atOnce,
      onWarning: (warning) => this.reporter.event('Warning', warning),
    });
    const stored = {
      replicas: this.fleet.replicas,
      handlingMs: storedHandlingMs(status),
      ceiling: status?.observedGeneration === metadata.generation ? status?.ceiling : undefined,
    };
    this.supervisor = new Supervisor(this.fleet, stored, reconcile.soon);
    this.dependencies = new Dependencies(cluster, owner.namespace, status?.bookmark);
    this.reporter = new Reporter(cluster, owner, status);
  }

  /** Brings the cluster and the status in line with the group, and gives the time until that is due again. */
  async reconcile(group: ConsumerGroup): Promise<number> {
    const isNew = group.metadata.generation !== this.parsed.generation;
    if (isNew) this.parse(group);
    let outcome: Convergence = {};
    try {
      if (this.parsed.spec) outcome = await this.converge(this.parsed.spec, isNew);
    } catch (error) {
      outcome.problem = problemOf(error, 'ApiRequestFailed');
      if (!(error instanceof ProblemError)) {
        const message = `A request to Kubernetes failed, and is being retried: ${outcome.problem.message}`;
        await this.report(group, { problem: { ...outcome.problem, message } }).catch(() => {});
        throw error;
      }
    }
    return Math.min((await this.report(group, outcome)) ?? Infinity, this.recheckMs());
  }

  notePodChange(before: Pod, after: Pod | undefined): void {
    const found = podFailureBetween(before, after, this.fleet.misses(before));
    if (!found) return;
    const symptom = after && isStaying(after) ? undefined : this.fleet.takeSymptom(before);
    const failure = symptom ? { reason: 'Stuck', message: symptom } : found;
    const worker = before.metadata.name;
    const message = oneLine(
      `Worker ${worker} ${failure.message}. It is being replaced, and no message is lost.`,
    );
    this.lastFailure = { worker, reason: failure.reason, message, time: timestamp(new Date()) };
    this.reporter.event('Warning', { reason: `Worker${failure.reason}`, message });
  }

  snapshot(): OperatorSnapshot['groups'][number] {
    const { view, arrivalsPerSecond } = this.supervisor;
    const { status } = this.reporter;
    const handlingMs = view?.handlingMs;
    const figures = {
      waiting: view?.waiting,
      running: view?.running,
      dead_letters: status?.deadLetters,
      desired_replicas: this.fleet.replicas,
      ready_replicas: this.fleet.deployment?.status?.readyReplicas ?? 0,
      max_replicas: this.parsed.spec?.scaling.maxReplicas,
      ready: Number(readyOf(status)?.status === 'True'),
      source_up: view && Number(view.waiting !== undefined),
      arrivals_per_second: arrivalsPerSecond,
      handling_seconds: handlingMs && handlingMs / 1000,
    };
    return { group: this.owner, figures };
  }

  close(): void {
    this.isClosed = true;
    this.supervisor.stop();
    this.dependencies.close();
  }

  private parse({ metadata: { generation }, spec }: ConsumerGroup): void {
    try {
      this.parsed = { generation, spec: parseSpec(spec) };
    } catch (error) {
      this.parsed = { generation, spec: this.parsed.spec, problem: problemOf(error, 'InvalidSpec') };
    }
  }

  private async converge(spec: Spec, isNew: boolean): Promise<Convergence> {
    const before = this.fleet.deployment?.spec?.template.metadata?.annotations ?? {};
    // A Secret is often applied together with its group, so an edit does not make do with an old reading.
    const maxAgeMs = isNew ? 250 : this.recheckMs() * 0.9;
    const { source, problem, annotations } = await this.dependencies.resolve(spec, before, maxAgeMs);
    if (this.isClosed) {
      // The term ended while the Secret was being read, and a connection may have been made since.
      this.dependencies.close();
      throw new Error('This operator is no longer the leader');
    }
    this.supervisor.assign({ policy: policyOf(spec), source });
    return {
      deployment: await this.fleet.converge(spec, annotations, this.dependencies.startOffsets),
      problem,
    };
  }

  private async report(group: ConsumerGroup, outcome: Convergence): Promise<number | undefined> {
    const { view } = this.supervisor;
    const problem = this.parsed.problem ?? outcome.problem;
    if (view?.warning && !sameProblem(view.warning, this.lastWarning))
      this.reporter.event('Warning', view.warning);
    if (view) this.lastWarning = view.warning;
    // The first reading is on its way, and brings another pass.
    if (!view && !problem) return undefined;
    const deployment = outcome.deployment ?? this.fleet.deployment;
    const inputs = {
      group: group.metadata,
      spec: this.parsed.spec,
      view,
      deployment,
      problem,
      lastFailure: this.lastFailure,
      startOffsets: this.dependencies.startOffsets,
    };
    return this.reporter.publish(statusOf(inputs, this.reporter.status, new Date()));
  }

  private recheckMs(): number {
    const isIdle =
      this.fleet.replicas === 0 &&
      readyOf(this.reporter.status)?.status === 'True' &&
      !this.supervisor.view?.problem;
    return RECHECK_MS[isIdle ? 'idle' : 'active'];
  }
}
