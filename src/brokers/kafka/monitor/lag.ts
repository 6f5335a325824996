// How many records wait in a partition: those that its commit lists as pending, and those not yet read.
import { MIB } from '../../../common/bytes.ts';
import { sum } from '../../../common/numbers.ts';
import { pendingIn, countIn } from '../group/commit-metadata.ts';
import type { PartitionOffsets } from '../group/offsets.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import type { HostPort } from '../wire/config.ts';
import { Code, idOf, type Partition } from '../wire/protocol.ts';
import { batchesIn, fetchRequest } from '../wire/records.ts';

const MAX_FETCH_BYTES = MIB;
/** Compaction can remove records that have been counted. */
const RECOUNT_AFTER_MS = 60_000;

export interface PendingCounts {
  /** Records that a worker has read, and that neither run nor wait for their time. */
  ready: number;
  /** All that a worker has read and not finished. */
  open: number;
  held: number;
  /** Those that waited for their time when the commit was made. */
  asleep: number;
  /** No worker has read from here on. */
  unreadFrom: number;
}

/** The ranges are measured, not listed: a few bytes of them can stand for 200,000 records. */
export function countPending(offsets: PartitionOffsets, offset: number, now: number): PendingCounts {
  const { start, committed } = offsets;
  const metadata = committed?.metadata;
  const unreadFrom = Math.max(start, offset + (metadata?.span ?? 0));
  if (!metadata) return { ready: 0, open: 0, held: 0, asleep: 0, unreadFrom };
  const expired = Math.max(0, start - offset);
  const [open, held] = [countIn(metadata.open, expired), countIn(metadata.held, expired)];
  if (expired > 0) {
    const tried = pendingIn({ ...metadata, open: [], held: [] });
    const asleep = tried.filter((record) => record.offset >= start && record.wakeAt > now).length;
    return { ready: Math.max(0, open - held - asleep), open, held, asleep, unreadFrom };
  }
  // Only the earliest waking time is stored. One record is enough to get a worker, which then counts them all.
  const woken = Number((metadata.wakeAt ?? Infinity) <= now);
  const { asleep } = metadata;
  return { ready: Math.max(0, open - held - asleep) + woken, open, held, asleep, unreadFrom };
}

interface OffsetRange extends Partition {
  from: number;
  to: number;
}

type CountedRange = OffsetRange & { count: RangeCount };

interface RangeCount {
  from: number;
  upTo: number;
  records: number;
  startedAt: number;
}

/**
 * Counts the records between two offsets. Subtracting would count transaction markers, aborted records and
 * the gaps that compaction leaves, so it reads the batches' headers, a megabyte from each broker at a time.
 * What it has not reached is taken to be a record for each offset.
 */
export class LagCounter {
  private readonly cluster: KafkaCluster;
  private counts = new Map<string, RangeCount>();
  private refusedAt = -Infinity;

  constructor(cluster: KafkaCluster) {
    this.cluster = cluster;
  }

  /** The user may only describe a topic. Kafka logs each fetch that it refuses, so they are seldom tried. */
  get isRefused(): boolean {
    return performance.now() - this.refusedAt < RECOUNT_AFTER_MS;
  }

  /** By partition id. It reads nothing where a worker is moving the start, nor once it has found `enough`. */
  async count(ranges: OffsetRange[], enough: number): Promise<Map<string, number>> {
    const now = performance.now();
    const tracked = ranges.map((range) => {
      const { from, to } = range;
      const last = this.counts.get(idOf(range));
      const isValid = last?.from === from && last.upTo <= to && now - last.startedAt < RECOUNT_AFTER_MS;
      const count = isValid ? last : { from, upTo: from, records: 0, startedAt: now };
      return { ...range, count, hasMoved: last !== undefined && last.from !== from };
    });
    this.counts = new Map(tracked.map((range) => [idOf(range), range.count]));

    const hasEnough = sum(tracked.map(({ count }) => count.records)) >= enough;
    const unfinished = tracked.filter(({ hasMoved, count, to }) => !hasMoved && count.upTo < to);
    // Under a quota, whatever this reads is taken from the workers.
    const byLeader =
      hasEnough || this.isRefused || this.cluster.throttles.isActive('fetch')
        ? []
        : this.cluster.byLeader(unfinished);
    // If it fails, the estimate stands.
    await Promise.allSettled(byLeader.map(([leader, led]) => this.countMore(leader, led)));
    return new Map(tracked.map(({ count, ...range }) => [idOf(range), recordsUpTo(range.to, count)]));
  }

  /** From what has been counted so far. */
  estimate(range: OffsetRange): number {
    const last = this.counts.get(idOf(range));
    const isValid = last?.from === range.from && last.upTo <= range.to;
    return recordsUpTo(range.to, isValid ? last : { upTo: range.from, records: 0 });
  }

  private async countMore(leader: HostPort | undefined, ranges: CountedRange[]): Promise<void> {
    const maxBytes = MAX_FETCH_BYTES;
    const partitions = ranges.map((range) => ({ ...range, fetchOffset: range.count.upTo, maxBytes }));
    const request = fetchRequest(partitions, { maxBytes, maxWaitTime: 0 });
    // A batch that is too large costs the connection, so this has one of its own.
    const answers = await this.cluster.ask(leader, request, { kind: 'fetch' });
    for (const { count, ...range } of ranges) {
      const fetched = answers.get(idOf(range));
      if (fetched?.errorCode === Code.topicAccessRefused) this.refusedAt = performance.now();
      if (fetched?.errorCode !== Code.none) continue;
      for (const batch of batchesIn(fetched)) {
        if (batch.nextOffset > range.to || batch.nextOffset <= count.upTo || batch.count < 0) break;
        count.records += Math.min(batch.count, batch.nextOffset - count.upTo);
        count.upTo = batch.nextOffset;
      }
    }
  }
}

function recordsUpTo(offset: number, { records, upTo }: Pick<RangeCount, 'records' | 'upTo'>): number {
  return records + Math.max(0, offset - upTo);
}
