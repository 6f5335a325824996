// A group's status, from all that is known about it. Pure.
import { GROUP_LABEL } from '../api/names.ts';
import type { Spec } from '../api/spec.ts';
import { readyOf, type Condition, type Status, type WorkerFailure } from '../api/status.ts';
import type { Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import type { Deployment, Ref } from '../kube/resources.ts';
import type { View } from '../supervisor/supervisor.ts';

/** Faults that nothing but an edit of the group can fix. */
const STALLING = new Set(['InvalidSpec', 'InvalidTemplate']);

interface StatusInputs {
  group: Ref & { generation?: number };
  spec: Spec | undefined;
  view: View | undefined;
  deployment: Deployment | undefined;
  /** What kept the operator from carrying out the spec. */
  problem: Problem | undefined;
  lastFailure: WorkerFailure | undefined;
  startOffsets: string | undefined;
}

type ConditionState = Pick<Condition, 'status' | 'reason' | 'message'>;

export function statusOf(inputs: StatusInputs, previous: Status | undefined, now: Date): Status {
  const { group, view, deployment } = inputs;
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
  const unsettled = STALLING.has(ready.reason) ? 'Stalled' : 'Reconciling';
  return {
    observedGeneration,
    conditions: [
      condition('Ready', ready),
      ...(ready.status === 'True' ? [] : [condition(unsettled, { ...ready, status: 'True' })]),
    ],
    replicas: deployment?.status?.replicas ?? 0,
    readyReplicas: deployment?.status?.readyReplicas ?? 0,
    desiredReplicas: view?.replicas ?? deployment?.spec?.replicas ?? 0,
    selector: `${GROUP_LABEL}=${group.name}`,
    waiting: view?.waiting,
    waitingCapped: view?.waitingCapped,
    running: view?.running,
    deadLetters: view?.deadLetters ?? previous?.deadLetters,
    explanation: explanationOf(inputs),
    handlingTime: view?.handlingMs ? handlingTimeOf(view.handlingMs) : previous?.handlingTime,
    ceiling: view?.ceiling,
    bookmark: inputs.startOffsets,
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
function readiness({ spec, view, deployment, problem }: StatusInputs, proven: boolean): ConditionState {
  const fault = problem ?? view?.problem ?? podsRefused(deployment);
  if (fault) return { status: 'False', ...fault };
  if (spec?.paused)
    return { status: 'True', reason: 'Paused', message: 'The group is paused, and takes no messages.' };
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

function podsRefused(deployment: Deployment | undefined): Problem | undefined {
  const failure = deployment?.status?.conditions?.find(
    ({ type, status }) => type === 'ReplicaFailure' && status === 'True',
  );
  return (
    failure && {
      reason: 'PodsRefused',
      message: `Kubernetes refuses the pods. Check template and the namespace's quota and policies. ${failure.message ?? ''}`,
    }
  );
}

function explanationOf({ group, spec, view }: StatusInputs): string | undefined {
  if (!view || spec?.replicas === undefined || spec.paused) return view?.explanation;
  return `${view.explanation}; turn it on with: kubectl patch cg ${group.name} -n ${group.namespace} --type merge -p '{"spec":{"replicas":null}}'`;
}
