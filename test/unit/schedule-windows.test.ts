import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { nextTimes } from '../../src/api/cron.ts';
import { parseSpec } from '../../src/api/spec.ts';
import { policyOf } from '../../src/scaling/policy.ts';
import { underSchedule, type Outlook } from '../../src/scaling/schedule.ts';
import { leadMs } from '../../src/scaling/startup.ts';
import { describeWindow, nextWindows, openWindow } from '../../src/scaling/windows.ts';
import { range } from '../support/basics.ts';
import { sized } from '../support/size.ts';
import { GOOD_SPECS } from '../support/specs.ts';

const MINUTE = 60_000;
const BERLIN = 'Europe/Berlin';
const at = (text) => Date.parse(`${text}Z`);
const iso = (ms) => new Date(ms).toISOString().slice(0, 16);
const entryOf = (start, duration, timeZone = 'UTC') => ({ start, duration, timeZone, minReplicas: 5 });
const specWith = (...schedule) => parseSpec({ ...GOOD_SPECS[0].spec, scaling: { schedule } });

// 2027 begins on a Friday.
test.each([
  ['0 9 * * 1-5', '01-01T09:00 01-04T09:00 01-05T09:00'],
  ['0 9 ? FEB,mar Sat-Sun', '02-06T09:00 02-07T09:00 02-13T09:00'],
  ['0 9 * * 7', '01-03T09:00 01-10T09:00 01-17T09:00'],
  ['5/40 8-12/4 * * *', '01-01T08:05 01-01T08:45 01-01T12:05'],
  ['0 0 5 * mon', '01-04T00:00 01-05T00:00 01-11T00:00'],
  ['0 0 */2 * mon', '01-03T00:00 01-04T00:00 01-05T00:00'],
  ['0 0 */1 * mon', '01-04T00:00 01-11T00:00 01-18T00:00'],
  ['0 0 31 2 mon', '02-01T00:00 02-08T00:00 02-15T00:00'],
  [' 00  09 * * * ', '01-01T09:00 01-02T09:00 01-03T09:00'],
  ['@weekly', '01-03T00:00 01-10T00:00 01-17T00:00'],
  ['@monthly', '02-01T00:00 03-01T00:00 04-01T00:00'],
])('"%s" comes at %s', (start, times) => {
  const { schedule = [] } = specWith(entryOf(start, '1m')).scaling;
  const windows = nextWindows(schedule, at('2027-01-01T00:30'), 3);
  expect(windows.map((window) => iso(window.start).slice(5)).join(' ')).toBe(times);
});

// In Berlin, the clocks go from 2:00 to 3:00 on 28 March 2027, and from 3:00 to 2:00 on 31 October. Times are in UTC.
test.each([
  ['a start that is skipped', '30 2 * * *', '1h', BERLIN, '2027-03-28T01:00', '2027-03-28T02:00'],
  ['a start that is repeated', '30 2 * * *', '10m', BERLIN, '2027-10-31T00:30', '2027-10-31T00:40'],
  ['an end that is skipped', '0 1 * * *', '90m', BERLIN, '2027-03-28T00:00', '2027-03-28T01:00'],
  ['an end that is repeated', '0 1 * * *', '90m', BERLIN, '2027-10-30T23:00', '2027-10-31T00:30'],
  ['the short night', '0 22 * * *', '8h', BERLIN, '2027-03-27T21:00', '2027-03-28T04:00'],
  ['the long night', '0 22 * * *', '8h', BERLIN, '2027-10-30T20:00', '2027-10-31T05:00'],
  ['the long day', '@daily', '1d', BERLIN, '2027-10-30T22:00', '2027-10-31T23:00'],
  ['a skipped midnight', '@daily', '2h', 'America/Santiago', '2027-09-05T04:00', '2027-09-05T06:00'],
  ['a skipped half hour', '15 2 * * *', '1h', 'Australia/Lord_Howe', '2027-10-02T15:30', '2027-10-02T16:30'],
  ['a half-hour zone', '0 9 * * *', '8h', 'Asia/Kolkata', '2027-01-04T03:30', '2027-01-04T11:30'],
  ['two changes', '0 0 1 3 *', '275d', BERLIN, '2027-02-28T23:00', '2027-11-30T23:00'],
  ['a leap day', '0 0 29 2 *', '1d', 'UTC', '2028-02-29T00:00', '2028-03-01T00:00'],
])('a window with %s', (_, start, duration, timeZone, opens, closes) => {
  const entry = entryOf(start, duration, timeZone);
  const window = { entry, start: at(opens), end: at(closes) };
  const times = [window.start - 1, window.start, window.end - 1, window.end];
  const isThis = times.map((time) => openWindow(entry, time)?.start === window.start);
  expect([openWindow(entry, window.start), isThis]).toEqual([window, [false, true, true, false]]);
});

