// What a partition's commit says of the work that is left. Pure.
import { pendingIn, sizeAfter, sizeOf, type CommitMetadata } from '../group/commit-metadata.ts';
import type { PartitionOffsets } from '../group/offsets.ts';

export interface PendingCounts {
  /** Records that a worker has read, and that neither run nor wait for their time. */
  ready: number;
  held: number;
  /** No worker has read from here on. */
  unreadFrom: number;
}

export function countPending(
  { start, committed }: PartitionOffsets,
  offset: number,
  now: number,
): PendingCounts {
  const metadata = committed?.metadata;
  if (!metadata) return { ready: 0, held: 0, unreadFrom: Math.max(start, offset) };
  const unreadFrom = Math.max(start, offset + metadata.span);
  if (offset < start) return { ...countRetained(metadata, start, now), unreadFrom };

  const held = sizeOf(metadata.held);
  // Only the earliest waking time is stored. One record is enough to get a worker, which then counts them all.
  const asleep = metadata.asleep - Number((metadata.wakeAt ?? Infinity) <= now);
  const open = Math.max(sizeOf(metadata.open), held + metadata.asleep);
  return { ready: open - held - asleep, held, unreadFrom };
}

/** The ranges are measured, not listed: a few bytes of them can stand for 200,000 records. */
function countRetained(
  metadata: CommitMetadata,
  start: number,
  now: number,
): Omit<PendingCounts, 'unreadFrom'> {
  const tried = pendingIn({ ...metadata, open: [], held: [] });
  const asleep = tried.filter((record) => record.offset >= start && record.wakeAt > now).length;
  const held = sizeAfter(metadata.held, start - metadata.offset);
  return { ready: Math.max(0, sizeAfter(metadata.open, start - metadata.offset) - held - asleep), held };
}
