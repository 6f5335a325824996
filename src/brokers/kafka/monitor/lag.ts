import { MIB } from '../../../common/bytes.ts';
import { batchesIn, fetchRequest } from '../wire/batches.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import { Code, idOf, type Partition } from '../wire/protocol.ts';
import type { HostPort } from '../wire/config.ts';

const MAX_FETCH_BYTES = MIB;
/** Compaction can remove records that have been counted. */
const RECOUNT_AFTER_MS = 60_000;

export interface OffsetRange extends Partition {
  from: number;
  to: number;
}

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

  constructor(cluster: KafkaCluster) {
    this.cluster = cluster;
  }

  /** By partition id. It reads nothing where a worker is moving the start, nor once it has found `enough`. */
  async count(ranges: OffsetRange[], enough: number): Promise<Map<string, number>> {
    const now = performance.now();
    const tracked = ranges.map((range) => {
      const { from } = range;
      const last = this.counts.get(idOf(range));
      const hasSameStart = !last || last.from === from;
      const isReusable =
        last && hasSameStart && last.upTo <= range.to && now - last.startedAt < RECOUNT_AFTER_MS;
      return {
        ...range,
        hasSameStart,
        count: isReusable ? last : { from, upTo: from, records: 0, startedAt: now },
      };
    });
    this.counts = new Map(tracked.map((range) => [idOf(range), range.count]));

    const hasEnough = tracked.reduce((sum, { count }) => sum + count.records, 0) >= enough;
    const unfinished = hasEnough
      ? []
      : tracked.filter(({ hasSameStart, count, to }) => hasSameStart && count.upTo < to);
    // If it fails, the estimate stands.
    await Promise.allSettled(
      this.cluster.byLeader(unfinished).map(([leader, led]) => this.countMore(leader, led)),
    );
    return new Map(
      tracked.map(({ count, ...range }) => [idOf(range), count.records + Math.max(0, range.to - count.upTo)]),
    );
  }

  private async countMore(
    leader: HostPort | undefined,
    ranges: (OffsetRange & { count: RangeCount })[],
  ): Promise<void> {
    const partitions = ranges.map(({ topic, partition, count }) => ({
      topic,
      partition,
      fetchOffset: count.upTo,
      maxBytes: MAX_FETCH_BYTES,
    }));
    const request = fetchRequest(partitions, { maxBytes: MAX_FETCH_BYTES, maxWaitTime: 0 });
    // A batch that is too large costs the connection, so this has one of its own.
    const answers = await this.cluster.ask(leader, request, { kind: 'fetch' });
    for (const { count, ...range } of ranges) {
      const fetched = answers.get(idOf(range));
      if (fetched?.errorCode !== Code.none) continue;
      for (const batch of batchesIn(fetched)) {
        if (batch.nextOffset > range.to || batch.nextOffset <= count.upTo || batch.count < 0) break;
        count.records += Math.min(batch.count, batch.nextOffset - count.upTo);
        count.upTo = batch.nextOffset;
      }
    }
  }
}