test('a repeated time of day comes once, and an hourly time comes in both hours', () => {
  const times = (start) => nextTimes(start, BERLIN, at('2027-10-31T00:00'), 2).map(iso);
  expect(times('30 2 * * *')).toEqual(['2027-10-31T00:30', '2027-11-01T01:30']);
  expect(times('30 * * * *')).toEqual(['2027-10-31T00:30', '2027-10-31T01:30']);
});

test('of windows that are longer than their period, the latest counts', () => {
  const window = openWindow(entryOf('* * * * *', '366d'), at('2027-01-04T09:00:30'));
  expect(describeWindow(window!)).toBe('from Mon 2027-01-04 09:00 until Wed 2028-01-05 09:00 (UTC)');
});

test('an expression that never fires has no window', () => {
  expect(nextWindows([entryOf('0 0 30 2 *', '366d')], at('2027-03-01T00:00'), 3)).toEqual([]);
});

test.each([
  [{ start: '0 0 30 2 *' }, 'start: never comes'],
  [{ start: '0 22-5 * * *' }, 'start: must have ranges that go upwards'],
  [{ start: '*/90 * * * *' }, 'no step that is larger than its field'],
  [{ start: '2027-01-04T09:00' }, 'start: must be a cron expression'],
  [{ timeZone: 'Europe/BERLIN' }, 'timeZone: must be UTC or a name from the tz database'],
])('%j is refused', (fields, message) => {
  expect(() => specWith({ ...entryOf('@daily', '1h'), ...fields })).toThrow(message);
});

/** Each minute of the six days around a time, with what the zone's clocks then show. */
function minutesAround(timeZone, middle) {
  const format = new Intl.DateTimeFormat('sv', { timeZone, dateStyle: 'short', timeStyle: 'short' });
  const times = range(6 * 1440).map((index) => at(middle) + (index - 3 * 1440) * MINUTE);
  return { timeZone, times, clocks: times.map((time) => at(format.format(time).replace(' ', 'T'))) };
}

const CHANGES = [
  [BERLIN, '2027-03-28T01:00'],
  [BERLIN, '2027-10-31T01:00'],
  ['America/St_Johns', '2027-11-07T04:30'],
  ['America/Santiago', '2027-04-04T03:00'],
  ['America/Santiago', '2027-09-05T04:00'],
  ['Australia/Lord_Howe', '2027-04-03T15:00'],
  ['Australia/Lord_Howe', '2027-10-02T15:30'],
  ['Antarctica/Troll', '2027-10-31T01:00'],
  ['Asia/Kathmandu', '2028-02-29T18:15'],
].map(([timeZone, middle]) => minutesAround(timeZone, middle));

