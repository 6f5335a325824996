// When a row was published. A publisher's column can be of any type and zone, and `expireAfter` goes by it.
// So where a value can be read in several ways, the row is taken to be as young as it can be.
import { instantOf } from '../../common/time.ts';
import type { Row } from './database.ts';
import { cellText, name, sql, type Statement, type Value } from './statement.ts';
import type { Table } from './table.ts';

const HOUR_MS = 3_600_000;
/** Longer than the step of any daylight saving, so one side has the offset before a change, and one that after. */
const AROUND_HOURS = 2;
/** How far a publisher's clock may be ahead of the database's. */
const CLOCK_SLACK_MS = HOUR_MS / 4;
/** From midnight in UTC until that date has ended in every zone. */
const LONGEST_DATE_MS = 36 * HOUR_MS;

const ISO_TIME =
  /^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?/i;
const JULIAN_DAY = { at1970: 2_440_587.5, at2200: 2_524_593.5 };
/** March 1973. A smaller number is a year, or a date such as 20260131. */
const EARLIEST_SECONDS = 1e8;
/** The year 5138. A larger number is in microseconds or nanoseconds. */
const LATEST_MS = 1e14;

export type TimeRow = Row<'timestamp' | 'localBefore' | 'localAfter' | 'drover_first_at'>;

export function timeColumns({ layout, db: { dialect } }: Table): Statement {
  const column = layout.columns.timestamp === undefined ? sql`NULL` : name(layout.columns.timestamp);
  const local = (hours: number): Statement =>
    layout.mayBeLocalTime ? dialect.readLocalTime(column, hours, layout.types.timestamp) : sql`NULL`;
  return sql`${dialect.readTime(column, layout.types.timestamp)} AS ${name('timestamp')},
    ${local(-AROUND_HOURS)} AS localBefore, ${local(AROUND_HOURS)} AS localAfter, drover_first_at`;
}

/** Undefined if the row holds no time. It is the same at every attempt, as it goes by the first. */
export function publishedAt(row: TimeRow, now: number): number | undefined {
  const asUtc = timeOf(row.timestamp);
  if (asUtc === undefined || hasZone(row.timestamp)) return asUtc;
  const isDateAlone = !cellText(row.timestamp)?.includes(':');
  if (!isDateAlone && row.localBefore === null && row.localAfter === null) return asUtc;
  const existedAt = timeOf(row.drover_first_at) ?? now;
  if (isDateAlone) return Math.min(existedAt, asUtc + LONGEST_DATE_MS);
  const asLocal = (seconds: Value, hours: number): number[] =>
    Number(seconds) > 0 ? [Math.round(Number(seconds) * 1000) - hours * HOUR_MS] : [];
  const readings = [
    asUtc,
    ...asLocal(row.localBefore, -AROUND_HOURS),
    ...asLocal(row.localAfter, AROUND_HOURS),
  ];
  const possible = readings.filter((at) => at <= existedAt + CLOCK_SLACK_MS);
  return possible.length > 0 ? Math.max(...possible) : asUtc;
}

/** Whether the row, when it was first claimed, seemed to be as old as the difference between two zones. */
export function seemsInOtherZone(row: TimeRow): boolean {
  const claimedAt = timeOf(row.drover_first_at) ?? NaN;
  const ageMs = claimedAt - (publishedAt(row, claimedAt) ?? NaN) + 60_000;
  return (
    !hasZone(row.timestamp) && ageMs > HOUR_MS / 2 && ageMs < 26 * HOUR_MS && ageMs % (HOUR_MS / 2) < 300_000
  );
}

/** A date and time, in UTC unless it says otherwise, or a number. */
export function timeOf(value: Value): number | undefined {
  const text = cellText(value) ?? '';
  if (/^[\d.]+$/.test(text)) return fromNumber(Number(text));
  const [, date, time = '00:00', zone = 'Z'] = ISO_TIME.exec(text) ?? [];
  // Date.parse would find a date in almost any text.
  if (date === undefined)
    return /\d{4}.*(?:GMT|UTC|[+-]\d{4})/.test(text.slice(0, 100)) ? instantOf(Date.parse(text)) : undefined;
  const offset = /^[+-]/.test(zone) ? `${zone.slice(0, 3)}:${zone.slice(3).replace(':', '') || '00'}` : 'Z';
  const at = Date.parse(`${date}T${time}${offset}`);
  // The first day of 1970 stands for no time, as a zero date does.
  return at > 24 * HOUR_MS ? at : undefined;
}

function hasZone(value: Value): boolean {
  const match = ISO_TIME.exec(cellText(value) ?? '');
  return match === null || match[3] !== undefined;
}

function fromNumber(number: number): number | undefined {
  if (number > JULIAN_DAY.at1970 && number < JULIAN_DAY.at2200)
    return Math.round((number - JULIAN_DAY.at1970) * 24 * HOUR_MS);
  if (number < EARLIEST_SECONDS) return undefined;
  const inMs = [number, number / 1e3, number / 1e6].find((scaled) => scaled < LATEST_MS);
  const at = instantOf(inMs);
  return at && Math.round(at);
}
