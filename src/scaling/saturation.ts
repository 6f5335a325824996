// Where the handler waits on something that is saturated, more workers only make each message slower, and
// slower messages call for more workers. So each size is measured while a backlog stands. One that seems to
// bring too little is capped: halved for as long as throughput holds, and after that doubled now and then,
// to see whether the limit has lifted.
import type { StoredCeiling } from '../api/status.ts';
import { backoffMs } from '../common/time.ts';
import { rateText } from './estimating.ts';
import type { Interval } from './measuring.ts';
import { hasStarted, runningIn, withoutDraining } from './observation.ts';
import type { Policy } from './policy.ts';
import type { DecisionInputs } from './state.ts';

/** A size is evaluated once it has run this long, and finished this many messages, in all and for each slot. */
const ENOUGH = { ms: 4000, finished: 100, perSlot: 3 };
/**
 * A size is checked anyway, once: there may have been no growth to go by, or a cold start may have hidden the
 * slowdown. A small share of the workers stop, until a sequential test is sure. It takes a few hundred messages.
 */
const CHECK = { afterMs: 180_000, afterMessages: 2000, share: 1 / 6, sureAtLogOdds: 4 };
/** With so few slots in use though messages wait, the source does not share its messages out. */
const UNUSED_BELOW = 0.35;
/** Beyond this, older work counts for less, so that a limit that sets in late is noticed. */
const LONGEST_SAMPLE_MS = 2 * CHECK.afterMs;
const FORGET_AFTER_MS = { withoutBacklog: 15_000, withoutMeasure: 180_000 };
/** The share of its throughput that a halved size keeps, with room for chance. */
const KEPT = { all: 0.85, most: 0.67 };
/** Of the throughput that added workers should bring: less is no gain, and more is a full one. */
const GAIN = { none: 0.3, full: 0.6 };
const BACKOFF = { firstMs: 20_000, maxMs: 90_000 };
/** A difference in size or throughput is worth acting on where one is at most this share of the other. */
const MARKEDLY_LESS = 0.75;

export interface Saturation {
  backloggedAt: number;
  measuredAt: number;
  /** While workers were being added: all of it, and the beginning in which a slot was quickest. */
  growth: { all: ThroughputSample; best: ThroughputSample };
  /** At the present size. */
  current: SizeSample;
  cap: ReplicaCap | undefined;
  /** Whether fewer workers have been tried on this backlog. */
  hasTriedFewer: boolean;
}

/** The most workers that are worth having, and how far the search for that size has got. */
interface ReplicaCap {
  replicas: number;
  /** The larger size that brought too little. */
  tried: SizeSample;
  step:
    | { kind: 'check' }
    | { kind: 'search'; early: ThroughputSample }
    | { kind: 'wait'; until: number; waits: number }
    | { kind: 'probe'; from: SizeSample; waits: number };
}

/** Work done while messages waited. */
interface ThroughputSample {
  ms: number;
  busyMs: number;
  finished: number;
}

/** A sample at one size. */
interface SizeSample extends ThroughputSample {
  replicas: number;
}

const NO_WORK: ThroughputSample = { ms: 0, busyMs: 0, finished: 0 };
const UNMEASURED: SizeSample = { ...NO_WORK, replicas: 0 };
const NO_GROWTH: Saturation['growth'] = { all: NO_WORK, best: NO_WORK };

export const SATURATION_UNKNOWN: Saturation = {
  backloggedAt: -Infinity,
  measuredAt: -Infinity,
  growth: NO_GROWTH,
  current: UNMEASURED,
  cap: undefined,
  hasTriedFewer: false,
};

