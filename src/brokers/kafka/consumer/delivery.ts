import type { Delivery, Envelope, DeadLetterInfo, AttemptCounts } from '../../contract.ts';
import type { Claim } from './claim.ts';
import { deadLetterOf, receive, type Received } from './message.ts';
import type { Publisher } from './publisher.ts';
import type { Entry } from './window.ts';

export interface Holder {
  publisher: Publisher;
  holds(delivery: KafkaDelivery): boolean;
  finish(delivery: KafkaDelivery): void;
  putBack(delivery: KafkaDelivery, counts: AttemptCounts | undefined, wakeAt: number): void;
}

export class KafkaDelivery implements Delivery {
  readonly message: Envelope;
  readonly counts: AttemptCounts;
  readonly isCrashRedelivery: boolean;
  readonly claim: Claim;
  readonly entry: Entry;
  private readonly received: Received;
  private readonly holder: Holder;

  constructor(claim: Claim, entry: Entry, holder: Holder) {
    this.received = receive(claim, entry.record, Date.now());
    this.message = this.received.message;
    this.counts = entry.counts ?? this.received.counts;
    this.isCrashRedelivery = entry.isCrashRedelivery;
    this.claim = claim;
    this.entry = entry;
    this.holder = holder;
  }

  async acknowledge(): Promise<void> {
    this.holder.finish(this);
  }

  /** Where order matters, a retry waits in its place. Otherwise it gets out of the partition's way. */
  async requeue(counts: AttemptCounts, delayMs: number): Promise<void> {
    const { kind } = this.claim.terms;
    const dueAt = Math.ceil(Date.now() + delayMs);
    if (delayMs === 0 || kind === 'key' || kind === 'partition')
      return this.holder.putBack(this, counts, delayMs && dueAt);
    if (!this.holder.holds(this)) return;
    const { id, timestamp } = this.message;
    await this.holder.publisher.delay({
      contents: this.received.contents,
      ticket: { dueAt, id, timestamp, ...counts },
    });
    this.holder.finish(this);
  }

  async deadLetter(info: DeadLetterInfo): Promise<void> {
    if (!this.holder.holds(this)) return;
    await this.holder.publisher.deadLetter(info.destination, deadLetterOf(this.received, info, Date.now()));
    this.holder.finish(this);
  }
}
