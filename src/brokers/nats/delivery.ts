import type { Delivery, Envelope, DeadLetterInfo, AttemptCounts } from '../contract.ts';
import { deadLetterHeaders, retryHeaders, type Received } from './headers.ts';
import type { Lease } from './lease.ts';
import type { Publisher } from './publisher.ts';

export class NatsDelivery implements Delivery {
  readonly message: Envelope;
  readonly counts: AttemptCounts;
  readonly isCrashRedelivery: boolean;
  private readonly received: Received;
  private readonly lease: Lease;
  private readonly publisher: Publisher;
  private isCopied = false;

  constructor(received: Received, isCrashRedelivery: boolean, lease: Lease, publisher: Publisher) {
    this.message = received.message;
    this.counts = received.counts;
    this.isCrashRedelivery = isCrashRedelivery;
    this.received = received;
    this.lease = lease;
    this.publisher = publisher;
  }

  acknowledge(): Promise<void> {
    return this.lease.acknowledge();
  }

  // Always a copy: a negative acknowledgement could store no attempt counts, and would fill max_ack_pending.
  requeue(counts: AttemptCounts, delayMs: number): Promise<void> {
    const copy = { body: this.received.message.body, headers: retryHeaders(this.received, counts) };
    return this.leaveFor(() => this.publisher.retry(copy, delayMs));
  }

  deadLetter(info: DeadLetterInfo): Promise<void> {
    const headers = deadLetterHeaders(this.received, info, Date.now());
    const copy = { body: this.received.message.body, headers };
    return this.leaveFor(() => this.publisher.deadLetter(copy, info.destination));
  }

  /** If only the acknowledgement fails, the next call makes no second copy. */
  private async leaveFor(makeCopy: () => Promise<void>): Promise<void> {
    if (this.lease.isHeld && !this.isCopied) await makeCopy();
    this.isCopied = true;
    await this.lease.acknowledge();
  }
}
