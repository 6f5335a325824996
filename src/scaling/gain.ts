// No gain, no growth. Where the handler waits on something that is saturated, more workers only make each
// message slower, and slower messages call for more workers. So growth that brought too little is put to
// the test: the size is halved for as long as throughput holds, and doubled now and then to see if it still does.
import { backoffMs } from '../common/time.ts';
import type { Interval } from './meter.ts';
import type { Observation } from './observation.ts';
import type { Policy } from './policy.ts';
import { hasStarted, runningIn, stayingIn } from './survey.ts';
import { rateText } from './wording.ts';

/** A size is judged once it has run this long, and finished this many messages, in all and for each slot. */
const ENOUGH = { ms: 4000, finished: 100, perSlot: 3 };
/** A size is suspect, and a ceiling worth having, if this share of it would do. */
const WORTH_SAVING = 0.75;
/** The share of its throughput that a halved size keeps, with room for chance. */
const KEPT = { all: 0.85, most: 0.67 };
/** Of the throughput that added workers should bring: less is no gain, and more is a full one. */
const GAIN = { none: 0.3, full: 0.6 };
/** Where growth was too quick to be measured, a backlog that stands this long has the size tested anyway. */
const UNMEASURED = { finished: 10, testAfterMs: 180_000 };
const REST_MS = { first: 20_000, longest: 90_000 };
const FORGET_AFTER_MS = 15_000;

/** Work done while messages waited. */
interface Stretch {
  ms: number;
  busyMs: number;
  finished: number;
}

/** A stretch at one size. */
interface Level extends Stretch {
  replicas: number;
}

export interface Ceiling {
  replicas: number;
  /** The larger size that brought too little. */
  excess: Level;
  step:
    | { kind: 'search'; early: Stretch }
    | { kind: 'rest'; until: number; rests: number }
    | { kind: 'probe'; from: Level; rests: number };
}

export interface Gain {
  backloggedAt: number;
  /** While workers were being added: all of it, and the beginning in which a slot was quickest. */
  growth: { all: Stretch; best: Stretch } | undefined;
  /** At the present size. */
  current: Level;
  ceiling: Ceiling | undefined;
}

interface Situation {
  policy: Policy;
  replicas: number;
  seen: Observation;
  interval: Interval;
  now: number;
}

const NOTHING: Stretch = { ms: 0, busyMs: 0, finished: 0 };

export const NO_GAIN_KNOWN: Gain = {
  backloggedAt: -Infinity,
  growth: undefined,
  current: { ...NOTHING, replicas: 0 },
  ceiling: undefined,
};

export function reviewGain(previous: Gain, situation: Situation): Gain {
  const { policy, replicas, seen, interval, now } = situation;
  if (seen.waiting === undefined) return { ...previous, backloggedAt: now };
  if (!interval.backlogged) return now - previous.backloggedAt > FORGET_AFTER_MS ? NO_GAIN_KNOWN : previous;
  const gain = { ...previous, backloggedAt: now };
  const restart = { ...gain, current: { ...NOTHING, replicas } };

  const staying = stayingIn(seen.readings);
  if (staying.filter((reading) => hasStarted(reading) || reading.worker.fault).length < replicas)
    return {
      ...gain,
      current: NO_GAIN_KNOWN.current,
      growth: gain.ceiling ? undefined : withGrowth(gain.growth, interval),
    };
  const isUnclear = seen.silentWorkers > 0 || seen.workersFailing || runningIn(staying) < seen.running;
  if (isUnclear || gain.current.replicas !== replicas || replicas > (gain.ceiling?.replicas ?? Infinity))
    return restart;

  const current = { ...add(gain.current, interval), replicas };
  const needed = Math.max(ENOUGH.finished, ENOUGH.perSlot * replicas * policy.concurrency);
  if (current.ms < ENOUGH.ms || current.finished < needed) return { ...gain, current };
  if (gain.ceiling) {
    const ceiling = nextCeiling(gain.ceiling, current, policy, now);
    return ceiling === gain.ceiling ? { ...gain, current } : { ...restart, ceiling };
  }
  const early = gain.growth?.best;
  const fewer = halve(replicas, policy);
  if (!early || fewer >= replicas || !isSuspect(early, current)) return { ...gain, current };
  const step = { kind: 'search', early } as const;
  return { ...restart, growth: undefined, ceiling: { replicas: fewer, excess: current, step } };
}

