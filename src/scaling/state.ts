// What one decision leaves for the next.
import type { StoredCeiling } from '../api/status.ts';
import { arrivalsIn, CAPACITY_UNKNOWN, capacityAfter, type Capacity } from './capacity.ts';
import {
  arrivalRateOf,
  handlingTimeAfter,
  storedHandlingTime,
  type ArrivalRate,
  type HandlingTime,
} from './estimating.ts';
import type { StaleCount } from './lagging-count.ts';
import { measure, newMeter, type Interval, type Meter } from './measuring.ts';
import { withoutDraining, type Observation } from './observation.ts';
import type { Policy } from './policy.ts';
import { detectSaturation, fromStoredCeiling, SATURATION_UNKNOWN, type Saturation } from './saturation.ts';
import { mayBeRunning, silenceAfter, type Silence } from './silence.ts';
import { INITIAL_STABILIZATION, type Peak, type Stabilization } from './stabilization.ts';
import type { Startup } from './startup.ts';
import { NO_STUCK_HISTORY, type StuckHistory } from './stuck.ts';

/** Time enough to read every worker, and for a rate to show. */
const INITIAL_HOLD_MS = 15_000;
/** A worker that takes longer may never be ready, and is no reason to keep the others. */
const LONGEST_START_MS = 60_000;
export const OUTCOMES_FADE_MS = 10_000;

export interface ScalingState {
  replicas: number;
  /** When the group last counted as busy. */
  busyAt: number;
  /** Since when it has had work without a break. */
  busySince: number | undefined;
  /** Since when most of its workers have not answered. */
  silentSince: number | undefined;
  /** Set while any does not. */
  silence: Silence | undefined;
  /** When running workers last had others added or taken away. */
  rebalancedAt: number;
  /** The sizes that the load has lately called for. */
  peaks: Peak[];
  stabilization: Stabilization;
  meter: Meter;
  arrivals: ArrivalRate;
  handling: HandlingTime;
  startup: Startup;
  /** The latest messages, each fading with time. */
  outcomes: { finished: number; failed: number };
  saturation: Saturation;
  stuckHistory: StuckHistory;
  /** These two are for a scale-only group. The second is when a worker that was asked for was last not ready. */
  capacity: Capacity;
  startingAt: number;
  /** Set where the source's count lags, and a worker has lately found no backlog. */
  stale?: StaleCount | undefined;
}

/** What each step of a decision goes by. */
export interface DecisionInputs {
  policy: Policy;
  state: ScalingState;
  seen: Observation;
  now: number;
}

/** What a supervisor finds when it takes up a group. */
export interface StoredScaling {
  replicas: number;
  handlingMs?: number | undefined;
  startupMs?: number | undefined;
  ceiling?: StoredCeiling | undefined;
}

/** A group that is taken up at some size keeps it until readings show that it can do with less. */
export function initialState(
  { replicas, handlingMs, startupMs, ceiling }: StoredScaling,
  now: number,
): ScalingState {
  return {
    replicas,
    busyAt: now,
    busySince: undefined,
    silentSince: undefined,
    silence: undefined,
    rebalancedAt: -Infinity,
    peaks: [{ replicas, at: now, holdMs: INITIAL_HOLD_MS }],
    stabilization: INITIAL_STABILIZATION,
    meter: newMeter(now),
    arrivals: arrivalRateOf([]),
    handling: storedHandlingTime(handlingMs),
    startup: { ms: startupMs, pending: [] },
    outcomes: { finished: 0, failed: 0 },
    saturation: ceiling
      ? { ...SATURATION_UNKNOWN, backloggedAt: now, measuredAt: now, cap: fromStoredCeiling(ceiling, now) }
      : SATURATION_UNKNOWN,
    stuckHistory: NO_STUCK_HISTORY,
    capacity: CAPACITY_UNKNOWN,
    startingAt: -Infinity,
  };
}

/** What was found out about the old source or limits may not hold for the new. */
export function afterEdit(state: ScalingState, isSameSource = true): ScalingState {
  const capacity = isSameSource ? state.capacity : CAPACITY_UNKNOWN;
  return {
    ...state,
    saturation: SATURATION_UNKNOWN,
    stabilization: INITIAL_STABILIZATION,
    stale: undefined,
    capacity,
  };
}

/** With no workers, and no work lately, a reading that finds none changes nothing but the time. */
export function isAtRest({ replicas, meter, outcomes, saturation }: ScalingState): boolean {
  const hasFaded = outcomes.finished + outcomes.failed < 1;
  const hasNoMessages = meter.waiting === 0 && meter.arrivals.length === 0;
  return replicas === 0 && hasNoMessages && hasFaded && saturation === SATURATION_UNKNOWN;
}

export function afterRest(state: ScalingState, now: number): ScalingState {
  return { ...state, meter: { ...state.meter, at: now, stalledSince: now } };
}

/** Takes in a reading: measures what happened since the last, and updates each estimate. */
export function observe(inputs: DecisionInputs): { state: ScalingState; interval: Interval } {
  const { state, seen, now } = inputs;
  const { meter, interval } = measure(inputs);
  const silence = silenceAfter(state.silence, seen.readings, now);
  const capacity = capacityAfter(inputs);
  // Quick messages come and go between two readings, and show only as finished.
  const isIdle = seen.waiting === 0 && !mayBeRunning(seen, silence) && capacity.finishedAt !== now;
  const staying = withoutDraining(seen.readings);
  const answers = staying.filter(({ worker, report }) => worker.ready && report).length;
  const { finished, failed } = state.outcomes;
  const fade = Math.exp(-interval.ms / OUTCOMES_FADE_MS);
  return {
    interval,
    state: {
      ...state,
      busyAt: isIdle ? Math.max(state.busyAt, now - (seen.idleForMs ?? Infinity)) : now,
      busySince: seen.waiting || seen.running ? (state.busySince ?? now) : undefined,
      silentSince: seen.silentWorkers > answers ? (state.silentSince ?? now) : undefined,
      silence,
      meter,
      capacity,
      startingAt: state.startup.pending.some(({ at }) => now - at < LONGEST_START_MS)
        ? now
        : state.startingAt,
      arrivals: seen.consumers ? arrivalsIn(capacity, now) : arrivalRateOf(meter.arrivals),
      handling: handlingTimeAfter(state.handling, interval, seen.running),
      outcomes: { finished: finished * fade + interval.finished, failed: failed * fade + interval.failed },
      saturation: seen.consumers ? SATURATION_UNKNOWN : detectSaturation(inputs, interval),
    },
  };
}
