// Whether an undo or a promotion can be asked for, and what came of it. Pure.
import {
  ROLLOUT_REQUEST,
  rolloutRequest,
  type RolloutAction,
  type RolloutStatus,
} from '../../api/rollout.ts';
import { afterRollback, isRefused, tooOld, whyUnheard, type Place, type Progress } from './progress.ts';
import type { RolloutView } from './view.ts';

/** The rollout that the action would apply to. It throws if there is nothing to do. */
export function rolloutToAsk(
  action: RolloutAction,
  view: Pick<RolloutView, 'rollout' | 'problem'>,
  place: Place,
): RolloutStatus {
  const { rollout, problem } = view;
  if (!rollout)
    throw new Error(
      problem
        ? `There is nothing to ${action}, as the status names no revision. ${problem.message}`
        : tooOld(place),
    );
  const { phase, latest, previous, message } = rollout;
  if (action === 'promote') {
    if (phase !== 'Complete') return rollout;
    throw new Error(`There is nothing to promote, since revision ${latest} is the stable one already.`);
  }
  if (phase === 'RolledBack')
    throw new Error(`The group is rolled back already. ${afterRollback(rollout)} ${message}`);
  if (phase !== 'Complete') return rollout;
  if (!previous)
    throw new Error(
      `There is nothing to undo, since no revision before ${latest} is kept that the group could run. Apply an earlier spec.`,
    );
  // Whoever has just seen an edit fail means that edit, and not the release before it.
  if (isRefused(view))
    throw new Error(
      `The latest edit is refused and has never run, so revert or mend it. To undo revision ${latest}, which does run: ${annotate(place)}='${rolloutRequest(action, latest)}' --overwrite`,
    );
  return rollout;
}

/** `asked` is the rollout as it was when the request was made. */
export function resultOf(
  action: RolloutAction,
  asked: RolloutStatus,
  view: RolloutView,
  place: Place,
): Progress {
  const { rollout = asked } = view;
  const { phase, latest, stable, previous } = rollout;
  if (latest !== asked.latest) {
    const message = `The spec has been edited meanwhile, and revision ${latest} has followed ${asked.latest}. Look at drover rollout status, and ask again if need be.`;
    return { outcome: 'Failed', reason: 'Superseded', message };
  }
  if (action === 'undo' && phase === 'RolledBack')
    return {
      outcome: 'Succeeded',
      reason: phase,
      message: `Revision ${latest} is undone. ${afterRollback(rollout)}`,
    };
  if (action === 'promote' && phase === 'Complete') {
    const isDoubtful = asked.phase === 'RolledBack' || asked.phase === 'Blocked';
    const parts = [
      `Revision ${stable} is promoted. All workers move to it, and it is no longer rolled back by itself.`,
      previous && `drover rollout undo goes back to ${previous}.`,
      isDoubtful && `This overrules what was found: ${asked.message}`,
    ];
    return { outcome: 'Succeeded', reason: phase, message: parts.filter(Boolean).join(' ') };
  }
  const stopped = view.supervisor === 'stopped' ? whyUnheard(view, place, () => 0) : undefined;
  return (
    stopped ?? {
      outcome: 'Waiting',
      reason: 'Requested',
      message: `The status does not show the ${NOUNS[action]} yet.`,
    }
  );
}

const NOUNS = { undo: 'undo', promote: 'promotion' };

/** For a request that has been made, and not carried out. */
export function standingRequest(place: Place): string {
  return place.isInCluster
    ? `The request stands, and an operator will carry it out. To withdraw it: ${annotate(place)}-`
    : 'Look at the output of drover run.';
}

function annotate({ name, namespace }: Place): string {
  return `kubectl annotate cg ${name} -n ${namespace} ${ROLLOUT_REQUEST}`;
}
