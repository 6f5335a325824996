// The slots that a scale-only group's load calls for, as far as the broker's counts tell.
import { lastingRiseOf, meanHeld, rateOf } from './broker-counts.ts';
import type { Sample } from './measuring.ts';
import type { OtherConsumers } from './observation.ts';
import { FIRST_MESSAGES } from './sizing.ts';
import type { DecisionInputs } from './state.ts';

/** Spare slots to keep, in standard deviations of the load. */
const HEADROOM = 0.6;
/** Fewer messages than this do not tell a worker's capacity well enough to shrink by it. */
const SURE_FROM = 10;
/** A backlog that has stood this long is no chance. */
const STANDING_MS = 3000;
const MEAN_OVER_MS = { least: 3000, most: 20_000 };
/** A mean that is further above the latest count is from a load that has passed: in standard deviations, and times. */
const PASSED = { held: 1.5, rate: 1.5 };
/** Workers that only just keep up would stay as far behind as they have prefetched. */
const SPARE_CAPACITY = 1.15;
/** Where held messages account for less of the workers' time than this, they say nothing of how busy those are. */
const LEAST_SHOWN = 0.5;

export interface InferredDemand {
  arrivalsPerMs: number;
  /** The time for which a message takes up a slot. Infinity while it is unknown, which comes to a slot for each. */
  handlingMs: number;
  /** The slots for what keeps coming, with room for chance. */
  steady: number;
  /** The slots for that and the backlog. */
  behind: number;
  /** The workers are at work, and nothing shows how much they have to spare. */
  isUnseen: boolean;
}

export function inferDemand(inputs: DecisionInputs, consumers: OtherConsumers): InferredDemand {
  const { state, now } = inputs;
  const { history } = state.capacity;
  const { held, lagMs = 0 } = consumers;
  const stepMs = Math.max(MEAN_OVER_MS.least, lagMs / 2);
  // Counts from before the last worker started are from a smaller load.
  const overMs = Math.min(MEAN_OVER_MS.most, Math.max(stepMs, now - state.startingAt));
  const latest = rateOf('arrived', history, Math.max(stepMs, lagMs));
  const perMs = Math.max(0, Math.min(rateOf('arrived', history, overMs), PASSED.rate * latest));
  return held === undefined
    ? demandByRate(inputs, consumers, perMs)
    : demandByHeld(inputs, consumers, perMs, meanHeld(history, overMs));
}

/** Where the broker shows what is held, that is the slots in use. */
function demandByHeld(
  inputs: DecisionInputs,
  consumers: OtherConsumers,
  perMs: number,
  mean: number,
): InferredDemand {
  const { policy, state, now } = inputs;
  const { history, backlog, backlogSince = now, slots, lately, flatOut } = state.capacity;
  const { workers, held = 0, lagMs = 0 } = consumers;
  const handlingMs = timeOf(lately, inputs, lagMs) * slots.most;
  // For short messages the mean tells what will be held, and for long ones what is held now.
  const turnover = 1 - Math.exp(-policy.drainTimeMs / handlingMs);
  const inUse = held * (1 - turnover) + Math.min(mean, held + PASSED.held * Math.sqrt(held + 1)) * turnover;
  // A consumer that prefetches, or acknowledges before it works, has slots to spare when it can do no more.
  const shown = Math.min(1, lately.ms / lately.count / leastTimeOf(flatOut));
  const byRate = Math.min(
    perMs * leastTimeOf(flatOut) * slots.most,
    shown > LEAST_SHOWN ? inUse / shown : Infinity,
  );

  const rise = lastingRiseOf('waiting', history);
  const isOverloaded = rise > 0 || now - backlogSince > STANDING_MS + lagMs / 2;
  // Until messages finish, a worker that is ready may not have connected yet.
  const full = Math.min(workers * slots.most, handlingMs === Infinity ? held : Infinity);
  const forRise = handlingMs === Infinity ? 0 : Math.min(backlog, rise * handlingMs * turnover);
  const forBacklog = backlog * Math.min(1, handlingMs / policy.drainTimeMs);
  return {
    arrivalsPerMs: perMs,
    handlingMs,
    steady: Math.max(byRate * SPARE_CAPACITY, inUse + HEADROOM * Math.sqrt(inUse * turnover)),
    behind: Math.max(inUse, isOverloaded ? full : 0) + forRise + forBacklog,
    isUnseen: perMs > 0 && mean === 0,
  };
}

/** On Kafka a worker is one slot, and only a backlog shows what it can do. */
function demandByRate(inputs: DecisionInputs, { lagMs = 0 }: OtherConsumers, perMs: number): InferredDemand {
  const { policy, state, seen } = inputs;
  const { history, backlog, lately, flatOut } = state.capacity;
  const { waiting: lag = 0 } = seen;
  const handlingMs = Math.min(timeOf(lately, inputs, lagMs), timeOf(flatOut, inputs, lagMs));
  const inUse = perMs * Math.min(handlingMs, leastTimeOf(flatOut));
  const wantedPerMs = Math.max(perMs, lastingRiseOf('arrived', history)) + backlog / policy.drainTimeMs;
  return {
    arrivalsPerMs: perMs,
    handlingMs,
    steady: inUse + HEADROOM * Math.sqrt(inUse),
    behind: handlingMs === Infinity ? lag : Math.min(lag, wantedPerMs * handlingMs),
    isUnseen: perMs > 0 && flatOut.count < SURE_FROM,
  };
}

/** A worker's time for each message. Whatever that was, it is unknown again if none finishes while others wait. */
function timeOf({ count, ms }: Sample, { policy, state, now }: DecisionInputs, lagMs: number): number {
  const { backlogSince = now, step } = state.capacity;
  const isStalled = now - Math.max(backlogSince, step.since) > lagMs + policy.drainTimeMs / 2;
  return count < FIRST_MESSAGES || isStalled ? Infinity : ms / count;
}

/** That time, less a standard error. It is 0 where nothing is known. */
function leastTimeOf({ count, ms }: Sample): number {
  return ms / (count + Math.sqrt(count) + 1);
}
