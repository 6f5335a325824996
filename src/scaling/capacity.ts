// Estimates what one worker of a scale-only group can do, from nothing but the broker's counts.
import { countsBefore, rateOf, recentIn, withLatest, type Counts } from './broker-counts.ts';
import type { ArrivalRate } from './estimating.ts';
import type { Sample } from './measuring.ts';
import type { DecisionInputs } from './state.ts';

/** Older messages count for less: after so long at work, and after so long with no backlog to test a figure. */
const FADE_MS = { atWork: 10_000, untested: 900_000 };
/** How many messages a figure rests on. With more, an old one would be too sure ever to be tested again. */
const EVIDENCE = { least: 20, most: 400 };
/** A consumer with no prefetch limit holds its whole backlog. Beyond this many, slow messages are taken to wait. */
const USUAL_SLOTS = 10;
const REBALANCE_MS = 2000;
/** A worker can be ready this long before it takes messages. */
const CONNECTED_MS = 12_000;
const NO_SAMPLE: Sample = { count: 0, ms: 0 };

export interface Capacity {
  history: Counts[];
  /** The most messages that one worker holds, and whether that is known to be its limit. */
  slots: { most: number; isLimit: boolean };
  /** Finished messages against the time for which workers seemed busy. */
  lately: Sample;
  /** The same, under a backlog. Only that shows what a worker can do, since it may hold more or less than it runs. */
  flatOut: Sample;
  /** The count of finished messages rises in steps. This is the step under way. */
  step: { since: number; busyMs: number; hadBacklog: boolean };
  finishedAt: number;
  /** The messages that no worker has got to, and since when workers have had such a backlog. */
  backlog: number;
  backlogSince: number | undefined;
}

export const CAPACITY_UNKNOWN: Capacity = {
  history: [],
  slots: { most: 1, isLimit: false },
  lately: NO_SAMPLE,
  flatOut: NO_SAMPLE,
  step: { since: Infinity, busyMs: 0, hadBacklog: false },
  finishedAt: -Infinity,
  backlog: 0,
  backlogSince: undefined,
};

export function capacityAfter({ policy, state, seen, now }: DecisionInputs): Capacity {
  const { consumers, waiting } = seen;
  if (consumers?.finished === undefined || waiting === undefined) return state.capacity;
  const { held, workers, finished, isHeldCurrent, lagMs = 0 } = consumers;
  const latest = { at: now, workers, waiting, held, finished, arrived: finished + waiting + (held ?? 0) };
  const read = { ...state.capacity, history: withLatest(state.capacity.history, latest) };
  const backlog =
    held === undefined
      ? overdue(read, latest, lagMs)
      : waiting + prefetched(read, latest, policy.drainTimeMs);
  const next = {
    ...read,
    slots: slotsIn(read, latest, isHeldCurrent ? 0 : lagMs),
    backlog,
    backlogSince: backlog > 0 && workers > 0 ? (read.backlogSince ?? now) : undefined,
  };
  return withWorkDone(next, latest);
}

/** A total that rises in steps cannot tell a burst from a flow, so any of it may be one. */
export function arrivalsIn({ history }: Capacity, now: number): ArrivalRate {
  const perMs = Math.max(0, rateOf('arrived', history));
  return { perMs, trend: 0, seenForMs: now - (history[0]?.at ?? now), mayBeBurst: false, burstAt: now };
}

