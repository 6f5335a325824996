import { REVISION_ANNOTATION } from '../api/names.ts';
import { ROLLOUT_REQUEST, type Phase } from '../api/rollout.ts';
import { sourceSchema, type Source } from '../api/source.ts';
import { hasHandler, type Spec, type WorkerSpec } from '../api/spec.ts';
import { readyOf, type WorkerFailure } from '../api/status.ts';
import { tryJson } from '../common/json.ts';
import type { Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import { timestamp } from '../common/time.ts';
import { inheritableLabels } from '../kube/manifests/inherited-labels.ts';
import { isStaying, lastTrueState, podFailureBetween } from '../kube/pod-state.ts';
import type { ConsumerGroup, Deployment, Pod } from '../kube/resources.ts';
import { policyOf } from '../scaling/policy.ts';
import type { Supervisor } from '../supervisor/supervisor.ts';
import { AdmissionCheck } from './admission-check.ts';
import { DeploymentFleet } from './deployment-fleet.ts';
import { resumeSupervisor, type GroupContext, type GroupMode, type Pass } from './group-mode.ts';
import { RevisionStore } from './revision-store.ts';
import type { FleetFacts, RolloutView } from './status.ts';

/** By then, workers of a revision whose trial was cut short are there only because no other can start. */
const TRIALS_END_MS = 120_000;

/** The failures that come of a revision, and not of its node. */
const CRASHES = ['Crashed', 'OOMKilled', 'Unresponsive'];

/** A group with a handler, whose workers Drover runs, heals and rolls out. */
export class WorkerMode implements GroupMode<WorkerSpec> {
  readonly fleet: DeploymentFleet;
  readonly supervisor: Supervisor;
  /** For each pod's latest state, the one before it. */
  private readonly earlierStates = new WeakMap<Pod, Pod>();
  private readonly context: GroupContext;
  private readonly admission: AdmissionCheck;
  private readonly revisions: RevisionStore;
  /** As it was when the cluster was last made to match it, so that the status is never ahead. */
  private rolloutView: RolloutView | undefined;
  /** As the latest pass left it, which the cache may not show yet. */
  private written: Deployment | undefined;
  private lastFailure: WorkerFailure | undefined;

  constructor(context: GroupContext, group: ConsumerGroup) {
    const { cluster, owner, reporter, reconcile } = context;
    const { metadata, status } = group;
    this.context = context;
    this.fleet = new DeploymentFleet(cluster, owner, status?.desiredReplicas ?? 0, {
      onResize: reconcile.atOnce,
      onWarning: (warning) => reporter.event('Warning', warning),
    });
    this.supervisor = resumeSupervisor(this.fleet, group, context);
    this.revisions = new RevisionStore(this.supervisor.rollout, this.fleet.configMap, status);
    const wasReady = status?.observedGeneration === metadata.generation && readyOf(status)?.status === 'True';
    this.admission = new AdmissionCheck(cluster.kube, wasReady, reconcile.soon);
    for (const text of status?.earlierSources ?? []) {
      const { data: source } = sourceSchema.safeParse(tryJson(text));
      if (source) this.follow(source);
    }
  }

  get facts(): FleetFacts {
    return {
      deployment: this.written ?? this.fleet.deployment,
      rollout: this.rolloutView,
      dryRunRefusal: this.admission.refusal,
      awaitsRoom: this.fleet.awaitsRoom,
      warning: this.fleet.warning,
      lastFailure: this.lastFailure,
    };
  }

  get isAwaited(): boolean {
    return this.admission.isAwaited;
  }

  suits(spec: Spec): boolean {
    return hasHandler(spec);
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
    this.context.reporter.event('Warning', { reason: `Worker${failure.reason}`, message });
  }

  async converge(spec: WorkerSpec, pass: Pass): Promise<Problem | undefined> {
    const { group, lastGoodText } = pass;
    const { dependencies, reporter } = this.context;
    this.written = undefined;
    const before = this.fleet.deployment?.spec?.template.metadata?.annotations ?? {};
    const { source, problem, code, annotations } = await pass.resolve(before);
    const { rollout } = this.supervisor;
    this.revisions.follow({ spec, code, generation: group.metadata.generation ?? 0 }, this.fleet.revision);
    rollout.request(group.metadata.annotations?.[ROLLOUT_REQUEST]);
    const { plan } = rollout;
    const { record, view } = this.revisions;
    if (!plan || !view) return undefined;
    const { status } = view;
    for (const event of rollout.takeEvents()) reporter.event(event.type, event);
    this.follow(spec.source);
    this.supervisor.assign({ policy: policyOf(plan.main.spec), source });
    const inputs = {
      annotations,
      code: this.revisions.code,
      couldWork: !problem && 'monitor' in source && this.supervisor.view?.waiting !== undefined,
      labels: inheritableLabels(group.metadata.labels),
      startOffsets: dependencies.startOffsets,
      records: this.revisions.records(lastGoodText, this.fleet.configMap, reporter.status),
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
    this.written = deployment;
    return problem;
  }

  private follow(source: Source): void {
    this.supervisor.earlierSources.follow({
      source,
      access: () => this.context.dependencies.accessTo(source),
    });
  }
}
