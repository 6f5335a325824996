import { MAX_DELAY_MS } from '../../api/duration.ts';
import { clamp } from '../../common/numbers.ts';
import { sleep } from '../../common/time.ts';
import type { Delivery, Envelope, DeadLetterInfo, AttemptCounts } from '../contract.ts';
import type { Copier } from './copier.ts';
import type { Received } from './headers.ts';
import type { Pending } from './pending.ts';
import type { Subscription } from './subscription.ts';

/** A pending message goes round its queue once a second at most, and many of them leave the broker time for others. */
const PENDING_PAUSE_MS = { least: 20, round: 1000 };

export class RabbitDelivery implements Delivery {
  readonly message: Envelope;
  readonly counts: AttemptCounts;
  readonly isCrashRedelivery: boolean;
  private readonly received: Received;
  private readonly subscription: Subscription;
  private readonly copier: Copier;
  private needsCopy = false;

  constructor(received: Received, isCrashRedelivery: boolean, subscription: Subscription, copier: Copier) {
    this.message = received.message;
    this.counts = received.counts;
    this.isCrashRedelivery = isCrashRedelivery;
    this.received = received;
    this.subscription = subscription;
    this.copier = copier;
  }

  /** A quorum queue has counted a return of it before, and it still has no copy, which would start from zero. */
  get isUsingUpDeliveryLimit(): boolean {
    return this.needsCopy && Number(this.received.raw.properties.headers?.['x-delivery-count']) > 0;
  }

  async acknowledge(): Promise<void> {
    this.subscription.acknowledge(this);
  }

  requeue(counts: AttemptCounts, delayMs: number): Promise<void> {
    return this.replace(() => this.copier.retry(this.received, counts, delayMs));
  }

  deadLetter(info: DeadLetterInfo): Promise<void> {
    return this.replace(() => this.copier.deadLetter(this.received, info));
  }

  /**
   * Whether what is pending can be done without the handler. Any publisher can write that header, so a
   * dead-letter queue that it names is never used: the message runs again if the spec's choice is not known yet.
   */
  canResume(pending: Pending): boolean {
    if ('dueAt' in pending) return pending.dueAt > Date.now();
    return pending.dead.destination === undefined || this.copier.chosen !== undefined;
  }

  /** Resolves once the message is settled or lost, or has had one last try as the consumer closes. */
  async resume(pending: Pending, closing: AbortSignal): Promise<void> {
    const { least, round } = PENDING_PAUSE_MS;
    const { counts } = this;
    await sleep(clamp(pending.refusedAt + round - Date.now(), least, round), closing);
    do {
      const settling =
        'dueAt' in pending
          ? this.requeue(counts, clamp(pending.dueAt - Date.now(), 0, MAX_DELAY_MS))
          : this.deadLetter({ ...pending.dead, counts, destination: this.copier.chosen?.destination });
      await settling.catch(() => sleep(round, closing));
    } while (this.subscription.holds(this) && !closing.aborted);
  }

  private async replace(copy: () => Promise<void>): Promise<void> {
    if (!this.subscription.holds(this)) return;
    this.needsCopy = true;
    await copy();
    this.subscription.acknowledge(this);
  }
}
