import { KIB, MIB } from '../../../common/bytes.ts';
import { sleep } from '../../../common/time.ts';
import { addressOf } from '../../kit/connection-secret.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import type { HostPort } from '../wire/config.ts';
import { lastEpochIn } from '../wire/epochs.ts';
import { topicError } from '../wire/errors.ts';
import { Code } from '../wire/protocol.ts';
import { fetchRequest, loadCodecsFor, type FetchedPartition } from '../wire/records.ts';
import type { OwnedPartition } from './owned-partition.ts';
import type { PartitionManager } from './partition-manager.ts';

const FETCH_BYTES = { min: 32 * KIB, max: 8 * MIB, growth: 1.25 };
/** What has been fetched but has no room in a window yet is kept, so its size is shared among the partitions. */
const PARTITION_BYTES = { shared: 16 * MIB, min: MIB / 8, max: MIB };
/** A partition that is left out of a fetch cannot be asked for until that returns, so it must return sooner. */
const WAIT_MS = { forAll: 1000, forSome: 100 };
const PAUSE_AFTER_FAULT_MS = 1000;

/** Keeps one fetch under way at each broker, for the partitions that have room. A full one holds up no other. */
export class Fetcher {
  private readonly cluster: KafkaCluster;
  private readonly manager: PartitionManager;
  private readonly onChange: () => void;
  private readonly busyBrokers = new Set<string>();
  private readonly fetchBytes = new Map<string, number>();
  private readonly busyPartitions = new Set<OwnedPartition>();
  private readonly lastFetchedAt = new WeakMap<OwnedPartition, number>();
  private readonly checkedEpochs = new WeakMap<OwnedPartition, number>();

  constructor(cluster: KafkaCluster, manager: PartitionManager, onChange: () => void) {
    this.cluster = cluster;
    this.manager = manager;
    this.onChange = onChange;
  }

  fetchMore(): void {
    const { partitions } = this.manager;
    const needsFetch = (partition: OwnedPartition): boolean =>
      partition.wantsRecords && !this.busyPartitions.has(partition);
    if (!partitions.some(needsFetch)) return;
    for (const [leader, led] of this.cluster.byLeader(partitions)) {
      const broker = leader ? addressOf(leader) : '';
      const wanting = led.filter(needsFetch);
      if (wanting.length === 0 || this.busyBrokers.has(broker)) continue;
      this.busyBrokers.add(broker);
      const maxWaitTime = wanting.length === led.length ? WAIT_MS.forAll : WAIT_MS.forSome;
      void this.fetch({ leader, broker }, wanting, maxWaitTime).then(() => {
        this.busyBrokers.delete(broker);
        this.onChange();
      });
    }
  }

  /** Does not fetch the partition for a while. */
  async backOff(partition: OwnedPartition, error: unknown): Promise<void> {
    this.busyPartitions.add(partition);
    this.manager.setFetchFault(partition, error);
    await sleep(PAUSE_AFTER_FAULT_MS);
    this.busyPartitions.delete(partition);
    this.onChange();
  }

  private async fetch(
    { leader, broker }: { leader: HostPort | undefined; broker: string },
    partitions: OwnedPartition[],
    maxWaitTime: number,
  ): Promise<void> {
    const { shared, min, max } = PARTITION_BYTES;
    const maxBytes = Math.floor(Math.min(max, Math.max(min, shared / this.manager.partitions.length)));
    // Only the first partition is sure to get a batch, so each has its turn at being first.
    const requested = partitions
      .toSorted((a, b) => (this.lastFetchedAt.get(a) ?? 0) - (this.lastFetchedAt.get(b) ?? 0))
      .map(({ topic, partition, position }) => ({ topic, partition, fetchOffset: position, maxBytes }));
    for (const partition of partitions) this.busyPartitions.add(partition);
    try {
      const limit = Math.min(this.fetchBytes.get(broker) ?? FETCH_BYTES.max, maxBytes * partitions.length);
      const request = fetchRequest(requested, { maxBytes: limit, maxWaitTime });
      const answers = await this.cluster.ask(leader, request, { kind: 'fetch' });
      const isThrottled = answers.size === 0 && this.cluster.throttles.isActive('fetch');
      if (isThrottled) this.shrink(broker, limit);
      else if (answers.values().some(({ bytes }) => bytes.length > 0)) this.grow(broker);
      for (const partition of partitions) {
        if (isThrottled) this.busyPartitions.delete(partition);
        else void this.receive(partition, answers.get(partition.id));
      }
    } catch (error) {
      for (const partition of partitions) void this.backOff(partition, error);
    }
  }

  /** Kafka sends nothing of an answer that would pass the quota, so only smaller ones can use all of that. */
  private shrink(broker: string, limit: number): void {
    if (this.cluster.throttles.isActive('request')) return;
    this.fetchBytes.set(broker, Math.max(FETCH_BYTES.min, Math.floor(limit / 2)));
  }

  private grow(broker: string): void {
    const { max, growth } = FETCH_BYTES;
    this.fetchBytes.set(broker, Math.min(max, Math.ceil((this.fetchBytes.get(broker) ?? max) * growth)));
  }

  private async receive(partition: OwnedPartition, fetched: FetchedPartition | undefined): Promise<void> {
    const code = fetched?.errorCode ?? Code.leaderNotAvailable;
    try {
      if (code === Code.offsetOutOfRange) await this.manager.resetPosition(partition);
      else if (code !== Code.none) throw topicError(code, partition.topic);
      else if (fetched) await this.checkEpoch(partition, fetched);
      if (fetched?.bytes.length) {
        await loadCodecsFor(fetched);
        partition.receive(fetched);
        this.lastFetchedAt.set(partition, performance.now());
      }
      this.busyPartitions.delete(partition);
      this.manager.setFetchFault(partition, undefined);
      this.onChange();
    } catch (error) {
      await this.backOff(partition, error);
    }
  }

  /** Another epoch, in the records or else in the metadata, shows that there has been an election. */
  private async checkEpoch(partition: OwnedPartition, { bytes }: FetchedPartition): Promise<void> {
    const epoch = lastEpochIn(bytes)?.[0] ?? this.cluster.leaderEpochOf(partition);
    if (epoch === undefined || epoch === partition.epoch?.[0] || epoch === this.checkedEpochs.get(partition))
      return;
    await this.manager.endIfTruncated(partition);
    this.checkedEpochs.set(partition, epoch);
  }
}
