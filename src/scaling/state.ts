// What one decision leaves for the next.
import type { StoredCeiling } from '../api/status.ts';
import { rateOf, type Rate } from './arrivals.ts';
import { resumeCeiling } from './ceiling.ts';
import { NO_GAIN_KNOWN, reviewGain, type Gain } from './gain.ts';
import { handlingAfter, rememberedHandling, type Handling } from './handling.ts';
import type { Peak } from './hold.ts';
import { measure, newMeter, type Interval, type Meter } from './meter.ts';
import type { Observation } from './observation.ts';
import { HASTY, type Patience } from './patience.ts';
import type { Policy } from './policy.ts';
import { NO_SUSPECTS, type Watch } from './stuck.ts';
import { stayingIn } from './survey.ts';

/** Time enough to read every worker, and for a rate to show. */
const TAKEN_UP_HOLD_MS = 15_000;
const OUTCOMES_FADE_MS = 10_000;

export interface ScalingState {
  replicas: number;
  /** When the group was last not known to be idle. */
  busyAt: number;
  /** Since when it has had work without a break. */
  busySince: number | undefined;
  /** Since when most of its workers have not answered. */
  unheardSince: number | undefined;
  /** When running workers last had others added or taken away. */
  rebalancedAt: number;
  /** The sizes that the load has lately called for. */
  peaks: Peak[];
  patience: Patience;
  meter: Meter;
  arrivals: Rate;
  handling: Handling;
  /** The latest messages, each fading with time. */
  outcomes: { finished: number; failed: number };
  gain: Gain;
  watch: Watch;
}

/** What a supervisor finds when it takes up a group. */
export interface Inheritance {
  replicas: number;
  handlingMs?: number | undefined;
  ceiling?: StoredCeiling | undefined;
}

/** A group that is taken up at some size keeps it until readings show that it can do with less. */
export function initialState({ replicas, handlingMs, ceiling }: Inheritance, now: number): ScalingState {
  return {
    replicas,
    busyAt: now,
    busySince: undefined,
    unheardSince: undefined,
    rebalancedAt: -Infinity,
    peaks: [{ replicas, at: now, holdMs: TAKEN_UP_HOLD_MS }],
    patience: HASTY,
    meter: newMeter(now),
    arrivals: rateOf([]),
    handling: rememberedHandling(handlingMs),
    outcomes: { finished: 0, failed: 0 },
    gain: ceiling
      ? { ...NO_GAIN_KNOWN, backloggedAt: now, measuredAt: now, ceiling: resumeCeiling(ceiling, now) }
      : NO_GAIN_KNOWN,
    watch: NO_SUSPECTS,
  };
}

/** What was found out about the old source or limits may not hold for the new. */
export function afterEdit(state: ScalingState): ScalingState {
  return { ...state, gain: NO_GAIN_KNOWN, patience: HASTY };
}

/** With no workers, and no work lately, a reading that finds none changes nothing but the time. */
export function isAtRest({ replicas, meter, outcomes, gain }: ScalingState): boolean {
  const hasFaded = outcomes.finished + outcomes.failed < 1;
  return (
    replicas === 0 && meter.waiting === 0 && meter.arrivals.length === 0 && hasFaded && gain === NO_GAIN_KNOWN
  );
}

export function afterRest(state: ScalingState, now: number): ScalingState {
  return { ...state, meter: { ...state.meter, at: now, stillSince: now } };
}

/** Takes in a reading. */
export function observe(
  policy: Policy,
  state: ScalingState,
  seen: Observation,
  now: number,
): { state: ScalingState; interval: Interval } {
  const { meter, interval } = measure(state.meter, seen, policy.concurrency, now);
  const knownIdle = seen.waiting === 0 && seen.running === 0 && seen.silentWorkers === 0;
  const answers = stayingIn(seen.readings).filter(({ worker, report }) => worker.ready && report).length;
  const fade = Math.exp(-interval.ms / OUTCOMES_FADE_MS);
  return {
    interval,
    state: {
      ...state,
      busyAt: knownIdle ? Math.max(state.busyAt, now - (seen.idleForMs ?? Infinity)) : now,
      busySince: seen.waiting || seen.running ? (state.busySince ?? now) : undefined,
      unheardSince: seen.silentWorkers > answers ? (state.unheardSince ?? now) : undefined,
      meter,
      arrivals: rateOf(meter.arrivals),
      handling: handlingAfter(state.handling, interval, seen.running),
      outcomes: {
        finished: state.outcomes.finished * fade + interval.finished,
        failed: state.outcomes.failed * fade + interval.failed,
      },
      gain: reviewGain(state.gain, { policy, replicas: state.replicas, seen, interval, now }),
    },
  };
}
