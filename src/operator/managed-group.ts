import { durationMs } from '../api/duration.ts';
import { codeMapOf } from '../api/handler.ts';
import { REVISION_ANNOTATION } from '../api/names.ts';
import { ROLLOUT_REQUEST, type Phase } from '../api/rollout.ts';
import { sourceSchema, type Source } from '../api/source.ts';
import { readyOf, storedHandlingMs, storedStartupMs, type WorkerFailure } from '../api/status.ts';
import { tryJson } from '../common/json.ts';
import { messageOf, ProblemError, problemOf, type Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import { inheritableLabels } from '../kube/manifests/inherited-labels.ts';
import type { Owner } from '../kube/manifests/metadata.ts';
import { isStaying, lastTrueState, podFailureBetween } from '../kube/pod-state.ts';
import type { ConsumerGroup, Deployment, Pod } from '../kube/resources.ts';
import { stateKey } from '../kube/stored-rollout.ts';
import { SPEC_FILE } from '../kube/stored-spec.ts';
import { policyOf } from '../scaling/policy.ts';
import { Supervisor } from '../supervisor/supervisor.ts';
import { detailsOf, internalError } from '../supervisor/view.ts';
import { AdmissionCheck } from './admission-check.ts';
import type { ClusterAccess } from './cluster.ts';
import { Dependencies } from './dependencies.ts';
import { DeploymentFleet } from './deployment-fleet.ts';
import { countsAsReady, revisionFiguresOf, type OperatorSnapshot } from './metrics.ts';
import { Reporter } from './reporter.ts';
import { RevisionStore } from './revision-store.ts';
import { SpecChoice } from './spec-choice.ts';
import { statusOf, timestamp, type RolloutView } from './status.ts';

/** How often the Secret and the handler's ConfigMap are read. An idle, healthy group has no use for them, but to start a canary. */
const RECHECK_MS = { active: 3000, idle: 60_000, idleWithCanary: 10_000 };

/** By then, workers of a revision whose trial was cut short are there only because no other can start. */
const TRIALS_END_MS = 120_000;

/** The failures that come of a revision, and not of its node. */
const CRASHES = ['Crashed', 'OOMKilled', 'Unresponsive'];

/** What came of carrying out a spec. */
type Convergence = { deployment?: Deployment; problem?: Problem };

/** One ConsumerGroup, for as long as it exists. */
export class ManagedGroup {
  readonly owner: Owner;
  /** For each pod's latest state, the one before it. */
  private readonly earlierStates = new WeakMap<Pod, Pod>();
  private readonly cluster: ClusterAccess;
  private readonly fleet: DeploymentFleet;
  private readonly supervisor: Supervisor;
  private readonly dependencies: Dependencies;
  private readonly reporter: Reporter;
  private readonly choice: SpecChoice;
  private readonly admission: AdmissionCheck;
  private readonly revisions: RevisionStore;
  /** As it was when the cluster was last made to match it, so that the status is never ahead. */
  private rolloutView: RolloutView | undefined;
  private lastFailure: WorkerFailure | undefined;
  private isClosed = false;

  constructor(
    cluster: ClusterAccess,
    { metadata, status }: ConsumerGroup,
    reconcile: Record<'soon' | 'atOnce', () => void>,
  ) {
    const owner = { name: metadata.name, namespace: metadata.namespace, uid: metadata.uid };
    this.owner = owner;
    this.cluster = cluster;
    this.fleet = new DeploymentFleet(cluster, owner, status?.desiredReplicas ?? 0, {
      onResize: reconcile.atOnce,
      onWarning: (warning) => this.reporter.event('Warning', warning),
    });
    const isCurrent = status?.observedGeneration === metadata.generation;
    const stored = {
      replicas: this.fleet.replicas,
      handlingMs: storedHandlingMs(status),
      startupMs: storedStartupMs(status),
      lastError: status?.lastError,
      ceiling: isCurrent ? status?.ceiling : undefined,
    };
    this.supervisor = new Supervisor(this.fleet, stored, reconcile.soon);
    this.dependencies = new Dependencies(cluster, owner.namespace, status?.bookmark);
    this.reporter = new Reporter(cluster, owner, status);
    this.choice = new SpecChoice(this.fleet);
    this.revisions = new RevisionStore(this.supervisor.rollout, this.fleet.configMap, status);
    const wasReady = isCurrent && readyOf(status)?.status === 'True';
    this.admission = new AdmissionCheck(cluster.kube, wasReady, reconcile.soon);
    for (const text of status?.earlierSources ?? []) {
      const { data: source } = sourceSchema.safeParse(tryJson(text));
      if (source) this.follow(source);
    }
  }

  /** Brings the cluster and the status in line with the group, and gives the time until that is due again. */
  async reconcile(group: ConsumerGroup): Promise<number> {
    try {
      const outcome = await this.converge(group).catch((error: unknown) => {
        if (!(error instanceof ProblemError)) throw error;
        return { problem: problemOf(error, '') };
      });
      return Math.min((await this.report(group, outcome)) ?? Infinity, this.recheckMs());
    } catch (error) {
      await this.report(group, { problem: failureOf(error) }).catch(() => {});
      throw error;
    }
  }

  notePodChange(before: Pod, after: Pod | undefined): void {
    const trueBefore = lastTrueState(this.earlierStates.get(before), before, after);
    this.earlierStates.delete(before);
    if (after) this.earlierStates.set(after, before);
    const found = podFailureBetween(trueBefore, after, this.fleet.misses(before));
    if (!found) return;
    const symptom = after && isStaying(after) ? undefined : this.fleet.takeSymptom(before);
    const failure = symptom ? { reason: 'Stuck', message: symptom } : found;
    const { name: worker, annotations } = before.metadata;
    if (CRASHES.includes(failure.reason))
      this.supervisor.rollout.noteCrash(annotations?.[REVISION_ANNOTATION], failure.message);
    const message = oneLine(
      `Worker ${worker} ${failure.message}. It is being replaced, and no message is lost.`,
    );
    this.lastFailure = { worker, reason: failure.reason, message, time: timestamp(new Date()) };
    this.reporter.event('Warning', { reason: `Worker${failure.reason}`, message });
  }

  snapshot(): OperatorSnapshot['groups'][number] {
    const { view, arrivalsPerSecond } = this.supervisor;
    const { status } = this.reporter;
    const { spec } = this.choice;
    const details = detailsOf(view, Date.now());
    const seconds = (ms: number | undefined): number | undefined => ms && ms / 1000;
    const figures = {
      waiting: view?.waiting,
      running: view?.running,
      delayed: details.delayed,
      blocked: details.blocked,
      oldest_waiting_seconds: seconds(details.oldestWaitingMs),
      longest_running_seconds: seconds(details.longestRunningMs),
      timeout_seconds: seconds(spec && durationMs(spec.timeout)),
      warnings: status?.warnings?.length ?? 0,
      dead_letters: status?.deadLetters,
      desired_replicas: this.fleet.replicas,
      ready_replicas: this.fleet.deployment?.status?.readyReplicas ?? 0,
      max_replicas: spec?.scaling.maxReplicas,
      pinned: spec && Number(spec.replicas !== undefined),
      ready: Number(countsAsReady(status)),
      source_up: view && Number(view.waiting !== undefined),
      arrivals_per_second: arrivalsPerSecond,
      handling_seconds: seconds(view?.handlingMs),
      rate_limit_per_second: view?.flow?.ratePerSecond,
      throttled: view?.flow && Number(view.flow.throttledBy !== undefined),
    };
    return { group: this.owner, figures, revisions: revisionFiguresOf(status) };
  }

  close(): void {
    this.isClosed = true;
    this.supervisor.stop();
    this.dependencies.close();
  }

  private async converge(group: ConsumerGroup): Promise<Convergence> {
    const isNew = await this.choice.follow(group, async (own, wasGood) => {
      this.dependencies.check(own);
      if (!wasGood) await this.fleet.checkTemplate(own);
    });
    const { spec } = this.choice;
    if (!spec) return {};
    const before = this.fleet.deployment?.spec?.template.metadata?.annotations ?? {};
    // A Secret is often applied together with its group, so an edit does not make do with an old reading.
    const maxAgeMs = isNew ? 250 : this.recheckMs() * 0.9;
    const resolved = await this.dependencies.resolve(spec, before, maxAgeMs);
    if (this.isClosed) {
      // The term ended while the Secret was being read, and a connection may have been made since.
      this.dependencies.close();
      throw new Error('This operator is no longer the leader');
    }
    const { source, problem, code, annotations } = resolved;
    const { rollout } = this.supervisor;
    this.revisions.follow({ spec, code, generation: group.metadata.generation ?? 0 }, this.fleet.revision);
    rollout.request(group.metadata.annotations?.[ROLLOUT_REQUEST]);
    const { plan, status } = rollout;
    if (!plan || !status) return {};
    const { record } = this.revisions;
    const view = {
      revision: plan.main.revision.name,
      status: { ...status, code: code?.digest, stateHash: record?.hash },
      problem: rollout.problem,
    };
    for (const event of rollout.takeEvents()) this.reporter.event(event.type, event);
    this.follow(spec.source);
    this.supervisor.assign({ policy: policyOf(plan.main.spec), source });
    const inputs = {
      annotations,
      code: this.revisions.code,
      couldWork: !problem && 'monitor' in source && this.supervisor.view?.waiting !== undefined,
      labels: inheritableLabels(group.metadata.labels),
      startOffsets: this.dependencies.startOffsets,
      records: this.records(),
      endsTrials: !plan.side && Date.now() - Date.parse(status.since) > TRIALS_END_MS,
    };
    const deployment = await this.fleet
      .converge({ ...plan, phase: status.phase as Phase }, inputs)
      .catch((error: unknown) => {
        // The next leader would take a state that it cannot find for a group's first.
        if (record && this.fleet.configMap?.data?.[record.key]) this.rolloutView = view;
        throw error;
      });
    this.rolloutView = view;
    rollout.refusals = this.fleet.refusals(plan);
    this.admission.refresh(deployment, group.metadata.generation);
    return { deployment, problem };
  }

  /** What the next leader needs. The revisions that the status names stay until it names others. */
  private records(): [string, string][] {
    const { record } = this.revisions;
    const named = stateKey(this.reporter.status?.rollout?.stateHash ?? '');
    const all = [
      [SPEC_FILE, this.choice.lastGood?.text],
      [record?.key, record?.text],
      [named, named === record?.key ? undefined : this.fleet.configMap?.data?.[named]],
    ];
    return all.filter((entry): entry is [string, string] => entry[1] !== undefined);
  }

  private follow(source: Source): void {
    this.supervisor.earlierSources.follow({ source, access: () => this.dependencies.accessTo(source) });
  }

  private async report(group: ConsumerGroup, outcome: Convergence): Promise<number | undefined> {
    const { view } = this.supervisor;
    const problem = this.choice.problem ?? outcome.problem;
    // The first reading or the dry run is on its way, and brings another pass.
    if (!problem && (!view || (this.admission.isAwaited && !view.problem))) return undefined;
    const deployment = outcome.deployment ?? this.fleet.deployment;
    const inputs = {
      group: group.metadata,
      spec: this.choice.spec,
      view,
      deployment,
      problem,
      rollout: this.rolloutView,
      dryRunRefusal: this.admission.refusal,
      awaitsRoom: this.fleet.awaitsRoom,
      warning: this.fleet.warning,
      lastGoodSpecHash: this.choice.lastGood?.hash,
      lastFailure: this.lastFailure,
      startOffsets: this.dependencies.startOffsets,
      earlierSources: this.supervisor.earlierSources.sources,
      operatorLease: this.cluster.lease,
    };
    return this.reporter.publish(statusOf(inputs, this.reporter.status, new Date()));
  }

  private recheckMs(): number {
    const isIdle =
      this.fleet.replicas === 0 &&
      readyOf(this.reporter.status)?.status === 'True' &&
      !this.supervisor.view?.problem;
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