/** A field's text, and which values it stands for. Half of the values are the likely ones. */
function field(min, max, likely) {
  const value = fc.oneof(fc.integer({ min, max }), fc.constantFrom(...likely));
  const pair = fc.tuple(value, value).map((both) => both.toSorted((a, b) => a - b));
  return fc.oneof(
    fc.constant({ text: '*', has: () => true }),
    value.map((only) => ({ text: `${only}`, has: (n) => n === only })),
    pair.map(([a, b]) => ({ text: `${a},${b}`, has: (n) => n === a || n === b })),
    pair.map(([a, b]) => ({ text: `${a}-${b}`, has: (n) => n >= a && n <= b })),
    fc.integer({ min: 2, max: 6 }).map((step) => ({ text: `*/${step}`, has: (n) => (n - min) % step === 0 })),
  );
}

const mostlyAny = (arbitrary) => fc.oneof(fc.constant({ text: '*', has: () => true }), arbitrary);
const FIELDS = fc.tuple(
  field(0, 59, [0, 15, 30, 45]),
  field(0, 23, [23, 0, 1, 2, 3]),
  mostlyAny(field(1, 31, [3, 4, 5, 28, 31])),
  mostlyAny(field(1, 12, [3, 4, 10])),
  mostlyAny(field(0, 6, [6, 0])),
);

/** Walks through the minutes as a person with a clock would, and gives those at which a window starts or is open. */
function byMinute([minute, hour, day, month, weekday]: any[], durationMinutes, { clocks }) {
  function matches(clock) {
    const date = new Date(clock);
    const days = [day.has(date.getUTCDate()), weekday.has(date.getUTCDay())];
    const isDay = day.text === '*' || weekday.text === '*' ? days.every(Boolean) : days.some(Boolean);
    const isTime = minute.has(date.getUTCMinutes()) && hour.has(date.getUTCHours());
    return isTime && isDay && month.has(date.getUTCMonth() + 1);
  }
  const isTimeOfDay = !`${minute.text}${hour.text}`.includes('*');
  let [reached, closing] = [clocks[0] - MINUTE, -Infinity];
  return clocks.map((clock) => {
    let starts = !isTimeOfDay && matches(clock);
    for (; isTimeOfDay && reached < clock; reached += MINUTE) starts ||= matches(reached + MINUTE);
    if (clock >= closing) closing = -Infinity;
    if (starts) closing = Math.max(closing, clock + durationMinutes * MINUTE);
    return { starts, isOpen: clock < closing };
  });
}

test('windows open and close as a walk by the minute finds, with or without a memory of the last reading', async () => {
  const startup = { ms: 1000, pending: [] };
  const lengths = fc.oneof(fc.integer({ min: 1, max: 150 }), fc.integer({ min: 1, max: 2000 }));
  const near = fc.oneof(fc.integer({ min: -150, max: 150 }), fc.integer({ min: -1500, max: 1500 }));
  const looks = fc.array(near, { minLength: 10, maxLength: 10 });
  const property = fc.property(
    FIELDS,
    lengths,
    fc.nat(CHANGES.length - 1),
    looks,
    (fields, length, which, offsets) => {
      const change = CHANGES[which]!;
      const { timeZone, times } = change;
      const entry = entryOf(fields.map(({ text }: any) => text).join(' '), `${length}m`, timeZone);
      const minutes = byMinute(fields, length, change);
      const policy = { ...policyOf(specWith()), schedule: [entry] };
      let outlooks: Outlook[] = [];
      for (const index of offsets.map((offset) => 3 * 1440 + offset).toSorted((a, b) => a - b)) {
        const now = times[index]!;
        const next = times.find((_, later) => later > index && minutes[later].starts);
        const [found = Infinity] = nextTimes(entry.start, timeZone, now, 1);
        expect(found > times.at(-1)! ? undefined : found).toBe(next);
        expect(openWindow(entry, now) !== undefined).toBe(minutes[index].isOpen);

        const ahead = underSchedule(policy, outlooks, startup, now + MINUTE - leadMs(startup, 5));
        outlooks = ahead.outlooks;
        expect(ahead.policy.minReplicas).toBe(minutes[index].isOpen || minutes[index + 1].starts ? 5 : 0);
      }
    },
  );
  await fc.assert(property, { numRuns: sized({ short: 150, full: 5000 }) });
});
