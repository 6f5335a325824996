// How long a group's workers take from being asked for to being ready. Pure.
import { withoutDraining, type Observation } from './observation.ts';
import type { DecisionInputs } from './state.ts';

/** Enough to pull an image. */
const UNKNOWN_MS = 60_000;
const READING_MS = 1000;
/** What takes longer was held up by something else, such as a quota. */
const LONGEST_MS = 600_000;
/** The share of the way that the estimate falls towards a quicker start. It rises to a slower one at once. */
const FALL = 0.5;
const MARGIN = { factor: 1.5, ms: 10_000 };
/** Workers that start together wait for the scheduler, and share their nodes' CPUs. */
const CROWDING_MS = { each: 1000, most: 120_000 };

export interface Startup {
  /** Undefined until a start has been timed. */
  ms: number | undefined;
  /** The steps up whose workers are not all ready yet. */
  pending: { from: number; to: number; at: number }[];
}

/** How long before they are needed to ask for this many workers. */
export function leadMs({ ms = UNKNOWN_MS }: Startup, workers: number): number {
  return MARGIN.factor * ms + MARGIN.ms + Math.min(CROWDING_MS.most, workers * CROWDING_MS.each);
}

/** How long from a rise in the load until workers are there for it. Until a start is timed, it is taken to be quick. */
export function reactionMs({ ms = 2 * READING_MS }: Startup): number {
  return READING_MS + ms;
}

/** Takes in a reading, and the size that was then asked for. */
export function startupAfter({ policy, state, seen, now }: DecisionInputs, replicas: number): Startup {
  const { startup } = state;
  if (startup.pending.length === 0 && replicas <= state.replicas) return startup;
  if (isHindered(seen)) return { ...startup, pending: [] };
  const ready =
    seen.consumers?.workers ?? withoutDraining(seen.readings).filter(({ worker }) => worker.ready).length;
  const steps = startup.pending.filter(({ at }) => now - at <= LONGEST_MS);
  // A day of quick, small steps must not wipe out what the morning's large one took.
  const largest = Math.max(1, ...(policy.schedule ?? []).map(({ minReplicas }) => minReplicas));
  let { ms } = startup;
  for (const { from, to, at } of steps.filter((step) => step.to <= ready)) {
    const tookMs = now - at;
    ms = tookMs + Math.max(0, (ms ?? 0) - tookMs) * (1 - FALL * Math.min(1, (to - from) / largest));
  }
  if (replicas > state.replicas) steps.push({ from: state.replicas, to: replicas, at: now });
  return { ms, pending: steps.filter(({ to }) => to > ready && to <= replicas) };
}

/** A wait for a new node is part of a start. A wait for a fault to be mended is not. */
function isHindered({ waiting, readings }: Observation): boolean {
  const faults = withoutDraining(readings).flatMap(
    ({ worker, report }) => worker.fault ?? report?.problem ?? [],
  );
  return waiting === undefined || faults.some(({ reason }) => reason !== 'Unschedulable');
}
