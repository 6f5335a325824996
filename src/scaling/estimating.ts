// Estimates the two figures that sizing needs: how fast messages arrive, and how long each takes up a slot.
// Each is fitted to the time since its last change, so it is steady under a steady load and quick after a step.
import { sum } from '../common/numbers.ts';
import type { Arrivals, Interval, Sample } from './measuring.ts';

// The rate of arrivals. One burst does not count towards it, but bursts that keep coming do.

/** A burst can straddle a reading. A jump that lasts for more readings is a new rate. */
const BURST_READINGS = 2;
/** What a jump is set against. */
const BASELINE_READINGS = 8;
const RECURRING = { bursts: 3, withinMs: 30_000 };
const COUNT_SLACK = 2;
/**
 * A rate that has just changed has no trend yet. A slope counts once its square is this many times its variance,
 * which chance alone brings about in one reading of twelve.
 */
const TREND = { leastMs: 15_000, variances: 3 };

export interface ArrivalRate {
  perMs: number;
  /** By how much that rises in a millisecond. */
  trend: number;
  /** For how long it has been seen. */
  seenForMs: number;
  /** The latest readings show a jump, and the next will tell whether it was a burst. */
  mayBeBurst: boolean;
  /** When the last burst came. */
  burstAt: number;
}

export function arrivalRateOf(history: Arrivals[]): ArrivalRate {
  const { flow, bursts, mayBeBurst } = separateBursts(withoutNegatives(history));
  const recent = sinceLastChange(flow, COUNT_SLACK);
  const { count, ms } = sumSamples(recent);
  const trend = count > COUNT_SLACK ? trendOf(recent) : 0;
  const flowPerMs = count > COUNT_SLACK ? Math.max(0, count / ms + (trend * ms) / 2) : 0;
  const burstsPerMs = recurringRate(bursts, history.at(-1)?.at ?? 0);
  return {
    perMs: flowPerMs + burstsPerMs,
    seenForMs: burstsPerMs > 0 ? RECURRING.withinMs : ms,
    trend,
    mayBeBurst,
    burstAt: bursts.at(-1)?.at ?? -Infinity,
  };
}

/** The slope of the line that fits best, less the part of it that chance would explain. */
function trendOf(samples: Sample[]): number {
  const all = sumSamples(samples);
  if (all.ms < TREND.leastMs) return 0;
  let [at, moment] = [-all.ms / 2, 0];
  for (const { count, ms } of samples) {
    moment += count * (at + ms / 2);
    at += ms;
  }
  const byChance = (TREND.variances * dispersionOf(samples) * all.count * all.ms ** 2) / 12;
  return moment ** 2 > byChance ? (12 * (moment - byChance / moment)) / all.ms ** 3 : 0;
}

/** A source can show a message as waiting for a moment after a worker has it. Any larger fall is a purge. */
function withoutNegatives(history: Arrivals[]): Arrivals[] {
  return history.map(({ count, ms, at }, index) => ({
    count: Math.max(0, count + Math.min(0, history[index + 1]?.count ?? 0)),
    ms,
    at,
  }));
}

function separateBursts(history: Arrivals[]): { flow: Arrivals[]; bursts: Arrivals[]; mayBeBurst: boolean } {
  const flow: Arrivals[] = [];
  const bursts: Arrivals[] = [];
  const jump: Arrivals[] = [];
  let perMs = 0;
  function endJump(): void {
    const last = jump.at(-1);
    if (!last) return;
    const { count, ms } = sumSamples(jump.splice(0));
    bursts.push({ count: count - perMs * ms, ms, at: last.at });
  }
  for (const sample of history) {
    if (!isJump(sample.count, perMs * sample.ms)) endJump();
    else if (jump.length < BURST_READINGS) {
      jump.push(sample);
      continue;
    }
    flow.push(...jump.splice(0), sample);
    const baseline = sumSamples(flow.slice(-BASELINE_READINGS));
    perMs = baseline.count / baseline.ms;
  }
  const mayBeBurst = jump.length > 0;
  endJump();
  return { flow, bursts, mayBeBurst };
}

function isJump(count: number, expected: number): boolean {
  return count > 1.5 * expected + 3 * Math.sqrt(expected) + COUNT_SLACK;
}

function recurringRate(bursts: Arrivals[], now: number): number {
  const [first, ...later] = bursts.filter(({ at }) => now - at <= RECURRING.withinMs);
  const last = later.at(-1);
  if (!first || !last || later.length + 1 < RECURRING.bursts) return 0;
  const gapMs = (last.at - first.at) / later.length;
  if (now - last.at > 2 * gapMs) return 0;
  const counts = [first, ...later].map(({ count }) => count);
  return (sum(counts) - Math.max(...counts)) / (last.at - first.at);
}

