// The rate at which messages arrive. A batch is a backlog and no rate, unless batches keep coming.
import { sum } from '../common/numbers.ts';
import { sinceLastChange, total, type Sample } from './trend.ts';

const HISTORY_MS = 120_000;
/** A batch can straddle a reading. A jump that lasts for more readings is a new rate. */
const BATCH_READINGS = 2;
/** What a jump is set against. */
const USUAL_READINGS = 8;
const RECURRING = { batches: 3, withinMs: 30_000 };
const SLACK = 2;

/** The arrivals in the `ms` up to `at`. While a worker's share is unknown, the count can be negative. */
export interface Arrivals extends Sample {
  at: number;
}

export interface Rate {
  perMs: number;
  /** For how long it has been seen. */
  seenForMs: number;
  /** The latest readings show a jump, and the next will tell whether it was a batch. */
  inDoubt: boolean;
  /** When the last batch came. */
  batchAt: number;
}

export function append(history: Arrivals[], latest: Arrivals): Arrivals[] {
  const recent = [...history.filter(({ at }) => latest.at - at < HISTORY_MS), latest];
  return recent.some(({ count }) => count > 0) ? recent : [];
}

/** Adds messages that were learnt of late, spread evenly over the time in which they were taken. */
export function credit(history: Arrivals[], count: number, from: number, to: number): Arrivals[] {
  return history.map((sample) => {
    const overlapMs = Math.min(to, sample.at) - Math.max(from, sample.at - sample.ms);
    return overlapMs > 0 ? { ...sample, count: sample.count + (count * overlapMs) / (to - from) } : sample;
  });
}

export function rateOf(history: Arrivals[]): Rate {
  const { flow, batches, inDoubt } = separateBatches(withoutNegatives(history));
  const { count, ms } = total(sinceLastChange(flow, SLACK));
  const flowPerMs = count > SLACK ? count / ms : 0;
  const batchesPerMs = recurringRate(batches, history.at(-1)?.at ?? 0);
  return {
    perMs: flowPerMs + batchesPerMs,
    seenForMs: batchesPerMs > 0 ? RECURRING.withinMs : ms,
    inDoubt,
    batchAt: batches.at(-1)?.at ?? -Infinity,
  };
}

/** A source can show a message as waiting for a moment after a worker has it. Any larger fall is a purge. */
function withoutNegatives(history: Arrivals[]): Arrivals[] {
  return history.map((sample, index) => ({
    ...sample,
    count: Math.max(0, sample.count + Math.min(0, history[index + 1]?.count ?? 0)),
  }));
}

function separateBatches(history: Arrivals[]): { flow: Arrivals[]; batches: Arrivals[]; inDoubt: boolean } {
  const flow: Arrivals[] = [];
  const batches: Arrivals[] = [];
  let inDoubt = false;
  for (let index = 0; index < history.length;) {
    const usual = total(flow.slice(-USUAL_READINGS));
    const perMs = usual.ms > 0 ? usual.count / usual.ms : 0;
    const ahead = history.slice(index, index + BATCH_READINGS + 1);
    const calm = ahead.findIndex(({ count, ms }) => !isJump(count, perMs * ms));
    const jump = calm < 0 ? ahead : ahead.slice(0, calm);
    const last = jump.at(-1);
    if (last && jump.length <= BATCH_READINGS) {
      const { count, ms } = total(jump);
      batches.push({ count: count - perMs * ms, ms, at: last.at });
      inDoubt = calm < 0;
    } else flow.push(...ahead.slice(0, Math.max(1, jump.length)));
    index += Math.max(1, jump.length);
  }
  return { flow, batches, inDoubt };
}

function isJump(count: number, expected: number): boolean {
  return count > 1.5 * expected + 3 * Math.sqrt(expected) + SLACK;
}

function recurringRate(batches: Arrivals[], now: number): number {
  const [first, ...later] = batches.filter(({ at }) => now - at <= RECURRING.withinMs);
  const last = later.at(-1);
  if (!first || !last || later.length + 1 < RECURRING.batches) return 0;
  const gapMs = (last.at - first.at) / later.length;
  if (now - last.at > 2 * gapMs) return 0;
  const counts = [first, ...later].map(({ count }) => count);
  return (sum(counts) - Math.max(...counts)) / (last.at - first.at);
}
