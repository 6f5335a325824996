// A worker that does not answer may be busy, so at first it counts as busy. If that lasts, the group goes by
// the broker alone. That interrupts nothing, since a worker that is removed first finishes what it holds.
import type { Observation, Reading } from './observation.ts';

const UNREACHABLE_AFTER_MS = 10_000;

export interface Silence {
  /** Since when there has always been a worker that should answer and does not. */
  since: number;
  /** It has lasted too long to be chance. */
  isLasting: boolean;
}

export function silenceAfter(
  before: Silence | undefined,
  readings: Reading[],
  now: number,
): Silence | undefined {
  // Any worker falls silent as it ends. Only one that was silent before may still be at work.
  const isSilent = readings.some(
    ({ worker, report }) => !report && (worker.ready || (worker.draining && before?.isLasting)),
  );
  if (!isSilent) return undefined;
  const since = before?.since ?? now;
  return { since, isLasting: now - since >= UNREACHABLE_AFTER_MS };
}

export function mayBeRunning(
  { running, silentWorkers, consumers }: Observation,
  silence: Silence | undefined,
): boolean {
  if (consumers?.hasFailed && consumers.hasWorkers) return true;
  return running > 0 || (silentWorkers > 0 && !silence?.isLasting);
}
