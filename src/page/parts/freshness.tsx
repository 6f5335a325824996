import type { VNode } from 'preact';
import { formatClock } from '../format.ts';

/** Whether the figures are being kept up to date. `since` is set if they are not. */
export function Freshness({ since }: { since: number | string | undefined }): VNode {
  return (
    <span class={since ? 'freshness' : 'freshness is-live'}>
      {since ? `As of ${formatClock(since)}` : 'Live'}
    </span>
  );
}
