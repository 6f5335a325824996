// The last half minute of a broker's counts for a scale-only group, and what follows from them directly.
import { sum } from '../common/numbers.ts';

const HISTORY_MS = 30_000;
/** A rise has to last for two such spans, and to be more than chance in each. */
const RISE = { spanMs: 900, byChance: 3 };

export interface Counts {
  at: number;
  /** Those that are ready. */
  workers: number;
  waiting: number;
  held: number | undefined;
  arrived: number;
  finished: number;
}

type Count = 'waiting' | 'arrived' | 'finished';

/** A broker may start its total again, and the history then does too. */
export function withLatest(history: Counts[], latest: Counts): Counts[] {
  const last = history.at(-1);
  const isContinued = last && latest.finished >= last.finished;
  return [...(isContinued ? history.filter(({ at }) => latest.at - at <= HISTORY_MS) : []), latest];
}

/** The latest that are at least `ms` older than the last. */
export function countsBefore(history: Counts[], ms: number): Counts | undefined {
  const end = history.at(-1)?.at ?? 0;
  return history.findLast(({ at }) => end - at >= ms);
}

/** As many of the latest as cover `ms`. */
export function recentIn(history: Counts[], ms: number): Counts[] {
  const since = countsBefore(history, ms)?.at ?? -Infinity;
  return history.filter(({ at }) => at >= since);
}

/** How fast a count has risen, per millisecond. */
export function rateOf(count: Count, history: Counts[], overMs = HISTORY_MS): number {
  const recent = recentIn(history, overMs);
  const [first, last] = [recent[0], recent.at(-1)];
  return first && last && last.at > first.at ? (last[count] - first[count]) / (last.at - first.at) : 0;
}

/** How fast a count keeps rising, per millisecond. A burst lifts it only once. */
export function lastingRiseOf(count: Count, history: Counts[]): number {
  const middle = countsBefore(history, RISE.spanMs);
  const first = middle && history.findLast(({ at }) => middle.at - at >= RISE.spanMs);
  const last = history.at(-1);
  if (!first || !middle || !last) return 0;
  const slope = (from: Counts, to: Counts): number =>
    (to[count] - from[count] - RISE.byChance) / (to.at - from.at);
  return Math.max(0, Math.min(slope(first, middle), slope(middle, last)));
}

export function meanHeld(history: Counts[], overMs: number): number {
  const recent = recentIn(history, overMs);
  return sum(recent.map(({ held = 0 }) => held)) / recent.length;
}
