// How long a message takes up a slot.
import type { Interval } from './meter.ts';
import { sinceLastChange, sumSamples, type Sample } from './trend.ts';

const HISTORY_SAMPLES = 120;
/** What a time that was stored weighs against new messages. */
const STORED_TIME_WEIGHT = 5;
const SHORTEST_MS = 0.001;
/**
 * A message counts in part when it starts, and in full when it ends. Counted only at their ends,
 * messages would seem slow whenever workers have just been added.
 */
const SHARE_AT_START = 0.25;

export interface HandlingTime {
  /** Messages against busy slot time. Idle time adds none, so they outlast it. */
  samples: Sample[];
  finished: number;
  /** Undefined until a message has finished. */
  ms: number | undefined;
}

export function storedHandlingTime(ms: number | undefined): HandlingTime {
  if (!ms) return { samples: [], finished: 0, ms: undefined };
  const count = STORED_TIME_WEIGHT;
  return { samples: [{ count, ms: count * ms }], finished: count, ms };
}

export function handlingTimeAfter(handling: HandlingTime, interval: Interval, running: number): HandlingTime {
  const count = Math.max(0, SHARE_AT_START * interval.taken + (1 - SHARE_AT_START) * interval.finished);
  if (interval.busyMs <= 0 && count === 0) return handling;
  const latest = { count, ms: Math.max(SHORTEST_MS, interval.busyMs) };
  const last = handling.samples.at(-1);
  // Samples grow until they hold a message, or slow messages would leave a history of none.
  const samples =
    last && last.count < 1
      ? handling.samples.with(-1, sumSamples([last, latest]))
      : [...handling.samples.slice(1 - HISTORY_SAMPLES), latest];
  const finished = handling.finished + interval.finished;
  if (finished === 0) return { samples, finished, ms: undefined };
  // Messages that began together end together, so a count can be out by all that run.
  const recent = sumSamples(sinceLastChange(samples, running + 2));
  return { samples, finished, ms: Math.max(SHORTEST_MS, recent.ms / Math.max(1, recent.count)) };
}
