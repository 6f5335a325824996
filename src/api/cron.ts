// The times of a cron expression in a time zone. Pure.
import { Cron } from 'croner';

const NUMBER = {
  minute: '[0-5]?[0-9]',
  hour: '[01]?[0-9]|2[0-3]',
  day: '0?[1-9]|[12][0-9]|3[01]',
  month: '0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec',
  weekday: '0?[0-7]|sun|mon|tue|wed|thu|fri|sat',
};

function listOf(value: string): string {
  const item = `([*?]|(${value})(-(${value}))?)(/0?[1-9][0-9]?)?`;
  return `${item}(,${item})*`;
}

/**
 * What a Kubernetes CronJob takes, in lower case. It leaves out the library's extensions, such as seconds and L.
 * It means the same to JavaScript and to CEL.
 */
export const CRON = `^ *(@(yearly|annually|monthly|weekly|daily|midnight|hourly)|${Object.values(NUMBER).map(listOf).join(' +')}) *$`;

/** A pattern takes 80 KB, so none is kept. */
function cronOf(expression: string, timeZone: string): Cron {
  // To Kubernetes, these are a plain * too, which decides whether the two fields for days are joined by "or".
  const fields = expression.split(' ').map((field) => (/(^|,)[*?](\/0?1)?(,|$)/.test(field) ? '*' : field));
  return new Cron(fields.join(' '), {
    timezone: timeZone,
    mode: '5-part',
    sloppyRanges: true,
    fixedTimeRule: 'no-wildcard',
  });
}

/**
 * The first `count` times after `after`, in milliseconds since 1970. An expression that never fires has none.
 * A time of day that the clocks skip comes as they change, and one that they repeat comes the first time only.
 * With * or a step in the minute or the hour, it comes whenever the clocks show it. Throws on a bad expression or zone.
 */
export function nextTimes(expression: string, timeZone: string, after: number, count: number): number[] {
  return cronOf(expression, timeZone).nextRuns(count, new Date(after)).map(Number);
}

/** The times up to and at `at`, the latest first. */
export function* timesUpTo(expression: string, timeZone: string, at: number): Generator<number> {
  const cron = cronOf(expression, timeZone);
  // The library looks strictly before a whole second.
  let [time] = cron.previousRuns(1, new Date(Math.floor(at / 1000) * 1000 + 1000));
  for (; time; [time] = cron.previousRuns(1, time)) yield Number(time);
}