/** As the end of a sentence. */
export function describeCeiling({ excess, step }: Ceiling): string {
  const finding = `${excess.replicas} workers handled only ${rateText(throughput(excess))}`;
  if (step.kind === 'search') return `${finding}, so fewer are being tried`;
  if (step.kind === 'probe') return `more did not help before, so that is being tried again`;
  return `more would not help: ${finding}, so what the handler depends on seems saturated`;
}

function add(stretch: Stretch, { ms, busyMs, finished }: Stretch): Stretch {
  return { ms: stretch.ms + ms, busyMs: stretch.busyMs + busyMs, finished: stretch.finished + finished };
}

function withGrowth(growth: Gain['growth'], interval: Interval): Gain['growth'] {
  const { all: before = NOTHING, best = NOTHING } = growth ?? {};
  const all = interval.busyMs > 0 ? add(before, interval) : before;
  return { all, best: surePace(all) > surePace(best) ? all : best };
}

/** Messages for each millisecond of a slot, less two standard errors. */
function surePace({ finished, busyMs }: Stretch): number {
  return finished > 0 ? (finished / busyMs) * Math.exp(-2 / Math.sqrt(finished)) : 0;
}

function throughput({ finished, ms }: Stretch): number {
  return finished / ms;
}

function hadFewerAtWork(early: Stretch, later: Stretch): boolean {
  return early.busyMs / early.ms <= (WORTH_SAVING * later.busyMs) / later.ms;
}

/** Whether the pace of the first few workers suggests that fewer would do. */
function isSuspect(early: Stretch, current: Stretch): boolean {
  const hasSlowed = current.finished / current.busyMs <= WORTH_SAVING * surePace(early);
  const isUnmeasured = early.finished < UNMEASURED.finished && current.ms >= UNMEASURED.testAfterMs;
  return (hasSlowed && hadFewerAtWork(early, current)) || isUnmeasured;
}

/** Whether messages are about as quick again as they were with fewer workers. */
function hasRecovered(early: Stretch, current: Stretch): boolean {
  const earlyPace = early.finished / early.busyMs;
  return (
    hadFewerAtWork(early, current) &&
    current.finished / current.busyMs >= WORTH_SAVING * earlyPace &&
    earlyPace > 0
  );
}

function halve(replicas: number, { minReplicas }: Policy): number {
  return Math.max(minReplicas, Math.ceil(replicas / 2));
}

function nextCeiling(ceiling: Ceiling, level: Level, policy: Policy, now: number): Ceiling | undefined {
  const { excess, step } = ceiling;
  function rest(replicas: number, larger: Level, rests: number): Ceiling | undefined {
    if (replicas > WORTH_SAVING * Math.max(larger.replicas, excess.replicas)) return undefined;
    const until = now + backoffMs(rests, REST_MS.first, REST_MS.longest);
    return { replicas, excess: larger, step: { kind: 'rest', until, rests } };
  }
  switch (step.kind) {
    case 'search': {
      const kept = throughput(level) / throughput(excess);
      // Where both sizes have met the same limit, together they measure it better.
      const limit = kept < KEPT.all ? excess : { ...add(excess, level), replicas: excess.replicas };
      const fewer = halve(level.replicas, policy);
      if (kept < KEPT.most || fewer >= level.replicas || hasRecovered(step.early, level))
        return rest(Math.max(level.replicas, sizeToMatch(level, limit)), limit, 1);
      return { replicas: fewer, excess: limit, step };
    }
    case 'rest':
      if (now < step.until) return ceiling;
      return {
        replicas: 2 * ceiling.replicas,
        excess,
        step: { kind: 'probe', from: level, rests: step.rests },
      };
    case 'probe': {
      const { from } = step;
      // The load, the limits or the partitions kept the size from growing enough to tell.
      if (from.replicas > WORTH_SAVING * level.replicas) return undefined;
      const gain = (throughput(level) / throughput(from) - 1) / (level.replicas / from.replicas - 1);
      if (gain > GAIN.full) return undefined;
      return rest(gain < GAIN.none ? from.replicas : sizeToMatch(from, level), level, step.rests + 1);
    }
  }
}

/** The workers that would handle what the larger size did, at the pace of the smaller. */
function sizeToMatch(smaller: Level, larger: Level): number {
  return Math.ceil((smaller.replicas * throughput(larger)) / throughput(smaller) - 0.2);
}
