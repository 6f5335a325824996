import type { VNode } from 'preact';
import { roughDuration } from '../../common/text.ts';
import { formatDate, formatNumber } from '../format.ts';

interface Props {
  value: number | undefined;
  format?: (value: number) => string;
  /** The count stopped there. */
  isCapped?: boolean | undefined;
}

export function Unknown(): VNode {
  return (
    <span class="faint" title="Unknown">
      <span aria-hidden="true">–</span>
      <span class="visually-hidden">unknown</span>
    </span>
  );
}

/** A number. Zero is quiet, and unknown is never zero. */
export function Figure({ value, format = formatNumber, isCapped }: Props): VNode {
  if (value === undefined) return <Unknown />;
  return <span class={value === 0 ? 'faint' : undefined}>{format(value) + (isCapped ? '+' : '')}</span>;
}

/** "5m ago", with the date on hover. */
export function Ago({ time, now = Date.now() }: { time: string | number | undefined; now?: number }): VNode {
  const date = new Date(time ?? NaN);
  if (Number.isNaN(date.getTime())) return <Unknown />;
  return (
    <time dateTime={date.toISOString()} title={formatDate(date.getTime())}>
      {roughDuration(now - date.getTime())} ago
    </time>
  );
}
