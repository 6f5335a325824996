// The rate at which messages arrive. One burst does not count towards it. Bursts that keep coming do.
import { sum } from '../common/numbers.ts';
import { sinceLastChange, sumSamples, type Sample } from './trend.ts';

const HISTORY_MS = 120_000;
/** A burst can straddle a reading. A jump that lasts for more readings is a new rate. */
const BURST_READINGS = 2;
/** What a jump is set against. */
const BASELINE_READINGS = 8;
const RECURRING = { batches: 3, withinMs: 30_000 };
const COUNT_SLACK = 2;

/** The arrivals in the `ms` up to `at`. While a worker's share is unknown, the count can be negative. */
export interface Arrivals extends Sample {
  at: number;
}

export interface ArrivalRate {
  perMs: number;
  /** For how long it has been seen. */
  seenForMs: number;
  /** The latest readings show a jump, and the next will tell whether it was a burst. */
  mayBeBurst: boolean;
  /** When the last burst came. */
  burstAt: number;
}

export function append(history: Arrivals[], latest: Arrivals): Arrivals[] {
  const recent = [...history.filter(({ at }) => latest.at - at < HISTORY_MS), latest];
  return recent.some(({ count }) => count > 0) ? recent : [];
}

/** Adds messages that were learnt of late, spread evenly over the time in which they were taken. */
export function backfill(history: Arrivals[], count: number, from: number, to: number): Arrivals[] {
  return history.map((sample) => {
    const overlapMs = Math.min(to, sample.at) - Math.max(from, sample.at - sample.ms);
    return overlapMs > 0 ? { ...sample, count: sample.count + (count * overlapMs) / (to - from) } : sample;
  });
}

export function arrivalRateOf(history: Arrivals[]): ArrivalRate {
  const { flow, bursts, mayBeBurst } = separateBursts(withoutNegatives(history));
  const { count, ms } = sumSamples(sinceLastChange(flow, COUNT_SLACK));
  const flowPerMs = count > COUNT_SLACK ? count / ms : 0;
  const burstsPerMs = recurringRate(bursts, history.at(-1)?.at ?? 0);
  return {
    perMs: flowPerMs + burstsPerMs,
    seenForMs: burstsPerMs > 0 ? RECURRING.withinMs : ms,
    mayBeBurst,
    burstAt: bursts.at(-1)?.at ?? -Infinity,
  };
}

/** A source can show a message as waiting for a moment after a worker has it. Any larger fall is a purge. */
function withoutNegatives(history: Arrivals[]): Arrivals[] {
  return history.map((sample, index) => ({
    ...sample,
    count: Math.max(0, sample.count + Math.min(0, history[index + 1]?.count ?? 0)),
  }));
}

function separateBursts(history: Arrivals[]): { flow: Arrivals[]; bursts: Arrivals[]; mayBeBurst: boolean } {
  const flow: Arrivals[] = [];
  const bursts: Arrivals[] = [];
  let mayBeBurst = false;
  for (let index = 0; index < history.length;) {
    const baseline = sumSamples(flow.slice(-BASELINE_READINGS));
    const perMs = baseline.ms > 0 ? baseline.count / baseline.ms : 0;
    const ahead = history.slice(index, index + BURST_READINGS + 1);
    const calm = ahead.findIndex(({ count, ms }) => !isJump(count, perMs * ms));
    const jump = calm < 0 ? ahead : ahead.slice(0, calm);
    const last = jump.at(-1);
    if (last && jump.length <= BURST_READINGS) {
      const { count, ms } = sumSamples(jump);
      bursts.push({ count: count - perMs * ms, ms, at: last.at });
      mayBeBurst = calm < 0;
    } else flow.push(...ahead.slice(0, Math.max(1, jump.length)));
    index += Math.max(1, jump.length);
  }
  return { flow, bursts, mayBeBurst };
}

function isJump(count: number, expected: number): boolean {
  return count > 1.5 * expected + 3 * Math.sqrt(expected) + COUNT_SLACK;
}

function recurringRate(bursts: Arrivals[], now: number): number {
  const [first, ...later] = bursts.filter(({ at }) => now - at <= RECURRING.withinMs);
  const last = later.at(-1);
  if (!first || !last || later.length + 1 < RECURRING.batches) return 0;
  const gapMs = (last.at - first.at) / later.length;
  if (now - last.at > 2 * gapMs) return 0;
  const counts = [first, ...later].map(({ count }) => count);
  return (sum(counts) - Math.max(...counts)) / (last.at - first.at);
}
