// Numbers and times, for people to read. Pure.
import { roughDuration } from '../common/text.ts';

const WHOLE = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const SMALL = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium', hourCycle: 'h23' });
const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'long', hourCycle: 'h23' });

/** 12,345 or 0.25. */
export function formatNumber(value: number): string {
  return (Math.abs(value) < 100 ? SMALL : WHOLE).format(value);
}

/** 1,200, 19.0 or 0.04: with one decimal where it can be, so that a column of rates lines up. */
export function formatRate(value: number): string {
  if (value === 0 || value >= 99.95) return formatNumber(value);
  return value < 0.1 ? formatNumber(Number(value.toPrecision(1))) : value.toFixed(1);
}

/** 12.3K. */
export function formatCompact(value: number): string {
  return COMPACT.format(value);
}

/** 1 letter, or 1,200 letters. */
export function formatCount(amount: number, noun: string): string {
  return `${formatNumber(amount)} ${noun}${amount === 1 ? '' : 's'}`;
}

/** 40ms, 1.5s or 12m. */
export function formatMs(ms: number): string {
  if (ms === 0) return '0s';
  if (ms < 999.5) return `${ms < 10 ? Number(ms.toPrecision(2)) : Math.round(ms)}ms`;
  return ms < 10_000 ? `${Math.round(ms / 100) / 10}s` : roughDuration(ms);
}

export function formatSeconds(seconds: number): string {
  return formatMs(seconds * 1000);
}

export function formatBytes(bytes: number): string {
  if (bytes < 1000) return formatCount(bytes, 'byte');
  return bytes < 1e6 ? `${formatNumber(bytes / 1000)} kB` : `${formatNumber(bytes / 1e6)} MB`;
}

/** 14:05:09, in the user's zone. */
export function formatClock(time: number | string): string {
  return CLOCK.format(new Date(time));
}

export function formatDate(time: number | string): string {
  return DATE.format(new Date(time));
}

/** FallingBehind is "Falling behind". */
export function formatReason(reason: string): string {
  return reason.replace(/(?<=[a-z])[A-Z](?=[a-z])/g, (first) => ` ${first.toLowerCase()}`);
}
