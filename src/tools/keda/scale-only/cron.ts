// From KEDA's cron trigger, which has a start and an end, to a window of scaling.schedule. Pure.
import { nextTimes } from '../../../api/cron.ts';
import { DAY_MS } from '../../../api/duration.ts';
import { scheduleSchema } from '../../../api/schedule.ts';

/** Any time would do. A fixed one gives the same answer on every day. */
const SINCE = Date.UTC(2024, 0, 1);
/** More than a year of daily windows. */
const SAMPLES = 400;

/** Gives the window, or why there is none. */
export function windowOf(
  { start = '', end = '', timezone, desiredReplicas }: Record<string, string>,
  maxReplicas: number,
): object | string {
  const window = {
    start: start.trim(),
    duration: '1m',
    timeZone: timezone || 'UTC',
    minReplicas: Math.min(Number(desiredReplicas), maxReplicas),
  };
  const [fault] = scheduleSchema.safeParse([window]).error?.issues ?? [];
  if (fault?.path[1] === 'minReplicas') return 'its desiredReplicas must be a whole number above 0';
  if (fault) return `its ${String(fault.path[1]).toLowerCase()} ${fault.message}`;
  const [endFault] = scheduleSchema.safeParse([{ ...window, start: end }]).error?.issues ?? [];
  if (endFault) return `its end ${endFault.message}`;
  const minutes = minutesBetween(start.trim(), end.trim());
  if (minutes === undefined)
    return `the time from "${start}" to "${end}" is not always the same. Write its windows under scaling.schedule, one for each duration`;
  const [hours, rest] = [Math.floor(minutes / 60), minutes % 60];
  return { ...window, duration: `${hours > 0 ? `${hours}h` : ''}${rest > 0 ? `${rest}m` : ''}` };
}

/**
 * KEDA's window is open whenever the next of the two times is an end, so they must take turns.
 * A duration goes by the zone's clocks, and so is the same in UTC, whose clocks never change.
 */
function minutesBetween(start: string, end: string): number | undefined {
  const starts = nextTimes(start, 'UTC', SINCE, SAMPLES);
  const [first = 0, last = 0] = [starts[0], starts.at(-1)];
  const ends = nextTimes(end, 'UTC', first, SAMPLES);
  const length = (ends[0] ?? 0) - first;
  const isConstant = starts
    .slice(0, ends.length)
    .every((time, index) => ends[index] === time + length && time + length < (starts[index + 1] ?? Infinity));
  // Where there are many windows a day, the samples do not reach every day of the year.
  const daysOf = (expression: string): string =>
    expression.split(/ +/).slice(2, 4).join(' ').replaceAll('?', '*');
  const coversYear = last - first > 366 * DAY_MS || daysOf(start) === daysOf(end);
  return isConstant && coversYear ? length / 60_000 : undefined;
}
