// A group's status, from all that is known about it. Pure.
import { formatDuration } from '../api/duration.ts';
import { GROUP_LABEL } from '../api/names.ts';
import type { RolloutStatus } from '../api/rollout.ts';
import type { Source } from '../api/source.ts';
import type { Spec } from '../api/spec.ts';
import { readyOf, type Condition, type Status, type WorkerFailure } from '../api/status.ts';
import type { Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import { podsRefusedFor, replicaFailureOf } from '../kube/admission.ts';
import type { Deployment, Ref } from '../kube/resources.ts';
import { REFUSED_EDITS } from '../kube/stored-spec.ts';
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

interface StatusInputs {
  group: Ref & { generation?: number };
  spec: Spec | undefined;
  view: View | undefined;
  deployment: Deployment | undefined;
  /** What kept the operator from carrying out the spec. */
  problem: Problem | undefined;
  rollout?: RolloutView | undefined;
  /** Why a dry run of a pod was refused. */
  dryRunRefusal: string | undefined;
  /** Whether a quota refuses pods only until old workers have gone. */
  awaitsRoom: boolean;
  warning: Problem | undefined;
  lastGoodSpecHash: string | undefined;
  lastFailure: WorkerFailure | undefined;
  startOffsets: string | undefined;
  earlierSources: Source[];
  /** As `namespace/name`. */
  operatorLease: string | undefined;
}

type ConditionState = Pick<Condition, 'status' | 'reason' | 'message'>;

export function statusOf(inputs: StatusInputs, previous: Status | undefined, now: Date): Status {
  const { group, view, deployment, rollout, earlierSources, operatorLease } = inputs;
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
    inputs.warning,
    ...(details.warnings ?? []),
  ]).filter(({ reason }) => reason !== ready.reason);
  const degraded = [ready, ...warnings].find(({ reason }) => DEGRADED.includes(reason));
  return {
    observedGeneration,
    operatorLease,
    conditions: [
      condition('Ready', ready),
      ...(ready.status === 'True' ? [] : [condition(unsettled, { ...ready, status: 'True' })]),
      ...(degraded ? [condition('Degraded', { ...degraded, status: 'True' })] : []),
    ],
    warnings: warnings.length > 0 ? warnings : undefined,
    replicas: deployment?.status?.replicas ?? 0,
    readyReplicas: deployment?.status?.readyReplicas ?? 0,
    desiredReplicas: view?.replicas ?? deployment?.spec?.replicas ?? 0,
    selector: `${GROUP_LABEL}=${group.name}`,
    waiting: view?.waiting,
    waitingCapped: view?.waitingCapped,
    running: view?.running,
    delayed: details.delayed,
    blocked: details.blocked,
    longestChain: details.longestChain,
    oldestWaiting: ageText(details.oldestWaitingMs),
    longestRunning: ageText(details.longestRunningMs),
    lastError: details.lastError,
    deadLetters: view?.deadLetters,
    explanation: explanationOf(inputs),
    handlingTime: view?.handlingMs ? handlingTimeOf(view.handlingMs) : previous?.handlingTime,
    startupTime: view?.startupMs ? formatDuration(view.startupMs) : previous?.startupTime,
    ceiling: view?.ceiling,
    flow: view?.flow,
    revision: rollout?.revision ?? previous?.revision,
    rollout: rollout?.status ?? previous?.rollout,
    bookmark: inputs.startOffsets,
    earlierSources:
      earlierSources.length > 0 ? earlierSources.map((source) => JSON.stringify(source)) : undefined,
    lastGoodSpecHash: inputs.lastGoodSpecHash ?? previous?.lastGoodSpecHash,
    lastFailure: inputs.lastFailure ?? previous?.lastFailure,
  };
}

function handlingTimeOf(ms: number): string {
  return ms < 1000 ? `${Number(ms.toFixed(3))}ms` : `${ms / 1000}s`;
}

/** Kubernetes keeps times to the second. */
export function timestamp(date: Date): string {
  return date.toISOString().replace(/\.\d+/, '');
}

/** `proven` says that this spec has been Ready, so that waking from zero is no news. */
function readiness(inputs: StatusInputs, proven: boolean): ConditionState {
  const { spec, view, deployment, problem, rollout } = inputs;
  const rolledBack = rollout?.status.phase === 'RolledBack' ? rollout.problem : undefined;
  const fault = problem ?? rolledBack ?? view?.problem ?? rollout?.problem ?? podsRefused(inputs);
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

  const {
    observedGeneration = 0,
    replicas = 0,
    updatedReplicas = 0,
    readyReplicas = 0,
  } = deployment?.status ?? {};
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

function explanationOf({ group, spec, view }: StatusInputs): string | undefined {
  if (!view || spec?.replicas === undefined || spec.paused) return view?.explanation;
  return `${view.explanation}; turn it on with: kubectl patch cg ${group.name} -n ${group.namespace} --type merge -p '{"spec":{"replicas":null}}'`;
}