export function detectSaturation(inputs: DecisionInputs, interval: Interval): Saturation {
  const { policy, state, seen, now } = inputs;
  const { replicas, saturation: previous } = state;
  if (seen.waiting === undefined) return { ...previous, backloggedAt: now, measuredAt: now };
  if (!interval.hasDeepBacklog)
    return now - previous.backloggedAt > FORGET_AFTER_MS.withoutBacklog ? SATURATION_UNKNOWN : previous;
  // A cap that cannot be checked would stand for ever. Nor can one be checked below a minimum that has risen.
  const isBelowMinimum = policy.raisedBecause && (previous.cap?.replicas ?? Infinity) < policy.minReplicas;
  const isStale = isBelowMinimum || now - previous.measuredAt > FORGET_AFTER_MS.withoutMeasure;
  const saturation = { ...previous, backloggedAt: now, cap: isStale ? undefined : previous.cap };

  const staying = withoutDraining(seen.readings);
  if (staying.filter((reading) => hasStarted(reading) || reading.worker.fault).length < replicas) {
    const growth = saturation.cap ? saturation.growth : withGrowth(saturation.growth, interval);
    return { ...saturation, growth, current: UNMEASURED };
  }
  const isUnclear = seen.silentWorkers > 0 || seen.workersFailing || runningIn(staying) < seen.running;
  if (isUnclear || replicas > (saturation.cap?.replicas ?? Infinity)) return saturation;
  if (saturation.current.replicas !== replicas)
    return { ...saturation, measuredAt: now, current: { ...NO_WORK, replicas } };
  // After an unclear reading, the next also holds the work that it missed.
  if (previous.measuredAt < state.meter.at) return { ...saturation, measuredAt: now };
  const current = { ...combine(saturation.current, interval), replicas };
  return evaluateSize({ ...saturation, measuredAt: now, current }, policy, now);
}

function evaluateSize(saturation: Saturation, policy: Policy, now: number): Saturation {
  const { current } = saturation;
  const needed = Math.max(ENOUGH.finished, ENOUGH.perSlot * current.replicas * policy.concurrency);
  if (current.ms < ENOUGH.ms || current.finished < needed) return saturation;
  const cap = saturation.cap ? nextCap(saturation.cap, current, policy, now) : firstCap(saturation, policy);
  if (cap !== saturation.cap)
    return { ...saturation, cap, hasTriedFewer: true, growth: NO_GROWTH, current: UNMEASURED };
  if (current.ms < LONGEST_SAMPLE_MS || current.finished < 2 * CHECK.afterMessages) return saturation;
  const halved = { ms: current.ms / 2, busyMs: current.busyMs / 2, finished: current.finished / 2 };
  return { ...saturation, current: { ...current, ...halved } };
}

function withGrowth({ all: before, best }: Saturation['growth'], interval: Interval): Saturation['growth'] {
  const all = interval.busyMs > 0 ? combine(before, interval) : before;
  return { all, best: leastSlotThroughput(all) > leastSlotThroughput(best) ? all : best };
}

function hasSlowed({ growth: { best: early }, current }: Saturation): boolean {
  const isSlower = slotThroughput(current) <= MARKEDLY_LESS * leastSlotThroughput(early);
  return hadFewerBusySlots(early, current) && isSlower;
}

/** Undefined while nothing calls for trying fewer workers. */
function firstCap(saturation: Saturation, policy: Policy): ReplicaCap | undefined {
  const { current, growth, hasTriedFewer } = saturation;
  if (hasSlowed(saturation)) return startSearch(current, growth.best, policy);
  const search = hasTriedFewer ? undefined : startSearch(current, NO_WORK, policy);
  if (!search || busySlots(current) < UNUSED_BELOW * current.replicas * policy.concurrency) return search;
  const replicas = current.replicas - Math.ceil(current.replicas * CHECK.share);
  const isDue = current.ms >= CHECK.afterMs && current.finished >= CHECK.afterMessages;
  return isDue ? { replicas, tried: current, step: { kind: 'check' } } : undefined;
}

/** Above 0 if the stopped workers more likely added nothing, and below if they added their full share. */
function logOddsOfSaturation(fewer: SizeSample, more: SizeSample): number {
  const share = 1 - fewer.replicas / more.replicas;
  const lost = 1 - throughput(fewer) / throughput(more);
  return fewer.finished * share * (share / 2 - lost);
}

/** `early` is what fewer workers did before. Undefined if there can be no fewer. */
function startSearch(tried: SizeSample, early: ThroughputSample, policy: Policy): ReplicaCap | undefined {
  const replicas = Math.max(policy.minReplicas, Math.ceil(tried.replicas / 2));
  if (replicas > MARKEDLY_LESS * tried.replicas) return undefined;
  return { replicas, tried, step: { kind: 'search', early } };
}

