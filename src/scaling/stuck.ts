// Finds workers that answer but do not work. One that does not answer is left to its liveness probe,
// since the fault may lie between it and us.
import { formatDuration } from '../api/duration.ts';
import { BEYOND_HELP_MS } from '../api/worker-config.ts';
import { backoffMs } from '../common/time.ts';
import type { Interval } from './meter.ts';
import type { Observation, Reading } from './observation.ts';
import { hasStarted, stayingIn } from './survey.ts';

/** For how long others must take messages while a worker takes none. A start can be slow for good reasons. */
export const PASSED_OVER_MS = { started: 30_000, starting: 360_000 };
const SHARE_AT_ONCE = 0.1;
const PAUSE_MS = { first: 30_000, longest: 600_000 };
const FORGIVE_AFTER_MS = 2 * PAUSE_MS.longest;

export interface Stuck {
  worker: string;
  /** What it did, as the rest of a sentence that begins with its name. */
  symptom: string;
}

export interface Watch {
  /** For each worker that takes nothing while messages wait, when another first took one. */
  passedOverSince: ReadonlyMap<string, number>;
  /** Rounds of replacements in a row, and the time of the last. */
  rounds: number;
  replacedAt: number;
}

export const NO_SUSPECTS: Watch = { passedOverSince: new Map(), rounds: 0, replacedAt: -Infinity };

/** Gives the workers to replace now: a few at a time, and less often the more often it is needed. */
export function findStuck(
  watch: Watch,
  seen: Observation,
  interval: Interval,
  now: number,
): { watch: Watch; stuck: Stuck[] } {
  const staying = stayingIn(seen.readings);
  // Only workers of the same revision are peers. A new one that cannot work would be replaced by its like.
  const atWork = new Set(
    staying.filter(({ worker }) => interval.takers.has(worker.name)).map(({ worker }) => worker.revision),
  );
  const passedOverSince = new Map<string, number>();
  const found: Stuck[] = [];
  for (const reading of staying) {
    const { name, revision } = reading.worker;
    const since = watch.passedOverSince.get(name) ?? (atWork.has(revision) ? now : undefined);
    const isPassedOver = since !== undefined && takesNothing(reading, seen, interval);
    if (isPassedOver) passedOverSince.set(name, since);
    const symptom = symptomOf(reading, isPassedOver && atWork.has(revision) ? now - since : 0);
    if (symptom) found.push({ worker: name, symptom });
  }

  const rounds = now - watch.replacedAt > FORGIVE_AFTER_MS ? 0 : watch.rounds;
  const isPaused = rounds > 0 && now - watch.replacedAt < backoffMs(rounds, PAUSE_MS.first, PAUSE_MS.longest);
  if (found.length === 0 || isPaused) return { watch: { ...watch, passedOverSince }, stuck: [] };
  return {
    watch: { passedOverSince, rounds: rounds + 1, replacedAt: now },
    stuck: found.slice(0, Math.ceil(staying.length * SHARE_AT_ONCE)),
  };
}

function takesNothing({ worker, report }: Reading, seen: Observation, interval: Interval): boolean {
  // Where a worker has partitions of its own, they may simply be empty.
  const mayLackWork = seen.partitions !== undefined && worker.ready;
  return interval.backlogged && report?.running === 0 && !interval.takers.has(worker.name) && !mayLackWork;
}

function symptomOf(reading: Reading, passedOverMs: number): string | undefined {
  const overdueMs = reading.report?.overdueMs ?? 0;
  if (overdueMs >= BEYOND_HELP_MS)
    return `held a message ${inSeconds(overdueMs)} past its timeout, and could not stop the handler`;
  if (passedOverMs < PASSED_OVER_MS[hasStarted(reading) ? 'started' : 'starting']) return undefined;
  return `took no message for ${inSeconds(passedOverMs)}, while messages waited and other workers went on`;
}

function inSeconds(ms: number): string {
  return formatDuration(Math.floor(ms / 1000) * 1000);
}
