import type { Link } from '../../../common/linked-list.ts';
import type { Delivery, Envelope, DeadLetterInfo, AttemptCounts } from '../../contract.ts';
import { withStackIfItFits } from '../../kit/header-room.ts';
import { deadLetterOf, decodeMessage, type DecodedRecord } from './message.ts';
import type { OwnedPartition } from './owned-partition.ts';
import type { KafkaPublisher } from './publisher.ts';
import type { WindowEntry } from './window.ts';

/** A declined record is not offered again for this long. By then its partition has usually moved. */
const DECLINED_MS = 1000;

export interface DeliveryOwner {
  publisher: KafkaPublisher;
  holds(delivery: KafkaDelivery): boolean;
  finish(delivery: KafkaDelivery): void;
  putBack(delivery: KafkaDelivery, counts: AttemptCounts | undefined, wakeAt: number): void;
  decline(delivery: KafkaDelivery): void;
  commit(partition: OwnedPartition): Promise<void>;
  onRetryRefused(error: unknown): void;
}

export class KafkaDelivery implements Delivery {
  readonly message: Envelope;
  readonly counts: AttemptCounts;
  readonly isCrashRedelivery: boolean;
  readonly followsInRun: boolean;
  readonly partition: OwnedPartition;
  readonly entry: WindowEntry;
  /** It has a slot, but waits for a commit before the listener is given it. */
  isReserved = false;
  /** Its place among the consumer's deliveries, while it has a slot. */
  link: Link<KafkaDelivery> | undefined;
  private readonly decoded: DecodedRecord;
  private readonly owner: DeliveryOwner;
  private isDeclined = false;

  constructor(partition: OwnedPartition, entry: WindowEntry, owner: DeliveryOwner) {
    const { kind } = partition.options;
    const key = kind === 'key' ? entry.orderingKey : undefined;
    this.decoded = decodeMessage(partition.id, entry.record, kind === 'delay', key);
    this.message = this.decoded.message;
    // Commit metadata has no `moves`, so those may be known only from the record.
    this.counts = entry.counts ? { ...this.decoded.counts, ...entry.counts } : this.decoded.counts;
    this.isCrashRedelivery = entry.isCrashRedelivery;
    this.followsInRun = entry.run !== undefined && entry.run.entries[0] !== entry;
    this.partition = partition;
    this.entry = entry;
    this.owner = owner;
  }

  get waitsInPlace(): boolean {
    const { kind } = this.partition.options;
    return kind === 'key' || kind === 'partition';
  }

  decline(): void {
    this.isDeclined = true;
    this.owner.decline(this);
  }

  async acknowledge(): Promise<void> {
    this.owner.finish(this);
  }

  /** Where order matters, a retry waits in its place. Otherwise it gets out of the partition's way, if it can. */
  async requeue(counts: AttemptCounts, delayMs: number): Promise<void> {
    // Commit metadata has no room to list thousands as tried, only because an earlier one failed or a limit held them.
    const isUntried = counts.failures === 0 && counts.crashes === 0;
    if (this.isDeclined) {
      this.owner.putBack(this, isUntried ? undefined : counts, Date.now() + Math.max(delayMs, DECLINED_MS));
      // The last commit lists it as held, so another crash would count against it.
      if (counts.crashes > 0) await this.owner.commit(this.partition);
      return;
    }
    if (delayMs === 0 && isUntried) return this.owner.putBack(this, undefined, 0);
    const dueAt = Math.ceil(Date.now() + delayMs);
    if (delayMs === 0 || this.waitsInPlace) return this.owner.putBack(this, counts, delayMs && dueAt);
    if (!this.owner.holds(this)) return;
    const { id, timestamp } = this.message;
    const header = { dueAt, id, timestamp, ...counts };
    try {
      await this.owner.publisher.delay({ header, contents: this.decoded.contents });
      this.owner.finish(this);
    } catch (error) {
      this.owner.onRetryRefused(error);
      this.owner.putBack(this, counts, dueAt);
    }
  }

  async deadLetter(info: DeadLetterInfo): Promise<void> {
    if (!this.owner.holds(this)) return;
    await withStackIfItFits(info, (kept) =>
      this.owner.publisher.deadLetter(info.destination, deadLetterOf(this.decoded, kept)),
    );
    this.owner.finish(this);
  }
}
