import type { ConsumerConfig } from '@nats-io/jetstream';
import { millis } from '@nats-io/transport-node';
import { DAY_MS } from '../../api/duration.ts';
import type { Reconnector } from '../reconnector.ts';
import type { Connection } from './connection.ts';
import { requestProblem } from './errors.ts';
import { plain, type Delivered } from './wire.ts';

const RENEW_AGAIN_MS = 250;
/** After a crash, a server may never answer the acknowledgement of a delivery that it has forgotten. */
const UNANSWERED_FOR_MS = 10_000;

export type LeaseEnd = 'settled' | 'lost';

export interface LeaseHost {
  /** Resolves once the server has it, or the lease has turned out to be lost. */
  acknowledge(lease: Lease): Promise<void>;
  onEnd(how: LeaseEnd): void;
}

/**
 * A worker's hold on one message, which it renews until the message is settled. NATS ties a delivery to
 * a deadline and not to a connection, so a lease outlives a connection that is soon made again.
 */
export class Lease {
  isHeld = true;
  private readonly reconnector: Reconnector<Connection>;
  private readonly stored: Delivered;
  private readonly host: LeaseHost;
  /** Undefined where the consumer takes no acknowledgements. */
  private readonly termMs: number | undefined;
  private endsAt = Infinity;
  private renewal: NodeJS.Timeout | undefined;
  private expiry: NodeJS.Timeout | undefined;
  private patience: NodeJS.Timeout | undefined;

  constructor(
    reconnector: Reconnector<Connection>,
    stored: Delivered,
    consumer: ConsumerConfig,
    host: LeaseHost,
  ) {
    this.reconnector = reconnector;
    this.stored = stored;
    this.host = host;
    this.termMs = termOf(consumer);
    this.runFrom(performance.now());
  }

  get ackSubject(): string {
    return this.stored.ackSubject;
  }

  async acknowledge(): Promise<void> {
    try {
      if (this.needsWord) await this.host.acknowledge(this);
    } catch (error) {
      if (this.isHeld) this.patience ??= setTimeout(() => this.end('lost'), UNANSWERED_FOR_MS);
      throw this.problemFrom(error);
    }
    this.end('settled');
  }

  /** Has the message delivered again now, and not at its deadline. */
  async giveBack(): Promise<void> {
    const givingBack = this.signal('-NAK');
    this.end('settled');
    await givingBack;
  }

  end(how: LeaseEnd): void {
    if (!this.isHeld) return;
    this.isHeld = false;
    clearTimeout(this.renewal);
    clearTimeout(this.expiry);
    clearTimeout(this.patience);
    this.host.onEnd(how);
  }

  private get needsWord(): boolean {
    return this.termMs !== undefined && this.isHeld;
  }

  private runFrom(start: number): void {
    if (this.termMs === undefined) return;
    clearTimeout(this.expiry);
    this.expiry = undefined;
    this.endsAt = start + this.termMs;
    this.renewIn(Math.round(start + this.termMs / 3 - performance.now()));
  }

  private renewIn(ms: number): void {
    if (this.isHeld) this.renewal = setTimeout(() => void this.renew(), Math.max(1, ms));
  }

  private async renew(): Promise<void> {
    const askedAt = performance.now();
    this.expiry ??= setTimeout(() => this.end('lost'), Math.max(1, this.endsAt - askedAt));
    try {
      await this.signal('+WPI');
      this.runFrom(askedAt);
    } catch {
      this.renewIn(RENEW_AGAIN_MS);
    }
  }

  private async signal(word: '-NAK' | '+WPI'): Promise<void> {
    if (!this.needsWord) return;
    try {
      const connection = await this.reconnector.connection();
      if (this.isHeld || word === '-NAK') await connection.request(this.ackSubject, plain(word));
    } catch (error) {
      throw this.problemFrom(error);
    }
  }

  private problemFrom(error: unknown): unknown {
    return requestProblem(error, `the consumer of stream "${this.stored.stream}"`);
  }
}

/** A consumer's `backoff` takes the place of its `ack_wait`. */
function termOf({
  ack_policy: policy,
  ack_wait: wait = Infinity,
  backoff = [],
}: ConsumerConfig): number | undefined {
  return policy === 'none' ? undefined : Math.min(millis(Math.min(wait, ...backoff)), DAY_MS);
}
