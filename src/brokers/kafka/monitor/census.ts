import { MIB } from '../../../common/bytes.ts';
import { batchesIn, fetchRequest } from '../wire/batches.ts';
import type { Cluster } from '../wire/cluster.ts';
import { Code, idOf, type Partition } from '../wire/protocol.ts';
import type { Address } from '../wire/servers.ts';

const MAX_FETCH_BYTES = MIB;
/** Compaction can remove records that have been counted. */
const RECOUNT_AFTER_MS = 60_000;

export interface Stretch extends Partition {
  from: number;
  to: number;
}

interface Count {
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
export class Census {
  private readonly cluster: Cluster;
  private counts = new Map<string, Count>();

  constructor(cluster: Cluster) {
    this.cluster = cluster;
  }

  /** By partition id. It reads nothing where a worker is moving the start, nor once it has found `enough`. */
  async count(stretches: Stretch[], enough: number): Promise<Map<string, number>> {
    const now = performance.now();
    const surveyed = stretches.map((stretch) => {
      const { from } = stretch;
      const last = this.counts.get(idOf(stretch));
      const isStill = !last || last.from === from;
      const isGood = last && isStill && last.upTo <= stretch.to && now - last.startedAt < RECOUNT_AFTER_MS;
      return { ...stretch, isStill, count: isGood ? last : { from, upTo: from, records: 0, startedAt: now } };
    });
    this.counts = new Map(surveyed.map((stretch) => [idOf(stretch), stretch.count]));

    const hasEnough = surveyed.reduce((sum, { count }) => sum + count.records, 0) >= enough;
    const unfinished = hasEnough
      ? []
      : surveyed.filter(({ isStill, count, to }) => isStill && count.upTo < to);
    // If it fails, the estimate stands.
    await Promise.allSettled(
      this.cluster.byLeader(unfinished).map(([leader, led]) => this.readOn(leader, led)),
    );
    return new Map(
      surveyed.map(({ count, ...stretch }) => [
        idOf(stretch),
        count.records + Math.max(0, stretch.to - count.upTo),
      ]),
    );
  }

  private async readOn(
    leader: Address | undefined,
    stretches: (Stretch & { count: Count })[],
  ): Promise<void> {
    const partitions = stretches.map(({ topic, partition, count }) => ({
      topic,
      partition,
      fetchOffset: count.upTo,
      maxBytes: MAX_FETCH_BYTES,
    }));
    const question = fetchRequest(partitions, { maxBytes: MAX_FETCH_BYTES, maxWaitTime: 0 });
    // A batch that is too large costs the connection, so this has one of its own.
    const answers = await this.cluster.ask(leader, question, { lane: 'fetch' });
    for (const { count, ...stretch } of stretches) {
      const fetched = answers.get(idOf(stretch));
      if (fetched?.errorCode !== Code.none) continue;
      for (const batch of batchesIn(fetched)) {
        if (batch.nextOffset > stretch.to || batch.nextOffset <= count.upTo || batch.count < 0) break;
        count.records += Math.min(batch.count, batch.nextOffset - count.upTo);
        count.upTo = batch.nextOffset;
      }
    }
  }
}
