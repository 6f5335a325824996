import type { Options } from 'amqplib';
import type { Delivery, Envelope, Obituary, Progress } from '../contract.ts';
import { deadLetterOptions, retryOptions, type Received } from './headers.ts';
import type { Publisher } from './publisher.ts';
import type { Subscription } from './subscription.ts';
import { deadLetterPlace, deadLetterQueue, toQueue, type Place } from './topology.ts';

export class RabbitDelivery implements Delivery {
  readonly message: Envelope;
  readonly progress: Progress;
  readonly abandoned: boolean;
  private readonly received: Received;
  private readonly subscription: Subscription;
  private readonly publisher: Publisher;

  constructor(received: Received, abandoned: boolean, subscription: Subscription, publisher: Publisher) {
    this.message = received.message;
    this.progress = received.progress;
    this.abandoned = abandoned;
    this.received = received;
    this.subscription = subscription;
    this.publisher = publisher;
  }

  async acknowledge(): Promise<void> {
    this.subscription.acknowledge(this);
  }

  // Always a copy: a negative acknowledgement could store no progress, and counts against a delivery limit.
  requeue(progress: Progress, delayMs: number): Promise<void> {
    return this.moveTo(toQueue(this.received.queue), retryOptions(this.received, progress), delayMs);
  }

  deadLetter(obituary: Obituary): Promise<void> {
    const place = deadLetterPlace(deadLetterQueue(this.received.queue, obituary.destination));
    return this.moveTo(place, deadLetterOptions(this.received, obituary, Date.now()), 0);
  }

  private async moveTo(place: Place, options: Options.Publish, delayMs: number): Promise<void> {
    if (!this.subscription.holds(this)) return;
    await this.publisher.copy(place, { body: this.received.raw.content, options, delayMs });
    this.subscription.acknowledge(this);
  }
}
