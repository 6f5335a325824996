import { MIB } from '../../../common/bytes.ts';
import { sleep } from '../../../common/time.ts';
import { addressOf } from '../../connection-secret.ts';
import { fetchRequest, type Fetched } from '../wire/batches.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import { topicError } from '../wire/errors.ts';
import { Code } from '../wire/protocol.ts';
import type { HostPort } from '../wire/config.ts';
import type { OwnedPartition } from './owned-partition.ts';

const MAX_FETCH_BYTES = 8 * MIB;
/** What has been fetched but has no room in a window yet is kept, so its size is shared among the partitions. */
const PARTITION_BYTES = { shared: 16 * MIB, least: MIB / 8, most: MIB };
/** A partition that is left out of a fetch cannot be asked for until that returns, so it must return sooner. */
const WAIT_MS = { forAll: 1000, forSome: 100 };
const PAUSE_AFTER_FAULT_MS = 1000;

export interface FetcherOptions {
  cluster: KafkaCluster;
  partitions(): OwnedPartition[];
  onChange(): void;
  /** The log no longer has the partition's position. */
  onOutOfRange(partition: OwnedPartition): Promise<void>;
  /** Called with undefined once all is well again. */
  onFault(partition: OwnedPartition, error: unknown): void;
}

/** Keeps one fetch under way at each broker, for the partitions that have room. A full one holds up no other. */
export class Fetcher {
  private readonly options: FetcherOptions;
  private readonly busyBrokers = new Set<string>();
  private readonly busyPartitions = new Set<OwnedPartition>();
  private readonly lastFetchedAt = new WeakMap<OwnedPartition, number>();

  constructor(options: FetcherOptions) {
    this.options = options;
  }

  fetchMore(): void {
    const partitions = this.options.partitions();
    const needsFetch = (partition: OwnedPartition): boolean =>
      partition.wantsRecords && !this.busyPartitions.has(partition);
    if (!partitions.some(needsFetch)) return;
    for (const [leader, led] of this.options.cluster.byLeader(partitions)) {
      const broker = leader ? addressOf(leader) : '';
      const wanting = led.filter(needsFetch);
      if (wanting.length === 0 || this.busyBrokers.has(broker)) continue;
      this.busyBrokers.add(broker);
      void this.fetch(leader, wanting, wanting.length === led.length ? WAIT_MS.forAll : WAIT_MS.forSome).then(
        () => {
          this.busyBrokers.delete(broker);
          this.options.onChange();
        },
      );
    }
  }

  /** Does not fetch the partition for a while. */
  async backOff(partition: OwnedPartition, error: unknown): Promise<void> {
    this.busyPartitions.add(partition);
    this.options.onFault(partition, error);
    await sleep(PAUSE_AFTER_FAULT_MS);
    this.busyPartitions.delete(partition);
    this.options.onChange();
  }

  private async fetch(
    leader: HostPort | undefined,
    partitions: OwnedPartition[],
    maxWaitTime: number,
  ): Promise<void> {
    const { shared, least, most } = PARTITION_BYTES;
    const maxBytes = Math.floor(Math.min(most, Math.max(least, shared / this.options.partitions().length)));
    // Only the first partition is sure to get a batch, so each has its turn at being first.
    const requested = partitions
      .toSorted((a, b) => (this.lastFetchedAt.get(a) ?? 0) - (this.lastFetchedAt.get(b) ?? 0))
      .map(({ topic, partition, position }) => ({ topic, partition, fetchOffset: position, maxBytes }));
    for (const partition of partitions) this.busyPartitions.add(partition);
    try {
      const request = fetchRequest(requested, { maxBytes: MAX_FETCH_BYTES, maxWaitTime });
      const answers = await this.options.cluster.ask(leader, request, { kind: 'fetch' });
      for (const partition of partitions) void this.receive(partition, answers.get(partition.id));
    } catch (error) {
      for (const partition of partitions) void this.backOff(partition, error);
    }
  }

  private async receive(partition: OwnedPartition, fetched: Fetched | undefined): Promise<void> {
    const code = fetched?.errorCode ?? Code.leaderNotAvailable;
    try {
      if (code === Code.offsetOutOfRange) await this.options.onOutOfRange(partition);
      else if (code !== Code.none) throw topicError(code, partition.topic);
      if (fetched?.bytes.length) {
        partition.receive(fetched);
        this.lastFetchedAt.set(partition, performance.now());
      }
      this.busyPartitions.delete(partition);
      this.options.onFault(partition, undefined);
      this.options.onChange();
    } catch (error) {
      await this.backOff(partition, error);
    }
  }
}
