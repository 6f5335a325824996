import type { ConsumerConfig, ConsumerInfo } from '@nats-io/jetstream';
import { millis } from '@nats-io/transport-node';
import { DAY_MS } from '../../api/duration.ts';
import type { NatsSource } from '../../api/source.ts';
import type { AttemptCounts, DeadLetterInfo, SendRequest } from '../contract.ts';
import { withStackIfItFits } from '../kit/header-room.ts';
import type { Feed, Fetched, Lease, PullDriver, PullHost } from '../kit/pull-driver.ts';
import { Reconnector } from '../kit/reconnector.ts';
import { Acknowledger, type Receipt } from './acknowledger.ts';
import { Connection } from './connection.ts';
import { DelayScheduler } from './delay-scheduler.ts';
import { connectionLost, givenUp, requestProblem } from './errors.ts';
import { deadLetterHeaders, receive, retryHeaders } from './headers.ts';
import { Publisher } from './publisher.ts';
import { largestBatch, pull, type PullTarget } from './pull.ts';
import { RefusedCopies } from './refused-copies.ts';
import type { Servers } from './servers.ts';
import { ensureSource } from './topology.ts';
import { readAckSubject, type Delivered } from './wire.ts';

/** How long a message that is given back stays out of the others' way. */
const GIVEN_BACK_MS = 30_000;

/**
 * Pulls from the group's consumer, and from its due retries. NATS ties a delivery to a deadline and not
 * to a connection, so a lease outlives a connection that is soon made again.
 */
export class NatsDriver implements PullDriver<Receipt> {
  readonly logFields: object;
  readonly options = {
    parallelFetches: 4,
    maxIdlePauseMs: 0,
    maxExtend: 1,
    closeStepMs: 2500,
    pipelinesAcks: true,
  };
  private readonly source: NatsSource;
  private readonly reconnector: Reconnector<Connection>;
  private readonly publisher: Publisher;
  private readonly acknowledger: Acknowledger;
  private readonly scheduler: DelayScheduler;
  private readonly refused = new RefusedCopies();
  private readonly host: PullHost<Receipt>;

