// Where the handler waits on something that is saturated, more workers only make each
// message slower, and slower messages call for more workers. So each size is measured while a backlog stands,
// and one that seems to bring too little is put to the test.
import { nextCap, startSearch, type ReplicaCap } from './ceiling.ts';
import type { Interval } from './meter.ts';
import type { Observation } from './observation.ts';
import type { Policy } from './policy.ts';
import {
  combine,
  busySlots,
  hadFewerBusySlots,
  MARKEDLY_LESS,
  NO_WORK,
  slotThroughput,
  leastSlotThroughput,
  type SizeSample,
  type ThroughputSample,
} from './stretch.ts';
import { hasStarted, runningIn, withoutDraining } from './survey.ts';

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
const LONGEST_SAMPLE_MS = 2 * BLIND_TEST.afterMs;
const FORGET_AFTER_MS = { withoutBacklog: 15_000, withoutMeasure: 180_000 };

export interface Saturation {
  backloggedAt: number;
  measuredAt: number;
  /** While workers were being added: all of it, and the beginning in which a slot was quickest. */
  growth: { all: ThroughputSample; best: ThroughputSample };
  /** At the present size. */
  current: SizeSample;
  /** How long the backlog has stood at that size. Unlike `current`, it outlasts an unclear reading. */
  backloggedForMs: number;
  cap: ReplicaCap | undefined;
  /** Whether a size has been tested on this backlog. */
  tested: boolean;
}

interface SaturationInputs {
  policy: Policy;
  replicas: number;
  seen: Observation;
  interval: Interval;
  now: number;
}

export const SATURATION_UNKNOWN: Saturation = {
  backloggedAt: -Infinity,
  measuredAt: -Infinity,
  growth: { all: NO_WORK, best: NO_WORK },
  current: { ...NO_WORK, replicas: 0 },
  backloggedForMs: 0,
  cap: undefined,
  tested: false,
};

export function detectSaturation(previous: Saturation, inputs: SaturationInputs): Saturation {
  const { policy, replicas, seen, interval, now } = inputs;
  if (seen.waiting === undefined) return { ...previous, backloggedAt: now, measuredAt: now };
  if (!interval.hasDeepBacklog)
    return now - previous.backloggedAt > FORGET_AFTER_MS.withoutBacklog ? SATURATION_UNKNOWN : previous;
  // A cap that cannot be checked would stand for ever.
  const isStale = now - previous.measuredAt > FORGET_AFTER_MS.withoutMeasure;
  const saturation = { ...previous, backloggedAt: now, cap: isStale ? undefined : previous.cap };

  const staying = withoutDraining(seen.readings);
  if (staying.filter((reading) => hasStarted(reading) || reading.worker.fault).length < replicas) {
    const growth = saturation.cap ? saturation.growth : withGrowth(saturation.growth, interval);
    return { ...saturation, growth, current: SATURATION_UNKNOWN.current };
  }
  const isUnclear = seen.silentWorkers > 0 || seen.workersFailing || runningIn(staying) < seen.running;
  const isNewSize = saturation.current.replicas !== replicas;
  const backloggedForMs = isNewSize ? 0 : saturation.backloggedForMs + interval.ms;
  if (isUnclear || isNewSize || replicas > (saturation.cap?.replicas ?? Infinity))
    return { ...saturation, backloggedForMs, current: { ...NO_WORK, replicas } };
  return evaluateSize(
    {
      ...saturation,
      backloggedForMs,
      measuredAt: now,
      current: { ...combine(saturation.current, interval), replicas },
    },
    policy,
    now,
  );
}

function evaluateSize(saturation: Saturation, policy: Policy, now: number): Saturation {
  const { current, growth } = saturation;
  const needed = Math.max(ENOUGH.finished, ENOUGH.perSlot * current.replicas * policy.concurrency);
  if (current.ms < ENOUGH.ms || current.finished < needed) return saturation;
  let cap = saturation.cap && nextCap(saturation.cap, current, policy, now);
  if (!saturation.cap && hasSlowed(saturation)) cap = startSearch(current, growth.best, policy);
  else if (!saturation.cap && isDueForTest(saturation, policy)) cap = startSearch(current, NO_WORK, policy);
  if (cap !== saturation.cap)
    return {
      ...saturation,
      cap,
      tested: true,
      growth: SATURATION_UNKNOWN.growth,
      current: SATURATION_UNKNOWN.current,
    };
  if (current.ms < LONGEST_SAMPLE_MS) return saturation;
  const halved = { ms: current.ms / 2, busyMs: current.busyMs / 2, finished: current.finished / 2 };
  return { ...saturation, current: { ...current, ...halved } };
}

function withGrowth({ all: before, best }: Saturation['growth'], interval: Interval): Saturation['growth'] {
  const all = interval.busyMs > 0 ? combine(before, interval) : before;
  return { all, best: leastSlotThroughput(all) > leastSlotThroughput(best) ? all : best };
}

function hasSlowed({ growth: { best: early }, current }: Saturation): boolean {
  return (
    hadFewerBusySlots(early, current) && slotThroughput(current) <= MARKEDLY_LESS * leastSlotThroughput(early)
  );
}

function isDueForTest({ current, backloggedForMs, tested }: Saturation, { concurrency }: Policy): boolean {
  if (tested) return false;
  if (busySlots(current) < UNUSED_BELOW * current.replicas * concurrency) return true;
  return backloggedForMs >= BLIND_TEST.afterMs && 1 / slotThroughput(current) <= BLIND_TEST.longestHandlingMs;
}
