// A group's status, from all that is known about it. Pure.
import { formatDuration } from '../api/duration.ts';
import { GROUP_LABEL } from '../api/names.ts';
import type { RolloutStatus } from '../api/rollout.ts';
import type { Source } from '../api/source.ts';
import type { Spec } from '../api/spec.ts';
import { readyOf, type Condition, type Status, type WorkerFailure } from '../api/status.ts';
import type { Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import { timestamp } from '../common/time.ts';
import { podsRefusedFor, replicaFailureOf } from '../kube/admission.ts';
import type { Deployment, Ref, Workload } from '../kube/resources.ts';
import { REFUSED_EDITS } from '../kube/stored-spec.ts';
import { selectorOf } from '../kube/workloads.ts';
import { ageText, distinctProblems } from '../supervisor/details.ts';
import { detailsOf, type View } from '../supervisor/view.ts';

const DEGRADED = ['RolledBack', 'FailuresRising'];

const QUOTA_FULL = {
  reason: 'QuotaFull',
  message:
    "The namespace's quota has no room for another worker, so a new one starts only when an old one has finished its messages. Raise the quota to roll out faster.",
};

export interface RolloutView {
  /** The one that the Deployment runs. */
  revision: string;
  status: RolloutStatus;
  /** Why that is not the spec's. */
  problem: Problem | undefined;
}

/** What a scale-only group knows of its workload. */
interface TargetView {
  workload: Workload | undefined;
  /** Whether its size is Drover's choice. */
  isScaled: boolean;
  /** In place of the supervisor's. */
  explanation: string | undefined;
  problem: Problem | undefined;
}

/** A scale-only group has `target`, and none of the rest. */
export interface FleetFacts {
  target?: TargetView;
  deployment?: Deployment | undefined;
  rollout?: RolloutView | undefined;
  /** Why a dry run of a pod was refused. */
  dryRunRefusal?: string | undefined;
  /** Whether a quota refuses pods only until old workers have gone. */
  awaitsRoom?: boolean;
  warning?: Problem | undefined;
  lastFailure?: WorkerFailure | undefined;
}

interface StatusInputs extends FleetFacts {
  group: Ref & { generation?: number };
  spec: Spec | undefined;
  view: View | undefined;
  /** What kept the operator from carrying out the spec. */
  problem: Problem | undefined;
  lastGoodSpecHash: string | undefined;
  startOffsets: string | undefined;
  earlierSources: Source[];
  /** As `namespace/name`. */
  operatorLease: string | undefined;
  observedShard?: string | undefined;
  shardWarning?: Problem | undefined;
}

type ConditionState = Pick<Condition, 'status' | 'reason' | 'message'>;

export function statusOf(inputs: StatusInputs, previous: Status | undefined, now: Date): Status {
  const { group, view, target, rollout, earlierSources, operatorLease } = inputs;
  const workload = target?.workload ?? inputs.deployment;
  // An edit may have taken the handler away, and with it all that was true of its workers.
  const kept = target && (view || previous?.rollout) ? undefined : previous;
  const observedGeneration = group.generation ?? 0;
  const wasReady = readyOf(previous);
  const ready = readiness(
    inputs,
    wasReady?.status === 'True' && wasReady.observedGeneration === observedGeneration,
  );

  function condition(type: string, state: ConditionState): Condition {
    const before = previous?.conditions?.find(
      (other) => other.type === type && other.status === state.status,
    );
    const lastTransitionTime = before?.lastTransitionTime ?? timestamp(now);
    return {
      type,
      ...state,
      message: oneLine(state.message),
      observedGeneration,
      lastTransitionTime,
    };
  }
  const unsettled = [...REFUSED_EDITS, 'RolledBack'].includes(ready.reason) ? 'Stalled' : 'Reconciling';
  const details = detailsOf(view, now.getTime());
  const warnings = distinctProblems([
    view?.problem,
    rollout?.problem,
    inputs.awaitsRoom ? QUOTA_FULL : podsRefused(inputs),
    target?.problem,
    inputs.warning,
    inputs.shardWarning,
    ...(details.warnings ?? []),
  ]).filter(({ reason }) => reason !== ready.reason);
  const degraded = [ready, ...warnings].find(({ reason }) => DEGRADED.includes(reason));
  return {
    observedGeneration,
    operatorLease,
    observedShard: inputs.observedShard,
    conditions: [
      condition('Ready', ready),
      ...(ready.status === 'True' ? [] : [condition(unsettled, { ...ready, status: 'True' })]),
      ...(degraded ? [condition('Degraded', { ...degraded, status: 'True' })] : []),
    ],
    warnings: warnings.length > 0 ? warnings : undefined,
    replicas: workload?.status?.replicas ?? 0,
    readyReplicas: workload?.status?.readyReplicas ?? 0,
    desiredReplicas: view?.replicas ?? workload?.spec?.replicas ?? 0,
    selector: target ? target.workload && selectorOf(target.workload) : `${GROUP_LABEL}=${group.name}`,
    waiting: view?.waiting,
    waitingCapped: view?.waitingCapped,
    running: view?.running,
    delayed: details.delayed,
    blocked: details.blocked,
    longestChain: details.longestChain,
    oldestWaiting: ageText(details.oldestWaitingMs),
    longestRunning: ageText(details.longestRunningMs),
    handledPerSecond: details.handledPerSecond,
    failedPerSecond: details.failedPerSecond,
    lastError: details.lastError,
    deadLetters: view?.deadLetters,
    explanation: explanationOf(inputs),
    handlingTime: view?.handlingMs ? handlingTimeOf(view.handlingMs) : kept?.handlingTime,
    startupTime: view?.startupMs ? formatDuration(view.startupMs) : kept?.startupTime,
    ceiling: view?.ceiling,
    flow: view?.flow,
    revision: rollout?.revision ?? kept?.revision,
    rollout: rollout?.status ?? kept?.rollout,
    bookmark: inputs.startOffsets,
    earlierSources:
      earlierSources.length > 0 ? earlierSources.map((source) => JSON.stringify(source)) : undefined,
    lastGoodSpecHash: inputs.lastGoodSpecHash ?? previous?.lastGoodSpecHash,
    lastFailure: inputs.lastFailure ?? kept?.lastFailure,
  };
}

function handlingTimeOf(ms: number): string {
  return ms < 1000 ? `${Number(ms.toFixed(3))}ms` : `${ms / 1000}s`;
}

/** `proven` says that this spec has been Ready, so that waking from zero is no news. */
function readiness(inputs: StatusInputs, proven: boolean): ConditionState {
  const { spec, view, deployment, target, problem, rollout } = inputs;
  const rolledBack = rollout?.status.phase === 'RolledBack' ? rollout.problem : undefined;
  const fault =
    problem ?? rolledBack ?? view?.problem ?? rollout?.problem ?? target?.problem ?? podsRefused(inputs);
  if (fault) return { status: 'False', ...fault };
  if (spec?.paused)
    return { status: 'True', reason: 'Paused', message: 'The group is paused, and takes no messages.' };
  if (rollout && rollout.revision !== rollout.status.latest && spec?.replicas !== 0) {
    const { phase, message } = rollout.status;
    return { status: 'Unknown', reason: phase === 'Canary' ? phase : 'Starting', message };
  }
  if (!view?.replicas)
    return {
      status: 'True',
      reason: 'Idle',
      message: 'The source is readable, and no worker is called for.',
    };

  const { observedGeneration = 0, replicas = 0, updatedReplicas = 0 } = deployment?.status ?? {};
  const { readyReplicas = 0 } = (target?.workload ?? deployment)?.status ?? {};
  const rolledOut =
    observedGeneration >= (deployment?.metadata.generation ?? 0) && updatedReplicas === replicas;
  if (readyReplicas > 0 && (proven || rolledOut))
    return { status: 'True', reason: 'Working', message: 'Workers are taking messages.' };
  return { status: proven ? 'True' : 'Unknown', reason: 'Starting', message: 'Workers are starting.' };
}

function podsRefused({ deployment, dryRunRefusal, awaitsRoom }: StatusInputs): Problem | undefined {
  const cause = replicaFailureOf(deployment) ?? dryRunRefusal;
  return cause === undefined || awaitsRoom ? undefined : podsRefusedFor(cause);
}

function explanationOf({ group, spec, view, target }: StatusInputs): string | undefined {
  if (target?.explanation) return target.explanation;
  if (!view || spec?.replicas === undefined || spec.paused) return view?.explanation;
  return `${view.explanation}; turn it on with: kubectl patch cg ${group.name} -n ${group.namespace} --type merge -p '{"spec":{"replicas":null}}'`;
}