  constructor(servers: Servers, source: NatsSource, host: PullHost<Receipt>) {
    this.logFields = { stream: source.stream, consumer: source.consumer };
    this.source = source;
    this.host = host;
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
      onUnmoved: (...unmoved) => host.offerRetries(this.feedOfUnmoved(...unmoved)),
    });
  }

  async connect(): Promise<Feed<Receipt>> {
    try {
      const connection = await this.reconnector.connection();
      const consumer = await connection.expectAnswer(ensureSource(connection, this.source));
      return this.feedFrom({ connection, consumer });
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
    return this.copyThenAck(lease, () => this.copyForRetry(lease.receipt, counts, delayMs));
  }

  deadLetter(lease: Lease<Receipt>, info: DeadLetterInfo): Promise<void> {
    const { received } = lease.receipt;
    const store = (kept: DeadLetterInfo): Promise<void> => {
      const copy = { body: received.message.body, headers: deadLetterHeaders(received, kept, Date.now()) };
      return this.publisher.deadLetter(copy, info.destination);
    };
    return this.copyThenAck(lease, () => withStackIfItFits(info, store), info.counts);
  }

  async release(receipts: Receipt[]): Promise<void> {
    await Promise.allSettled(
      receipts.map((receipt) =>
        receipt.isLastDelivery ? this.releaseLast(receipt) : this.acknowledger.nak(receipt),
      ),
    );
  }

  send(message: SendRequest): Promise<void> {
    return this.publisher.send(message);
  }

  async close(): Promise<void> {
    await this.scheduler.stop();
    await this.reconnector.close();
  }

  /** If only the acknowledgement fails, the next call makes no second copy. */
  private async copyThenAck(
    lease: Lease<Receipt>,
    copy: () => Promise<void>,
    deadLetterCounts?: AttemptCounts,
  ): Promise<void> {
    try {
      if (!lease.receipt.isCopied) await copy();
    } catch (error) {
      // If that fails too, the message is still held, and the first refusal is the one to report.
      if (this.refused.isOneTooMany(lease, error))
        await this.giveBack(lease, deadLetterCounts).catch(() => {});
      throw error;
    }
    lease.receipt.isCopied = true;
    await this.ack(lease);
  }

  /** Frees the slot of a message whose copy is refused. A dead letter becomes a retry, if that copy is taken. */
  private async giveBack(lease: Lease<Receipt>, deadLetterCounts: AttemptCounts | undefined): Promise<void> {
    const { receipt } = lease;
    if (deadLetterCounts && (await succeeds(this.copyForRetry(receipt, deadLetterCounts, GIVEN_BACK_MS))))
      await this.ack(lease);
    // Each delivery would bring it nearer to max_deliver.
    else if (receipt.from.config.max_deliver !== -1 || receipt.from.config.ack_policy === 'none') return;
    else await this.acknowledger.nak(receipt, GIVEN_BACK_MS);
    this.host.lose((held) => held === receipt);
  }

  /** The server would not deliver the message again, so it goes on as a retry. */
  private async releaseLast(receipt: Receipt): Promise<void> {
    const { counts } = receipt.received;
    try {
      if (!receipt.isCopied) await this.copyForRetry(receipt, { ...counts, crashes: counts.crashes + 1 }, 0);
    } catch (error) {
      return this.host.faults.set(receipt, givenUp(readAckSubject(receipt.ackSubject), error));
    }
    await this.acknowledger.ack({ receipt, isHeld: true });
  }

  private copyForRetry({ received }: Receipt, counts: AttemptCounts, delayMs: number): Promise<void> {
    const copy = { body: received.message.body, headers: retryHeaders(received, counts) };
    return this.publisher.retry(copy, delayMs);
  }

  private feedFrom(target: PullTarget): Feed<Receipt> {
    this.acknowledger.loseAllBefore(target.consumer);
    return {
      maxFetch: largestBatch(target),
      fetch: async ({ max, mayWait }, onMessage) => {
        await this.acknowledger.written();
        return pull(target, { batch: max, noWait: !mayWait }, (delivered) =>
          onMessage(this.fetched(target.consumer, delivered, performance.now())),
        );
      },
    };
  }

  /** Those that find no slot early in their lease are left for the server to deliver again. */
  private feedOfUnmoved(from: ConsumerInfo, retries: Delivered[], pulledAt: number): Feed<Receipt> {
    return {
      maxFetch: Infinity,
      fetch: async ({ max }, onMessage) => {
        if (performance.now() > pulledAt + leaseMsOf(from.config) / 2) return false;
        // Each look at a waiting message is a delivery, so their number says nothing of crashes.
        for (const delivered of retries.splice(0, max))
          onMessage({ ...this.fetched(from, delivered, pulledAt), isCrashRedelivery: false });
        return retries.length > 0;
      },
    };
  }

  private fetched(from: ConsumerInfo, delivered: Delivered, leasedAt: number): Fetched<Receipt> {
    const { ackSubject, deliveries } = delivered;
    const received = receive(delivered, this.source.stream);
    const isLastDelivery = deliveries === from.config.max_deliver;
    return {
      message: received.message,
      counts: received.counts,
      isCrashRedelivery: deliveries > 1,
      receipt: { received, from, ackSubject, isCopied: false, isLastDelivery },
      leasedAt,
      leaseMs: leaseMsOf(from.config),
      storedId: `${delivered.stream} ${delivered.sequence}`,
    };
  }
}

/** A consumer's `backoff` takes the place of its `ack_wait`. */
function leaseMsOf({ ack_policy: policy, ack_wait: wait = Infinity, backoff = [] }: ConsumerConfig): number {
  return policy === 'none' ? Infinity : Math.min(millis(Math.min(wait, ...backoff)), DAY_MS);
}

function succeeds(work: Promise<void>): Promise<boolean> {
  return work.then(
    () => true,
    () => false,
  );
}
