// No gain, no growth. Where the handler waits on something that is saturated, more workers only make each
// message slower, and slower messages call for more workers. So each size is measured while a backlog stands,
// and one that seems to bring too little is put to the test.
import { nextCeiling, startSearch, type Ceiling } from './ceiling.ts';
import type { Interval } from './meter.ts';
import type { Observation } from './observation.ts';
import type { Policy } from './policy.ts';
import {
  add,
  busySlots,
  hadFewerAtWork,
  MARKEDLY_LESS,
  NO_WORK,
  pace,
  surePace,
  type Level,
  type Stretch,
} from './stretch.ts';
import { hasStarted, runningIn, stayingIn } from './survey.ts';

/** A size is judged once it has run this long, and finished this many messages, in all and for each slot. */
const ENOUGH = { ms: 4000, finished: 100, perSlot: 3 };
/**
 * A size is tested anyway, once: there may have been no growth to go by, or a cold start may have hidden the
 * slowdown. That costs little only where messages are short.
 */
const BLIND_TEST = { afterMs: 180_000, longestHandlingMs: 10_000 };
/** With so few slots in use though messages wait, the source does not share its messages out. */
const UNUSED_BELOW = 0.35;
/** Beyond this, older work counts for less, so that a limit that sets in late is noticed. */
const LONGEST_LEVEL_MS = 2 * BLIND_TEST.afterMs;
const FORGET_AFTER_MS = { withoutBacklog: 15_000, withoutMeasure: 180_000 };

export interface Gain {
  backloggedAt: number;
  measuredAt: number;
  /** While workers were being added: all of it, and the beginning in which a slot was quickest. */
  growth: { all: Stretch; best: Stretch };
  /** At the present size. */
  current: Level;
  /** How long the backlog has stood at that size. Unlike `current`, it outlasts an unclear reading. */
  stoodMs: number;
  ceiling: Ceiling | undefined;
  /** Whether a size has been tested on this backlog. */
  tested: boolean;
}

interface Situation {
  policy: Policy;
  replicas: number;
  seen: Observation;
  interval: Interval;
  now: number;
}

export const NO_GAIN_KNOWN: Gain = {
  backloggedAt: -Infinity,
  measuredAt: -Infinity,
  growth: { all: NO_WORK, best: NO_WORK },
  current: { ...NO_WORK, replicas: 0 },
  stoodMs: 0,
  ceiling: undefined,
  tested: false,
};

export function reviewGain(previous: Gain, situation: Situation): Gain {
  const { policy, replicas, seen, interval, now } = situation;
  if (seen.waiting === undefined) return { ...previous, backloggedAt: now, measuredAt: now };
  if (!interval.isDeep)
    return now - previous.backloggedAt > FORGET_AFTER_MS.withoutBacklog ? NO_GAIN_KNOWN : previous;
  // A ceiling that cannot be checked would stand for ever.
  const isStale = now - previous.measuredAt > FORGET_AFTER_MS.withoutMeasure;
  const gain = { ...previous, backloggedAt: now, ceiling: isStale ? undefined : previous.ceiling };

  const staying = stayingIn(seen.readings);
  if (staying.filter((reading) => hasStarted(reading) || reading.worker.fault).length < replicas) {
    const growth = gain.ceiling ? gain.growth : withGrowth(gain.growth, interval);
    return { ...gain, growth, current: NO_GAIN_KNOWN.current };
  }
  const isUnclear = seen.silentWorkers > 0 || seen.workersFailing || runningIn(staying) < seen.running;
  const isNewSize = gain.current.replicas !== replicas;
  const stoodMs = isNewSize ? 0 : gain.stoodMs + interval.ms;
  if (isUnclear || isNewSize || replicas > (gain.ceiling?.replicas ?? Infinity))
    return { ...gain, stoodMs, current: { ...NO_WORK, replicas } };
  return judge(
    { ...gain, stoodMs, measuredAt: now, current: { ...add(gain.current, interval), replicas } },
    policy,
    now,
  );
}

function judge(gain: Gain, policy: Policy, now: number): Gain {
  const { current, growth } = gain;
  const needed = Math.max(ENOUGH.finished, ENOUGH.perSlot * current.replicas * policy.concurrency);
  if (current.ms < ENOUGH.ms || current.finished < needed) return gain;
  let ceiling = gain.ceiling && nextCeiling(gain.ceiling, current, policy, now);
  if (!gain.ceiling && hasSlowed(gain)) ceiling = startSearch(current, growth.best, policy);
  else if (!gain.ceiling && isDueForTest(gain, policy)) ceiling = startSearch(current, NO_WORK, policy);
  if (ceiling !== gain.ceiling)
    return { ...gain, ceiling, tested: true, growth: NO_GAIN_KNOWN.growth, current: NO_GAIN_KNOWN.current };
  if (current.ms < LONGEST_LEVEL_MS) return gain;
  const halved = { ms: current.ms / 2, busyMs: current.busyMs / 2, finished: current.finished / 2 };
  return { ...gain, current: { ...current, ...halved } };
}

function withGrowth({ all: before, best }: Gain['growth'], interval: Interval): Gain['growth'] {
  const all = interval.busyMs > 0 ? add(before, interval) : before;
  return { all, best: surePace(all) > surePace(best) ? all : best };
}

function hasSlowed({ growth: { best: early }, current }: Gain): boolean {
  return hadFewerAtWork(early, current) && pace(current) <= MARKEDLY_LESS * surePace(early);
}

function isDueForTest({ current, stoodMs, tested }: Gain, { concurrency }: Policy): boolean {
  if (tested) return false;
  if (busySlots(current) < UNUSED_BELOW * current.replicas * concurrency) return true;
  return stoodMs >= BLIND_TEST.afterMs && 1 / pace(current) <= BLIND_TEST.longestHandlingMs;
}