function withWorkDone(capacity: Capacity, latest: Counts): Capacity {
  const { history, backlog } = capacity;
  const { at: now, workers, held, finished } = latest;
  const last = history.at(-2) ?? latest;
  const busyMs = capacity.step.busyMs + busyWorkers(capacity, latest) * (now - last.at);
  const step = {
    since: busyMs === 0 ? now : Math.min(now, capacity.step.since),
    busyMs,
    hadBacklog: capacity.step.hadBacklog || (backlog > 0 && workers > 0),
  };
  if (finished === last.finished) return { ...capacity, step };

  const [done, stepMs] = [{ count: finished - last.finished, ms: busyMs }, now - step.since];
  // On Kafka only the last reading tells whether messages waited all through the step, and a new size stops the work.
  const wasResized = recentIn(history, stepMs + REBALANCE_MS).some(
    (counts) => ![0, workers].includes(counts.workers),
  );
  const wasFlatOut = held === undefined ? backlog > 0 && !wasResized : step.hadBacklog;
  const flatOut = wasFlatOut ? added(capacity.flatOut, done, stepMs) : untested(capacity.flatOut, stepMs);
  return {
    ...capacity,
    lately: added(capacity.lately, done, stepMs),
    flatOut: scaled(flatOut, Math.min(1, EVIDENCE.most / flatOut.count)),
    step: { since: now, busyMs: 0, hadBacklog: false },
    finishedAt: now,
  };
}

/** Where nothing is shown as held, a worker counts as busy while anything is left to do. */
function busyWorkers({ slots, backlog }: Capacity, { workers, waiting, held }: Counts): number {
  if (!held) return waiting > 0 ? workers : 0;
  return backlog > 0 && !slots.isLimit ? workers : held / slots.most;
}

function scaled({ count, ms }: Sample, share: number): Sample {
  return { count: count * share, ms: ms * share };
}

/** The work may have become lighter, so the figure grows less sure and more hopeful, until fewer workers are tried. */
function untested({ count, ms }: Sample, forMs: number): Sample {
  const share = Math.exp(-forMs / FADE_MS.untested);
  return { count: count * share, ms: ms * share * share };
}

function added(sample: Sample, step: Sample, stepMs: number): Sample {
  const kept = scaled(sample, Math.max(Math.exp(-stepMs / FADE_MS.atWork), 1 - step.count / EVIDENCE.least));
  return { count: kept.count + step.count, ms: kept.ms + step.ms };
}

/** Kafka's lag includes what runs, and what is finished and not yet committed. This is the part that cannot be. */
function overdue(
  { flatOut, history }: Capacity,
  { waiting, workers, finished }: Counts,
  lagMs: number,
): number {
  if (workers === 0) return waiting;
  const tooOld = (countsBefore(history, lagMs)?.arrived ?? finished) - finished;
  const tooMany = flatOut.ms > 0 ? waiting - (workers * lagMs * flatOut.count) / flatOut.ms : 0;
  return Math.max(0, Math.round(Math.min(waiting, Math.max(tooOld, tooMany))) - workers);
}

/** Of the messages that are held, those that seem to wait inside a worker, as far as more workers could help. */
function prefetched(
  { slots, history }: Capacity,
  { held = 0, workers }: Counts,
  drainTimeMs: number,
): number {
  if (slots.isLimit) return 0;
  const inHand = Math.max(workers * USUAL_SLOTS, (rateOf('finished', history) * drainTimeMs) / 2);
  const stillToCome = rateOf('arrived', history, drainTimeMs) * drainTimeMs;
  return Math.max(0, Math.round(Math.min(held - inHand, stillToCome)));
}

function slotsIn({ slots, history }: Capacity, { held, workers }: Counts, lagMs: number): Capacity['slots'] {
  if (!held || workers === 0) return slots;
  // What is shown as held may be from the time of any of these.
  const recent = recentIn(history, lagMs + 1);
  const isFull =
    recent.length > 1 && recent.every((counts) => counts.waiting > 0 && counts.workers === workers);
  const sinceResize = recentIn(history, lagMs + CONNECTED_MS);
  if (isFull && sinceResize.every((counts) => counts.workers === workers)) {
    // A consumer that fetches several at once holds its most only now and then.
    const mostHeld = Math.max(...sinceResize.map((counts) => counts.held ?? 0));
    return { most: Math.max(1, Math.round(mostHeld / workers)), isLimit: true };
  }
  // A worker that is going still holds messages, but no longer counts.
  const mostWorkers = Math.max(...(slots.isLimit ? history : recent).map((counts) => counts.workers));
  const each = slots.isLimit ? Math.round(held / mostWorkers) : Math.ceil(held / mostWorkers);
  return { most: Math.max(slots.most, each), isLimit: slots.isLimit || isFull };
}
