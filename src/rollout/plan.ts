// Which revision runs where. Pure.
import type { Spec, WorkerSpec } from '../api/spec.ts';
import type { TrialRole } from '../api/trial.ts';
import { specOf, type Revision } from './revision.ts';
import type { RolloutState } from './state.ts';

/** What the workers of one revision are started with. */
export interface Track {
  revision: Revision;
  spec: WorkerSpec;
  role: TrialRole | undefined;
}

export interface RolloutPlan {
  /** The workers whose number the scaler sets. */
  main: Track;
  /** The other revision: a canary, a stable worker to compare with, or what was rolled back. */
  side?: (Track & { replicas: 0 | 1 }) | undefined;
}

/** `needsStable` says that a revision on probation is in doubt. */
export function planOf(state: RolloutState, spec: WorkerSpec, needsStable: boolean): RolloutPlan {
  const { phase, stable, candidate, rejected } = state;
  const track = (revision: Revision, role?: TrialRole): Track => ({
    revision,
    spec: specOf(revision, spec),
    role: spec.rollout?.canary && role,
  });
  const main = mainOf(state);
  if (!candidate) return { main: track(main) };
  const one = isStopped(spec) ? 0 : 1;
  if (phase === 'Probation')
    return {
      main: track(main, 'probation'),
      side: { ...track(stable, 'stable'), replicas: needsStable ? one : 0 },
    };
  const canary = track(candidate, 'canary');
  if (phase !== 'RolledBack') return { main: track(main, 'stable'), side: { ...canary, replicas: one } };
  // Its workers may take long to be replaced. After an undo, nothing shows that the stable revision can start.
  const paused = spec.paused || !rejected?.isUndone;
  return { main: track(main), side: { ...canary, spec: { ...canary.spec, paused }, replicas: 0 } };
}

/** The revision that serves. */
export function mainOf({ phase, stable, candidate = stable }: RolloutState): Revision {
  return phase === 'Probation' ? candidate : stable;
}

export function isStopped({ paused, replicas }: Spec): boolean {
  return paused || replicas === 0;
}
