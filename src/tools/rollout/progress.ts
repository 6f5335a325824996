// Whether a rollout has succeeded, has failed or is to be waited for, and how that is said. Pure.
import type { RolloutStatus } from '../../api/rollout.ts';
import { count, roughDuration } from '../../common/text.ts';
import { REFUSED_EDITS } from '../../kube/stored-spec.ts';
import type { Group } from '../group.ts';
import type { RolloutView } from './view.ts';

/** The operator reads an idle group's ConfigMap once a minute, and a standby takes over within 20 seconds. */
const UNSEEN_MS = 90_000;
/** As a Deployment's progressDeadlineSeconds. A canary has a timeout of its own. */
const NOT_READY_MS = 600_000;
/** As for kubectl, a worker that drains has been replaced. `drover run` keeps a paused one to fall back on. */
const OFF_DUTY = ['Draining', 'Paused'];

export type Place = Pick<Group, 'name' | 'namespace' | 'isInCluster'>;

export interface Progress {
  outcome: 'Succeeded' | 'Failed' | 'Waiting';
  reason: string;
  message: string;
}

const failed = (reason: string, message: string): Progress => ({ outcome: 'Failed', reason, message });
const waiting = (reason: string, message: string): Progress => ({ outcome: 'Waiting', reason, message });

/** `lastedMs` says for how long the command has been waiting for a reason. */
export function progressOf(view: RolloutView, place: Place, lastedMs: (reason: string) => number): Progress {
  const { rollout, problem } = view;
  const unheard = whyUnheard(view, place, lastedMs);
  if (unheard) return unheard;
  if (problem && isRefused(view)) return failed(problem.reason, problem.message);
  if (rollout?.phase === 'RolledBack')
    return failed(rollout.phase, `${afterRollback(rollout)} ${rollout.message}`);
  if (rollout?.phase === 'Blocked') return failed(rollout.phase, problem?.message ?? rollout.message);
  if (rollout?.phase === 'Canary') {
    const hindrance = view.isStopped ? 'It waits while the spec allows no workers.' : problem?.message;
    return waiting(rollout.phase, [rollout.message, hindrance].filter(Boolean).join(' '));
  }
  if (problem) {
    return lastedMs(problem.reason) < NOT_READY_MS
      ? waiting(problem.reason, `The group is not ready. ${problem.message}`)
      : failed(
          problem.reason,
          `The group has not been ready for ${roughDuration(NOT_READY_MS)}. ${problem.message}`,
        );
  }
  if (!rollout) return failed('NoRollout', tooOld(place));
  const pending = pendingWorkers(view, rollout);
  if (pending) return waiting('Starting', pending);
  const message =
    rollout.phase === 'Probation'
      ? `Revision ${rollout.latest} is rolled out, on probation. If it fails, the group goes back to ${rollout.stable}.`
      : `Revision ${rollout.latest} is rolled out.`;
  return { outcome: 'Succeeded', reason: rollout.phase, message };
}

/** Why the status cannot be taken for that of the present spec. */
export function whyUnheard(
  { supervisor }: RolloutView,
  { isInCluster }: Place,
  lastedMs: (reason: string) => number,
): Progress | undefined {
  if (supervisor === 'current') return undefined;
  if (!isInCluster && supervisor === 'behind')
    return lastedMs('NotSeen') < UNSEEN_MS
      ? waiting('NotSeen', 'Waiting for drover run to read the latest save.')
      : failed(
          'NotSeen',
          'drover run has not read the latest save. Check that nothing keeps writing its files.',
        );
  if (!isInCluster) return failed('NotRunning', 'No drover run on this machine has the group. Start one.');
  if (supervisor === 'stopped')
    return failed(
      'NoOperator',
      "No operator runs, or it has hung. Check the operator's pods and their logs.",
    );
  const what = supervisor === 'unseen' ? 'the group' : 'the latest edit';
  if (lastedMs('NotSeen') < UNSEEN_MS) return waiting('NotSeen', `Waiting for the operator to read ${what}.`);
  return failed(
    'NotSeen',
    `No operator has seen ${what} in ${roughDuration(UNSEEN_MS)}. Check that one runs, and that its watchNamespaces, if set, lists this namespace.`,
  );
}

export function isRefused({ problem }: Pick<RolloutView, 'problem'>): boolean {
  return REFUSED_EDITS.includes(problem?.reason ?? '');
}

export function tooOld({ isInCluster }: Place): string {
  return isInCluster
    ? "The group has no status.rollout, so the operator is too old for this command. Upgrade Drover's chart and its CRD."
    : 'The drover run that has the group is too old for this command. Start it again.';
}

export function afterRollback({ latest, stable }: RolloutStatus): string {
  return `The group runs revision ${stable}, but its spec still describes ${latest}. Revert or mend the spec. Scaling or pausing does not bring ${latest} back.`;
}

/** A worker of an earlier release names no revision. */
function pendingWorkers(
  { workers, desiredReplicas, isStarting }: RolloutView,
  { latest }: RolloutStatus,
): string | undefined {
  const staying = workers?.filter(({ state, isSide }) => !isSide && !OFF_DUTY.includes(state));
  const old = staying?.filter(({ revision = latest }) => revision !== latest).length;
  if (old) return `Revision ${latest} is taking over, with ${count(old, 'older worker')} left.`;
  const hasNone = desiredReplicas > 0 && staying?.every(({ state }) => state !== 'Ready');
  return isStarting || hasNone ? `The workers of revision ${latest} are starting.` : undefined;
}