/** What follows once a size has been measured: the same cap, another, or none. */
function nextCap(cap: ReplicaCap, measured: SizeSample, policy: Policy, now: number): ReplicaCap | undefined {
  const { tried, step } = cap;
  function wait(replicas: number, larger: SizeSample, waits: number): ReplicaCap | undefined {
    if (replicas > MARKEDLY_LESS * Math.max(larger.replicas, tried.replicas)) return undefined;
    const until = now + backoffMs(waits, BACKOFF);
    return { replicas, tried: larger, step: { kind: 'wait', until, waits } };
  }
  switch (step.kind) {
    case 'check': {
      const logOdds = logOddsOfSaturation(measured, tried);
      if (Math.abs(logOdds) < CHECK.sureAtLogOdds && measured.replicas < tried.replicas) return cap;
      return logOdds > 0 ? startSearch(tried, NO_WORK, policy) : undefined;
    }
    case 'search': {
      const kept = throughput(measured) / throughput(tried);
      // Where both sizes have met the same limit, together they measure it better.
      const limit = kept < KEPT.all ? tried : { ...combine(tried, measured), replicas: tried.replicas };
      const isQuickAgain =
        hadFewerBusySlots(step.early, measured) &&
        slotThroughput(measured) >= MARKEDLY_LESS * slotThroughput(step.early);
      const further = kept >= KEPT.most && !isQuickAgain && startSearch(measured, step.early, policy);
      if (further) return { ...further, tried: limit };
      return wait(Math.max(measured.replicas, sizeToMatch(measured, limit)), limit, 1);
    }
    case 'wait':
      if (now < step.until) return cap;
      return {
        replicas: 2 * cap.replicas,
        tried,
        step: { kind: 'probe', from: measured, waits: step.waits },
      };
    case 'probe': {
      const { from } = step;
      // The load, the limits or the partitions kept the size from growing enough to tell.
      if (from.replicas > MARKEDLY_LESS * measured.replicas) return undefined;
      const gain = (throughput(measured) / throughput(from) - 1) / (measured.replicas / from.replicas - 1);
      if (gain > GAIN.full) return undefined;
      return wait(gain < GAIN.none ? from.replicas : sizeToMatch(from, measured), measured, step.waits + 1);
    }
  }
}

/** As much as the next operator needs to keep the size. */
export function toStoredCeiling({ replicas: present, tried, step }: ReplicaCap): StoredCeiling {
  const replicas = step.kind === 'probe' ? step.from.replicas : present;
  const perSecond = Number((throughput(tried) * 1000).toPrecision(3));
  return { replicas, triedReplicas: tried.replicas, perSecond };
}

export function fromStoredCeiling(stored: StoredCeiling, now: number): ReplicaCap {
  return {
    replicas: stored.replicas,
    // After a search, only the size and the throughput of this are used.
    tried: { replicas: stored.triedReplicas, ms: 1000, finished: stored.perSecond, busyMs: 0 },
    step: { kind: 'wait', until: now + BACKOFF.firstMs, waits: 1 },
  };
}

/** As the end of a sentence. */
export function describeCap({ tried, step }: ReplicaCap): string {
  const [workers, rate] = [`${tried.replicas} workers`, rateText(throughput(tried))];
  if (step.kind === 'check' || step.kind === 'search')
    return `fewer are being tried, in case they match the ${rate} of ${workers}`;
  if (step.kind === 'probe') return 'more did not help before, so that is being tried again';
  return `more would not help: ${workers} handled only ${rate}, so what the handler depends on seems saturated`;
}

/** The workers that would handle what the larger size did, at the smaller's rate for each. A fifth of one is not added. */
function sizeToMatch(smaller: SizeSample, larger: SizeSample): number {
  return Math.ceil((smaller.replicas * throughput(larger)) / throughput(smaller) - 0.2);
}

function combine(sample: ThroughputSample, { ms, busyMs, finished }: ThroughputSample): ThroughputSample {
  return { ms: sample.ms + ms, busyMs: sample.busyMs + busyMs, finished: sample.finished + finished };
}

function throughput({ finished, ms }: ThroughputSample): number {
  return finished / ms;
}

/** The throughput of one slot. */
function slotThroughput({ finished, busyMs }: ThroughputSample): number {
  return finished > 0 ? finished / busyMs : 0;
}

/** That, less two standard errors. */
function leastSlotThroughput(sample: ThroughputSample): number {
  return slotThroughput(sample) * Math.exp(-2 / Math.sqrt(sample.finished));
}

function busySlots({ busyMs, ms }: ThroughputSample): number {
  return busyMs / ms;
}

function hadFewerBusySlots(early: ThroughputSample, later: ThroughputSample): boolean {
  return early.finished > 0 && busySlots(early) <= MARKEDLY_LESS * busySlots(later);
}
