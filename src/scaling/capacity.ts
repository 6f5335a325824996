// Estimates what one worker of a scale-only group can do, from nothing but the broker's counts.
import { ARRIVALS_KEPT_MS, type Arrivals, type Sample } from './measuring.ts';
import type { DecisionInputs } from './state.ts';

const HISTORY_MS = 30_000;
/** Older messages count for less: after so long at work, and after so long with no backlog to test a figure. */
const FADE_MS = { atWork: 20_000, untested: 300_000 };
/** With more, an old figure would be too sure ever to be tested again. */
const MOST_EVIDENCE = 400;
/** A consumer with no prefetch limit holds its whole backlog. Beyond this many, slow messages are taken to wait. */
const USUAL_SLOTS = 10;
const NO_SAMPLE: Sample = { count: 0, ms: 0 };

/** One reading, as far as it is remembered. */
interface Counts {
  at: number;
  workers: number;
  ready: number;
  arrived: number;
  finished: number;
}

export interface Capacity {
  history: Counts[];
  arrivals: Arrivals[];
  /** The most messages that one worker has held. It is a limit if others waited meanwhile. */
  slots: { most: number; isLimit: boolean };
  /** Finished messages against the slot time that they took. Where none is shown as held, a worker is one slot. */
  atWork: Sample;
  /** The same, under a backlog only. A consumer that prefetches holds each message for longer then. */
  flatOut: Sample;
  /** The count of finished messages rises in steps. This is the step under way. */
  step: { since: number; slotMs: number; finishedAt?: number };
  /** The messages that no worker has got to. */
  backlog: number;
  backlogSince: number | undefined;
}

export const CAPACITY_UNKNOWN: Capacity = {
  history: [],
  arrivals: [],
  slots: { most: 1, isLimit: false },
  atWork: NO_SAMPLE,
  flatOut: NO_SAMPLE,
  step: { since: Infinity, slotMs: 0 },
  backlog: 0,
  backlogSince: undefined,
};

export function capacityAfter(inputs: DecisionInputs): Capacity {
  const { state, seen, now } = inputs;
  const { capacity } = state;
  const { consumers, waiting: ready } = seen;
  if (!consumers?.totals || ready === undefined) return capacity;
  const { held, workers, totals, lagMs = 0 } = consumers;
  const latest = { at: now, workers, ready, ...totals };
  const last = capacity.history.at(-1);
  const isContinued = last && now - last.at < HISTORY_MS && totals.finished >= last.finished;
  const history = isContinued
    ? [...capacity.history.filter(({ at }) => now - at < HISTORY_MS), latest]
    : [latest];
  const backlog = backlogOf(history, inputs);
  const backlogSince = backlog > 0 && workers > 0 ? (capacity.backlogSince ?? now) : undefined;
  const next = { ...capacity, history, backlog, backlogSince };
  if (!isContinued) return { ...next, step: { since: now, slotMs: 0 } };

  const busySlots = held ?? (ready > 0 ? workers : 0);
  const isIdle = busySlots === 0 && capacity.step.slotMs === 0;
  const step = {
    since: isIdle ? now : capacity.step.since,
    slotMs: capacity.step.slotMs + busySlots * (now - last.at),
  };
  const count = totals.finished - last.finished;
  const wasFlatOut = (backlogSince ?? now) <= step.since - lagMs / 2;
  return {
    ...next,
    arrivals: arrivalsAfter(capacity.arrivals, history, lagMs),
    slots: slotsAfter(next, inputs),
    step,
    ...(count > 0 && afterStep(capacity, { count, ms: step.slotMs }, now - step.since, wasFlatOut)),
    ...(count > 0 && { step: { since: now, slotMs: 0, finishedAt: now } }),
  };
}

function afterStep(
  { atWork, flatOut }: Capacity,
  step: Sample,
  ms: number,
  wasFlatOut: boolean,
): Pick<Capacity, 'atWork' | 'flatOut'> {
  const faded = (sample: Sample, share: number): Sample => ({
    count: sample.count * share,
    ms: sample.ms * share,
  });
  const added = (sample: Sample): Sample => {
    // Slow messages are few, so each is remembered for as long as several of them take.
    const earlier = faded(sample, Math.max(Math.exp(-ms / FADE_MS.atWork), 1 - step.count / 20));
    return { count: earlier.count + step.count, ms: earlier.ms + step.ms };
  };
  const tested = wasFlatOut ? added(flatOut) : faded(flatOut, Math.exp(-ms / FADE_MS.untested));
  return { atWork: added(atWork), flatOut: faded(tested, Math.min(1, MOST_EVIDENCE / tested.count)) };
}

function backlogOf(
  history: Counts[],
  { policy, state: { capacity }, seen: { consumers, waiting = 0 }, now }: DecisionInputs,
): number {
  const { held, workers = 0, lagMs = 0, totals } = consumers ?? {};
  if (workers === 0 || !totals) return waiting;
  if (held !== undefined) {
    const [first] = history;
    const perMs = first && now > first.at ? (totals.finished - first.finished) / (now - first.at) : 0;
    const inHand = Math.max(workers * USUAL_SLOTS, (perMs * policy.drainTimeMs) / 2);
    return waiting + (capacity.slots.isLimit ? 0 : Math.max(0, Math.round(held - inHand)));
  }
  // The lag includes what is finished and not yet committed.
  const earlier = history.findLast(({ at }) => now - at >= lagMs);
  const overdue = earlier ? earlier.arrived - totals.finished : 0;
  const { count, ms } = capacity.flatOut;
  const beyondReach = count > 0 ? waiting - (workers * lagMs * count) / ms : 0;
  return Math.round(Math.min(waiting, Math.max(0, overdue, beyondReach)));
}

function slotsAfter(
  { slots, history }: Capacity,
  { seen: { consumers }, now }: DecisionInputs,
): Capacity['slots'] {
  const { held, lagMs = 0 } = consumers ?? {};
  const from = history.findLastIndex(({ at }) => now - at > lagMs);
  const covered = history.slice(Math.max(0, from));
  const sizes = covered.map(({ workers }) => workers);
  const most = Math.max(...sizes);
  if (!held || most === 0 || from < 0) return slots;
  const each = Math.max(1, Math.floor(held / most));
  const isFull = covered.every(({ ready }) => ready > 0);
  if (isFull && Math.min(...sizes) === most)
    return { most: Math.max(1, Math.round(held / most)), isLimit: true };
  if (slots.isLimit) return slots;
  return { most: Math.max(slots.most, Math.ceil(held / most), each), isLimit: false };
}

/** A sample for each step of the count, and one whenever a step is overdue. */
function arrivalsAfter(arrivals: Arrivals[], history: Counts[], lagMs: number): Arrivals[] {
  const [last, latest] = history.slice(-2);
  if (!last || !latest) return arrivals;
  const count = Math.max(0, latest.arrived - last.arrived);
  const ms = latest.at - (arrivals.at(-1)?.at ?? Math.min(last.at, latest.at - lagMs / 2));
  if (count === 0 && ms <= lagMs * 0.7) return arrivals;
  const recent = [...arrivals, { count, ms, at: latest.at }].filter(
    ({ at }) => latest.at - at < ARRIVALS_KEPT_MS,
  );
  return recent.some((sample) => sample.count > 0) ? recent : [];
}
