import type { Options } from 'amqplib';
import type { Delivery, Envelope, DeadLetterInfo, AttemptCounts } from '../contract.ts';
import { deadLetterOptions, retryOptions, type Received } from './headers.ts';
import type { Publisher } from './publisher.ts';
import type { Subscription } from './subscription.ts';
import { deadLetterRoute, deadLetterQueue, toQueue, type CreatableRoute } from './topology.ts';

export class RabbitDelivery implements Delivery {
  readonly message: Envelope;
  readonly counts: AttemptCounts;
  readonly isCrashRedelivery: boolean;
  private readonly received: Received;
  private readonly subscription: Subscription;
  private readonly publisher: Publisher;

  constructor(
    received: Received,
    isCrashRedelivery: boolean,
    subscription: Subscription,
    publisher: Publisher,
  ) {
    this.message = received.message;
    this.counts = received.counts;
    this.isCrashRedelivery = isCrashRedelivery;
    this.received = received;
    this.subscription = subscription;
    this.publisher = publisher;
  }

  async acknowledge(): Promise<void> {
    this.subscription.acknowledge(this);
  }

  // Always a copy: a negative acknowledgement could store no attempt counts, and counts against a delivery limit.
  requeue(counts: AttemptCounts, delayMs: number): Promise<void> {
    return this.moveTo(toQueue(this.received.queue), retryOptions(this.received, counts), delayMs);
  }

  deadLetter(info: DeadLetterInfo): Promise<void> {
    const route = deadLetterRoute(deadLetterQueue(this.received.queue, info.destination));
    return this.moveTo(route, deadLetterOptions(this.received, info, Date.now()), 0);
  }

  private async moveTo(route: CreatableRoute, options: Options.Publish, delayMs: number): Promise<void> {
    if (!this.subscription.holds(this)) return;
    await this.publisher.copy(route, { body: this.received.raw.content, options, delayMs });
    this.subscription.acknowledge(this);
  }
}
