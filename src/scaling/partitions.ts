import { count } from '../common/text.ts';
import type { Policy } from './policy.ts';
import type { Size } from './size.ts';
import type { ScalingState } from './state.ts';

/** Each change of size moves partitions, so a size is kept for longer than on a plain queue. */
export const REBALANCE_HOLD_MS = 30_000;
const GROWTH_PAUSE_MS = 10_000;

/** Adapts a size to a source whose partitions each serve one worker. */
export function fitToPartitions(
  policy: Policy,
  { replicas: current, rebalancedAt }: ScalingState,
  { total, busy, ...wanted }: Size & { total: number; busy: number },
  now: number,
): Size {
  if (wanted.replicas === 0) return wanted;
  const [least, most] = [Math.min(policy.minReplicas, total), Math.min(policy.maxReplicas, total)];
  const forBusy = Math.max(current, nextThatHelps(Math.max(1, busy), total));
  const replicas = Math.max(least, fewestEquallyFast(Math.min(wanted.replicas, forBusy, total), total));

  const pauseMs = replicas > current ? GROWTH_PAUSE_MS : Math.min(REBALANCE_HOLD_MS, policy.idleTimeoutMs);
  if (replicas !== current && now - rebalancedAt < pauseMs && current >= least && current <= most)
    return { replicas: current, because: `${wanted.because}, but the last rebalance was a moment ago` };
  if (replicas >= wanted.replicas) return { ...wanted, replicas };
  const limit =
    forBusy < Math.min(wanted.replicas, total)
      ? `only ${busy} of ${total} partitions have work`
      : `more would not help with ${count(total, 'partition')}`;
  return { replicas, because: `${wanted.because}, but ${limit}` };
}

/** The worker with the most partitions sets the pace, so five workers on twelve are no faster than four. */
function fewestEquallyFast(workers: number, total: number): number {
  return Math.ceil(total / Math.ceil(total / workers));
}

function nextThatHelps(workers: number, total: number): number {
  let size = workers;
  while (size < total && fewestEquallyFast(size, total) < workers) size++;
  return size;
}
