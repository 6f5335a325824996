import type { ConsumerConfig } from '@nats-io/jetstream';
import { millis } from '@nats-io/transport-node';
import { DAY_MS } from '../../api/duration.ts';
import type { NatsSource } from '../../api/source.ts';
import type { AttemptCounts, DeadLetterInfo, SendRequest } from '../contract.ts';
import type { Feed, Lease, PullDriver, PullHost } from '../kit/pull-driver.ts';
import { Reconnector } from '../kit/reconnector.ts';
import { Acknowledger, type Receipt } from './acknowledger.ts';
import { Connection } from './connection.ts';
import { DelayScheduler } from './delay-scheduler.ts';
import { connectionLost, requestProblem } from './errors.ts';
import { deadLetterHeaders, receive, retryHeaders } from './headers.ts';
import { Publisher } from './publisher.ts';
import { largestBatch, pull, type PullTarget } from './pull.ts';
import type { Servers } from './servers.ts';
import { ensureSource } from './topology.ts';

/**
 * Pulls from the group's consumer, and from its due retries. NATS ties a delivery to a deadline and not
 * to a connection, so a lease outlives a connection that is soon made again.
 */
export class NatsDriver implements PullDriver<Receipt> {
  readonly logFields: object;
  readonly options = { parallelFetches: 4, maxIdlePauseMs: 0, maxExtend: 1, closeStepMs: 2500 };
  private readonly source: NatsSource;
  private readonly reconnector: Reconnector<Connection>;
  private readonly publisher: Publisher;
  private readonly acknowledger: Acknowledger;
  private readonly scheduler: DelayScheduler;

  constructor(servers: Servers, source: NatsSource, host: PullHost<Receipt>) {
    this.logFields = { stream: source.stream, consumer: source.consumer };
    this.source = source;
    this.reconnector = new Reconnector(async () => {
      const connection = await Connection.open(servers, 'drover worker');
      connection.ended.addEventListener('abort', () => host.disconnected(connectionLost()));
      return connection;
    });
    this.publisher = new Publisher(this.reconnector, source, (delayMs) => this.scheduler.expect(delayMs));
    this.acknowledger = new Acknowledger(this.reconnector, host);
    this.scheduler = new DelayScheduler(this.reconnector, source, {
      publisher: this.publisher,
      faults: host.faults,
      onRetries: (target) => host.offerRetries(target && this.feedFrom(target)),
    });
  }

  async connect(): Promise<Feed<Receipt>> {
    try {
      const connection = await this.reconnector.connection();
      return this.feedFrom({ connection, consumer: await ensureSource(connection, this.source) });
    } catch (error) {
      throw requestProblem(error, `stream "${this.source.stream}"`);
    }
  }

  async extend(leases: Lease<Receipt>[]): Promise<never[]> {
    await Promise.all(leases.map((lease) => this.acknowledger.inProgress(lease)));
    return [];
  }

  ack(lease: Lease<Receipt>): Promise<void> {
    return this.acknowledger.ack(lease);
  }

  // Always a copy: a negative acknowledgement could store no attempt counts, and would fill max_ack_pending.
  retry(lease: Lease<Receipt>, counts: AttemptCounts, delayMs: number): Promise<void> {
    const { received } = lease.receipt;
    const copy = { body: received.message.body, headers: retryHeaders(received, counts) };
    return this.copyThenAck(lease, () => this.publisher.retry(copy, delayMs));
  }

  deadLetter(lease: Lease<Receipt>, info: DeadLetterInfo): Promise<void> {
    const { received } = lease.receipt;
    const copy = { body: received.message.body, headers: deadLetterHeaders(received, info, Date.now()) };
    return this.copyThenAck(lease, () => this.publisher.deadLetter(copy, info.destination));
  }

  async release(receipts: Receipt[]): Promise<void> {
    await Promise.allSettled(receipts.map((receipt) => this.acknowledger.nak(receipt)));
  }

  send(message: SendRequest): Promise<void> {
    return this.publisher.send(message);
  }

  async close(): Promise<void> {
    await this.scheduler.stop();
    await this.reconnector.close();
  }

  /** If only the acknowledgement fails, the next call makes no second copy. */
  private async copyThenAck(lease: Lease<Receipt>, copy: () => Promise<void>): Promise<void> {
    if (!lease.receipt.isCopied) await copy();
    lease.receipt.isCopied = true;
    await this.ack(lease);
  }

  private feedFrom(target: PullTarget): Feed<Receipt> {
    const from = target.consumer;
    const leaseMs = leaseMsOf(from.config);
    this.acknowledger.loseAllBefore(from);
    return {
      maxFetch: largestBatch(target),
      fetch: ({ max, mayWait }, onMessage) =>
        pull(target, { batch: max, noWait: !mayWait }, (delivered) => {
          const received = receive(delivered, this.source.stream);
          onMessage({
            message: received.message,
            counts: received.counts,
            isCrashRedelivery: delivered.deliveries > 1,
            receipt: { received, from, ackSubject: delivered.ackSubject, isCopied: false },
            leasedAt: performance.now(),
            leaseMs,
            storedId: `${delivered.stream} ${delivered.sequence}`,
          });
        }),
    };
  }
}

/** A consumer's `backoff` takes the place of its `ack_wait`. */
function leaseMsOf({ ack_policy: policy, ack_wait: wait = Infinity, backoff = [] }: ConsumerConfig): number {
  return policy === 'none' ? Infinity : Math.min(millis(Math.min(wait, ...backoff)), DAY_MS);
}
