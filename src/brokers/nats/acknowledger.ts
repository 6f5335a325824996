import { setImmediate } from 'node:timers/promises';
import type { ConsumerInfo } from '@nats-io/jetstream';
import { nanos } from '@nats-io/transport-node';
import { batched } from '../../common/batched.ts';
import type { Lease, PullHost } from '../kit/pull-driver.ts';
import type { Reconnector } from '../kit/reconnector.ts';
import type { Connection } from './connection.ts';
import { requestProblem, unlessMissing } from './errors.ts';
import type { Received } from './headers.ts';
import { plain, type Payload } from './wire.ts';

/** One consumer's time of creation is stored more than once, and reads a little differently after a restart. */
const CREATION_DRIFT_MS = 1000;
const CHECK_STANDS_MS = 250;
/** After a crash, a server may never answer the acknowledgement of a delivery that it has forgotten. */
const UNANSWERED_FOR_MS = 10_000;
const ACK_TEXT = '+ACK';
const [ACK, IN_PROGRESS] = [plain(ACK_TEXT), plain('+WPI')];

export interface Receipt {
  received: Received;
  from: ConsumerInfo;
  ackSubject: string;
  isCopied: boolean;
  /** The consumer's max_deliver allows no other. */
  isLastDelivery: boolean;
  giveUp?: NodeJS.Timeout;
}

/** Sends JetStream's three kinds of acknowledgement, and never to a consumer that has been made anew. */
export class Acknowledger {
  private readonly reconnector: Reconnector<Connection>;
  private readonly host: Pick<PullHost<Receipt>, 'lose'>;
  private readonly batches = new WeakMap<ConsumerInfo, (lease: Lease<Receipt>) => Promise<void>>();
  private readonly checks = new Map<string, { connection: Connection; at: number; done: Promise<void> }>();
  private isBatchOpen = false;

  constructor(reconnector: Reconnector<Connection>, host: Acknowledger['host']) {
    this.reconnector = reconnector;
    this.host = host;
  }

  /** Resolves once the server has it, or the lease has turned out to be lost. */
  async ack(lease: Lease<Receipt>): Promise<void> {
    const { receipt } = lease;
    try {
      if (!lease.isHeld || !takesAcks(receipt)) return;
      this.isBatchOpen = true;
      await this.batchFor(receipt.from)(lease);
    } catch (error) {
      const lose = (): void => this.host.lose((held) => held === receipt);
      receipt.giveUp ??= setTimeout(lose, UNANSWERED_FOR_MS).unref();
      throw requestProblem(error, `the consumer of stream "${receipt.from.stream_name}"`);
    }
  }

  /** Resolves once the acknowledgements so far have been written, or have failed. A pull for their slots can then follow. */
  async written(): Promise<void> {
    if (this.isBatchOpen) await setImmediate();
    for (const { done } of this.checks.values()) await done.catch(() => {});
  }

  async inProgress(lease: Lease<Receipt>): Promise<void> {
    const connection = await this.reconnector.connection();
    if (lease.isHeld) await connection.request(lease.receipt.ackSubject, IN_PROGRESS);
  }

  async nak(receipt: Receipt, delayMs = 0): Promise<void> {
    if (takesAcks(receipt))
      await (await this.reconnector.connection()).request(receipt.ackSubject, nakFor(delayMs));
  }

  /** A consumer that has been made anew reuses the sequence numbers, so an old acknowledgement could hit anything. */
  loseAllBefore(present: ConsumerInfo): void {
    this.host.lose(
      ({ from }) =>
        keyOf(from) === keyOf(present) &&
        Date.parse(present.created) - Date.parse(from.created) > CREATION_DRIFT_MS,
    );
  }

  private batchFor(consumer: ConsumerInfo): (lease: Lease<Receipt>) => Promise<void> {
    let batch = this.batches.get(consumer);
    if (!batch) {
      batch = batched(Infinity, (leases: Lease<Receipt>[]) => this.ackAll(leases, consumer));
      this.batches.set(consumer, batch);
    }
    return batch;
  }

  /** A consumer reads its acknowledgements in order, so its answer to the last stands for all. */
  private async ackAll(leases: Lease<Receipt>[], consumer: ConsumerInfo): Promise<void> {
    this.isBatchOpen = false;
    const connection = await this.reconnector.connection();
    await this.check(connection, consumer);
    const subjects = leases.filter(({ isHeld }) => isHeld).map(({ receipt }) => receipt.ackSubject);
    const last = subjects.pop();
    connection.publishToEach(subjects, ACK_TEXT);
    if (last !== undefined) await connection.request(last, ACK);
  }

  /** A worker with no free slot makes no pull, and so is not told that its consumer has been deleted. */
  private check(connection: Connection, consumer: ConsumerInfo): Promise<void> {
    const key = keyOf(consumer);
    const last = this.checks.get(key);
    if (last?.connection === connection && performance.now() - last.at < CHECK_STANDS_MS) return last.done;
    const done = unlessMissing(connection.api.consumers.info(consumer.stream_name, consumer.name)).then(
      (present) =>
        present ? this.loseAllBefore(present) : this.host.lose(({ from }) => keyOf(from) === key),
    );
    this.checks.set(key, { connection, at: performance.now(), done });
    return done;
  }
}

export function nakFor(delayMs: number): Payload {
  return plain(delayMs > 0 ? `-NAK {"delay":${nanos(delayMs)}}` : '-NAK');
}

function keyOf({ stream_name: stream, name }: ConsumerInfo): string {
  return `${stream}.${name}`;
}

function takesAcks({ from }: Receipt): boolean {
  return from.config.ack_policy !== 'none';
}
