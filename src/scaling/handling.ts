// How long a message takes up a slot.
import type { Interval } from './meter.ts';
import { sinceLastChange, total, type Sample } from './trend.ts';

const HISTORY_SAMPLES = 120;
/** What a time that was stored weighs against new messages. */
const REMEMBERED_MESSAGES = 5;
const SHORTEST_MS = 0.001;
/**
 * A message counts in part when it starts, and in full when it ends. Counted only at their ends,
 * messages would seem slow whenever workers have just been added.
 */
const SHARE_AT_START = 0.25;

export interface Handling {
  /** Messages against busy slot time. Idle time adds none, so they outlast it. */
  samples: Sample[];
  finished: number;
  /** Undefined until a message has finished. */
  ms: number | undefined;
}

export function rememberedHandling(ms: number | undefined): Handling {
  if (!ms) return { samples: [], finished: 0, ms: undefined };
  const count = REMEMBERED_MESSAGES;
  return { samples: [{ count, ms: count * ms }], finished: count, ms };
}

export function handlingAfter(handling: Handling, interval: Interval, running: number): Handling {
  const count = Math.max(0, SHARE_AT_START * interval.taken + (1 - SHARE_AT_START) * interval.finished);
  if (interval.busyMs <= 0 && count === 0) return handling;
  const latest = { count, ms: Math.max(SHORTEST_MS, interval.busyMs) };
  const last = handling.samples.at(-1);
  // Samples grow until they hold a message, or slow messages would leave a history of none.
  const samples =
    last && last.count < 1
      ? handling.samples.with(-1, total([last, latest]))
      : [...handling.samples.slice(1 - HISTORY_SAMPLES), latest];
  const finished = handling.finished + interval.finished;
  if (finished === 0) return { samples, finished, ms: undefined };
  // Messages that began together end together, so a count can be out by all that run.
  const recent = total(sinceLastChange(samples, running + 2));
  return { samples, finished, ms: Math.max(SHORTEST_MS, recent.ms / Math.max(1, recent.count)) };
}