// The handling time.

const HISTORY_SAMPLES = 120;
/** What a time that was stored weighs against new messages. */
const STORED_TIME_WEIGHT = 5;
const SHORTEST_MS = 0.001;
/**
 * A message counts in part when it starts, and in full when it ends. Counted only at their ends,
 * messages would seem slow whenever workers have just been added.
 */
const SHARE_AT_START = 0.25;

export interface HandlingTime {
  /** Messages against busy slot time. Idle time adds none, so they outlast it. */
  samples: Sample[];
  finished: number;
  /** Undefined until a message has finished. */
  ms: number | undefined;
}

export function storedHandlingTime(ms: number | undefined): HandlingTime {
  if (!ms) return { samples: [], finished: 0, ms: undefined };
  const count = STORED_TIME_WEIGHT;
  return { samples: [{ count, ms: count * ms }], finished: count, ms };
}

export function handlingTimeAfter(handling: HandlingTime, interval: Interval, running: number): HandlingTime {
  const count = Math.max(0, SHARE_AT_START * interval.taken + (1 - SHARE_AT_START) * interval.finished);
  if (interval.busyMs <= 0 && count === 0) return handling;
  const latest = { count, ms: Math.max(SHORTEST_MS, interval.busyMs) };
  const last = handling.samples.at(-1);
  // Samples grow until they hold a message, or slow messages would leave a history of none.
  const samples =
    last && last.count < 1
      ? handling.samples.with(-1, sumSamples([last, latest]))
      : [...handling.samples.slice(1 - HISTORY_SAMPLES), latest];
  const finished = handling.finished + interval.finished;
  if (finished === 0) return { samples, finished, ms: undefined };
  // Messages that began together end together, so a count can be out by all that run.
  const recent = sumSamples(sinceLastChange(samples, running + 2));
  return { samples, finished, ms: Math.max(SHORTEST_MS, recent.ms / Math.max(1, recent.count)) };
}

// Finding the last change, for both.

/** A change has to be this many standard deviations, and this share of the rate, to be taken for one. */
const SIGNIFICANT = 3;
const TOLERANCE = 0.05;

function sumSamples(samples: Sample[]): Sample {
  let [count, ms] = [0, 0];
  for (const sample of samples) {
    count += sample.count;
    ms += sample.ms;
  }
  return { count, ms };
}

/** The samples since the last change of rate. A count can be out by `slack` with no change behind it. */
function sinceLastChange(samples: Sample[], slack: number): Sample[] {
  const noise = { slack, dispersion: dispersionOf(samples) };
  let recent = samples;
  for (let cut; (cut = clearestChange(recent, noise)) > 0;) recent = recent.slice(cut);
  return recent;
}

/** The index of the first sample after the change, or 0 if there is none. */
function clearestChange(samples: Sample[], noise: { slack: number; dispersion: number }): number {
  const all = sumSamples(samples);
  const before = { count: 0, ms: 0 };
  let clearest = { index: 0, score: SIGNIFICANT };
  for (const [index, { count, ms }] of samples.entries()) {
    const share = before.ms / all.ms;
    const expected = all.count * share * (1 - share);
    const deviation = Math.abs(before.count - all.count * share) - TOLERANCE * expected - noise.slack;
    const score = deviation / Math.sqrt(noise.dispersion * expected);
    if (score > clearest.score) clearest = { index, score };
    before.count += count;
    before.ms += ms;
  }
  return clearest.index;
}

/** How much more the counts vary than independent events would. Only neighbours are compared, so a step adds little. */
function dispersionOf(samples: Sample[]): number {
  let [seen, expected] = [0, 0];
  for (const [index, later] of samples.entries()) {
    const earlier = samples[index - 1];
    if (!earlier) continue;
    seen += (later.count / later.ms - earlier.count / earlier.ms) ** 2 / (1 / later.ms + 1 / earlier.ms);
    expected += (earlier.count + later.count) / (earlier.ms + later.ms);
  }
  return expected > 0 ? Math.max(1, seen / expected) : 1;
}

// The estimates in words.

/** To two figures, or as a whole number. */
function roughly(amount: number): string {
  return amount >= 10 ? String(Math.round(amount)) : String(Number(amount.toPrecision(2)));
}

export function rateText(perMs: number): string {
  return perMs >= 0.0001 ? `${roughly(perMs * 1000)} messages/s` : `${roughly(perMs * 60_000)} messages/min`;
}

export function timeText(ms: number): string {
  if (ms < 995) return `${roughly(ms)} ms`;
  if (ms < 9950) return `${(ms / 1000).toFixed(1)} s`;
  return ms < 120_000 ? `${roughly(ms / 1000)} s` : `${roughly(ms / 60_000)} min`;
}
