// When the windows of a schedule open and close. Pure. Times are in milliseconds since 1970.
import { nextTimes, timesUpTo } from '../api/cron.ts';
import { DAY_MS, durationMs } from '../api/duration.ts';
import type { ScheduleEntry } from '../api/schedule.ts';

const MINUTE_MS = 60_000;
/** No zone's clocks go back by more. */
const LONGEST_CHANGE_MS = 120 * MINUTE_MS;

export interface Window {
  entry: ScheduleEntry;
  start: number;
  end: number;
}

/** A format takes long to make, and there are only some hundreds of zones. */
const formats = new Map<string, Intl.DateTimeFormat>();

function offsetMs(timeZone: string, at: number): number {
  const format =
    formats.get(timeZone) ?? new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' });
  formats.set(timeZone, format);
  const [, sign, hours = 0, minutes = 0] = /([-+])(\d\d):(\d\d)$/.exec(format.format(at)) ?? [];
  return (sign === '-' ? -MINUTE_MS : MINUTE_MS) * (60 * Number(hours) + Number(minutes));
}

/** What the zone's clocks show, as if that were a time in UTC. */
function clockAt(timeZone: string, at: number): number {
  return at + offsetMs(timeZone, at);
}

/** It closes as soon as the clocks show `duration` more than they did at its start. */
function windowFrom(entry: ScheduleEntry, start: number): Window {
  const { timeZone } = entry;
  const ms = durationMs(entry.duration);
  const closing = clockAt(timeZone, start) + ms;
  // This is the end, unless the clocks change within a day of it. Then it is early by at most that change.
  let end = closing - Math.max(...[-DAY_MS, DAY_MS].map((aside) => offsetMs(timeZone, start + ms + aside)));
  while (end <= start || clockAt(timeZone, end) < closing) end += MINUTE_MS;
  return { entry, start, end };
}

/** The latest window that starts by `horizon` and has not closed by `now`. */
export function openWindow(entry: ScheduleEntry, now: number, horizon = now): Window | undefined {
  const earliest = now - durationMs(entry.duration) - LONGEST_CHANGE_MS;
  // Where the clocks go back, a window can outlast a later one.
  for (const start of timesUpTo(entry.start, entry.timeZone, horizon)) {
    if (start < earliest) break;
    const window = windowFrom(entry, start);
    if (window.end > now) return window;
  }
  return undefined;
}

/** The first `count` windows of a schedule, beginning with those that are open. */
export function nextWindows(schedule: ScheduleEntry[], now: number, count: number): Window[] {
  const ofEach = (entry: ScheduleEntry): (Window | undefined)[] => [
    openWindow(entry, now),
    ...nextTimes(entry.start, entry.timeZone, now, count).map((start) => windowFrom(entry, start)),
  ];
  const windows = schedule.flatMap(ofEach).filter((window) => window !== undefined);
  return windows.toSorted((a, b) => a.start - b.start).slice(0, count);
}

/** Such as "from Mon 2027-01-04 09:00 until 11:00 (Europe/Berlin)". */
export function describeWindow({ entry: { timeZone }, start, end }: Window): string {
  const [from, until] = [readClock(timeZone, start), readClock(timeZone, end)];
  const lastDay = until.day === from.day ? '' : `${until.day} `;
  return `from ${from.day} ${from.time} until ${lastDay}${until.time} (${timeZone})`;
}

function readClock(timeZone: string, at: number): { day: string; time: string } {
  const clock = new Date(clockAt(timeZone, at));
  const iso = clock.toISOString();
  return { day: `${clock.toUTCString().slice(0, 3)} ${iso.slice(0, 10)}`, time: iso.slice(11, 16) };
}
