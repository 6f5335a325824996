// Which revisions a group has, and how edits, verdicts and requests change that. Pure.
import { rolloutRequest, type Phase } from '../api/rollout.ts';
import { specSchema, type WorkerSpec } from '../api/spec.ts';
import { editDigest, isSameRelease, named, specOf, type Release, type Revision } from './revision.ts';

export interface RolloutState {
  phase: Phase;
  stable: Revision;
  /** The spec's revision, unless that is the stable one. */
  candidate?: Revision | undefined;
  previous?: Revision | undefined;
  /** Why the phase began, in whole sentences. */
  because: string;
  /** In milliseconds since 1970. */
  since: number;
  /** After a rollback: the spec that was rejected, and whether a person did that. */
  rejected?: { spec: string; isUndone: boolean } | undefined;
}

export interface Edit {
  spec: WorkerSpec;
  release: Release;
  /** Differs from one edit to the next, but is the same for every supervisor. */
  generation: number;
  /** A developer saves many times with few messages, and expects to fall back on the last save that worked. */
  isInDevelopment?: boolean;
  /** The spec's code is missing, so `release` is the last one again. */
  isHeld?: boolean;
  /** False where the stable revision's code has not been kept. */
  canRun(revision: Revision): boolean;
}

/** The next phase, and why. */
export interface Transition {
  to: Exclude<Phase, 'Canary'>;
  because: string;
}

/** A group's first revision has nothing to be compared with. */
export function firstState({ release }: Edit, now: number, name?: string): RolloutState {
  const stable = name ? { ...release, name } : named(release, 0);
  return { phase: 'Complete', stable, because: `Revision ${stable.name} is the first.`, since: now };
}

/** `hasServed` says that the candidate has handled messages on probation, with nothing against it. */
export function afterEdit(state: RolloutState, edit: Edit, hasServed: boolean, now: number): RolloutState {
  const { spec, release } = edit;
  const hasCanary = spec.rollout?.canary !== undefined;
  const { candidate, phase } = state;
  if (isSameRelease(state.stable, release, hasCanary)) {
    const stable = { ...release, name: state.stable.name };
    if (!candidate) return { ...state, stable };
    const because = `The spec is that of the stable revision ${stable.name} again.`;
    return { phase: 'Complete', stable, previous: state.previous, because, since: now };
  }
  const isRetry =
    !edit.isHeld && state.rejected !== undefined && state.rejected.spec !== editDigest(spec, release.code);
  const isKnown = candidate !== undefined && isSameRelease(candidate, release, hasCanary) && !isRetry;
  const base =
    !isKnown && candidate && hasServed && (!hasCanary || edit.isInDevelopment)
      ? promoted(state, '', now)
      : state;
  const { stable, previous } = base;
  const latest = isKnown
    ? { ...release, name: candidate.name }
    : named(release, [stable.name, edit.generation, state.since]);

  const obstacle = obstacleToFallback(stable, edit);
  if (obstacle) {
    const because = `Revision ${latest.name} replaces ${stable.name} without a trial, since ${obstacle}.`;
    return { phase: 'Complete', stable: latest, because, since: now };
  }
  if (isKnown && (hasCanary || phase !== 'Canary')) return { ...state, candidate: latest };
  const because = hasCanary
    ? `Revision ${latest.name} gets one worker and a small share of the messages, beside ${stable.name}.`
    : `Revision ${latest.name} replaces ${stable.name}, which is kept to fall back on.`;
  return {
    phase: hasCanary ? 'Canary' : 'Probation',
    stable,
    candidate: latest,
    previous,
    because,
    since: now,
  };
}

function obstacleToFallback(revision: Revision, edit: Edit): string | undefined {
  if (revision.source !== edit.release.source) return 'the source has changed too';
  if (!specSchema.safeParse(specOf(revision, edit.spec)).success)
    return 'the old handler does not fit the rest of the spec';
  return edit.canRun(revision) ? undefined : 'the old code has not been kept';
}

export function afterVerdict(
  state: RolloutState,
  { to, because }: Transition,
  edit: Edit,
  now: number,
): RolloutState {
  if (to === 'Complete') return promoted(state, because, now);
  const rejected = to === 'RolledBack' ? rejection(edit, false) : undefined;
  return { ...state, phase: to, because, since: now, rejected };
}

/** A request that has been carried out, or is for another revision, changes nothing. */
export function afterRequest(state: RolloutState, request: string, edit: Edit, now: number): RolloutState {
  const { stable, candidate, previous, phase } = state;
  const latest = candidate ?? stable;
  if (request === rolloutRequest('promote', latest.name) && candidate)
    return promoted(state, `Revision ${latest.name} was promoted by hand.`, now);
  if (request !== rolloutRequest('undo', latest.name) || phase === 'RolledBack') return state;
  const target = candidate ? stable : undoTarget(state, edit);
  if (!target) return state;
  return {
    phase: 'RolledBack',
    stable: target,
    candidate: latest,
    previous: candidate && previous,
    because: `Revision ${latest.name} was undone by hand.`,
    since: now,
    rejected: rejection(edit, true),
  };
}

/** The previous revision, if the group could still run it. */
export function undoTarget({ previous }: RolloutState, edit: Edit): Revision | undefined {
  return previous && !obstacleToFallback(previous, edit) ? previous : undefined;
}

function rejection({ spec, release }: Edit, isUndone: boolean): RolloutState['rejected'] {
  return { spec: editDigest(spec, release.code), isUndone };
}

function promoted({ stable, candidate = stable }: RolloutState, because: string, now: number): RolloutState {
  return { phase: 'Complete', stable: candidate, previous: stable, because, since: now };
}
