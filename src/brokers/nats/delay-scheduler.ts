import type { ConsumerInfo } from '@nats-io/jetstream';
import { nanos } from '@nats-io/transport-node';
import type { NatsSource } from '../../api/source.ts';
import { MIB } from '../../common/bytes.ts';
import { problemOf, ProblemError } from '../../common/problem.ts';
import { sleep, succeedsWithin } from '../../common/time.ts';
import type { Faults } from '../kit/faults.ts';
import type { Reconnector } from '../kit/reconnector.ts';
import { nakFor } from './acknowledger.ts';
import type { Connection } from './connection.ts';
import { DelayStream, type BucketHead } from './delay-stream.ts';
import { requestProblem } from './errors.ts';
import { readDelayHeaders, type DelayedSend } from './headers.ts';
import { DelayNames } from './names.ts';
import type { Publisher } from './publisher.ts';
import { largestBatch, pull, type PullTarget } from './pull.ts';
import { ackWaitOf, ensureBucket } from './topology.ts';
import { plain, type Payload, type Delivered } from './wire.ts';

const POLL_INTERVAL_MS = 1000;
/** The least pause after a round that moved no full batch. Every worker has a scheduler, and each round has a cost. */
const MIN_PAUSE_MS = 200;
const BATCH = { messages: 100, bytes: 8 * MIB };
/**
 * A batch can reach past what is due. The server keeps a timer for each of those, so they are bounded.
 * A max_ack_pending of 0 asks for 1,000, or for the limit of the server or the account if that is lower.
 */
const WAITING_BUCKET = { max_ack_pending: 0, ack_wait: nanos(10_000) };
/** How long a delayed send waits again, out of the others' way, when its destination refuses it. */
const REFUSED_WAIT_MS = 10_000;
/** What was refused comes back only after its wait, and the rounds till then succeed. */
const REFUSAL_SHOWN_MS = 1.5 * REFUSED_WAIT_MS;
const STOP_TIMEOUT_MS = 2500;

interface DelaySchedulerHost {
  publisher: Publisher;
  faults: Faults;
  /** Undefined if none is due. */
  onRetries(target: PullTarget | undefined): void;
  /** Retries that are due, and have no room for a copy. Unless they run from where they are, none is ever made. */
  onUnmoved(from: ConsumerInfo, retries: Delivered[], pulledAt: number): void;
}

/** Moves what has waited out its delay: a retry to the due bucket, and a delayed send to its destination. */
export class DelayScheduler {
  private readonly reconnector: Reconnector<Connection>;
  private readonly source: NatsSource;
  private readonly host: DelaySchedulerHost;
  private readonly delays: DelayStream;
  private readonly stopping = new AbortController();
  private readonly running: Promise<void>;
  private wakeUp = new AbortController();

  constructor(reconnector: Reconnector<Connection>, source: NatsSource, host: DelaySchedulerHost) {
    this.reconnector = reconnector;
    this.source = source;
    this.host = host;
    this.delays = new DelayStream(new DelayNames(source));
    this.running = this.run();
  }

  /** Told of each message that this worker delays, since a short delay could end between two polls. */
  expect(delayMs: number): void {
    if (delayMs < POLL_INTERVAL_MS) this.wakeUp.abort();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    this.wakeUp.abort();
    await succeedsWithin(this.running, STOP_TIMEOUT_MS);
  }

  private async run(): Promise<void> {
    while (!this.stopping.signal.aborted) {
      this.wakeUp = new AbortController();
      const nextAt = await this.round().catch((error: unknown) => this.fail(error));
      if (nextAt === 'now') continue;
      await sleep(MIN_PAUSE_MS, this.stopping.signal);
      await sleep(Math.max(0, nextAt - Date.now()), this.wakeUp.signal);
    }
  }

  /** Gives the time for the next round. */
  private async round(): Promise<number | 'now'> {
    const connection = await this.reconnector.connection();
    const { due, heads } = await this.delays.read(connection);
    if (due === 0) this.host.onRetries(undefined);
    const now = Date.now();
    const moving = heads.filter(({ dueAt }) => dueAt <= now).map((head) => this.moveBatch(connection, head));
    // The retries that are due already do not wait for the moves.
    const offering = due > 0 ? [this.offerRetries(connection).then(() => false)] : [];
    const hasMore = await allOf([...moving, ...offering]);
    this.host.faults.clear('delays');
    if (hasMore.includes(true)) return 'now';
    return Math.min(now + POLL_INTERVAL_MS, ...heads.map(({ dueAt }) => dueAt));
  }

  private fail(error: unknown): number {
    const problem = requestProblem(error, `stream "${this.delays.names.stream}"`);
    this.host.faults.set('delays', problem);
    if (problem.reason === 'PublishRejected') this.host.faults.set('refusal', problem, REFUSAL_SHOWN_MS);
    return Date.now() + POLL_INTERVAL_MS;
  }

  private async offerRetries(connection: Connection): Promise<void> {
    const { names } = this.delays;
    const consumer = await ensureBucket(connection, names, names.due, { ack_wait: ackWaitOf(this.source) });
    this.host.onRetries({ connection, consumer });
  }

  /** Gives whether the batch was full of messages that were due. */
  private async moveBatch(connection: Connection, head: BucketHead): Promise<boolean> {
    const consumer =
      head.consumer ?? (await ensureBucket(connection, this.delays.names, head.bucket, WAITING_BUCKET));
    const batch = Math.min(
      BATCH.messages,
      largestBatch({ connection, consumer }),
      Math.ceil(BATCH.bytes / (head.bytes + 1)),
    );
    // After a pull has expired, NATS 2.9 can put a message in the next one twice: as due again, and as new.
    const pulled = new Map<number, Delivered>();
    const unmoved: Delivered[] = [];
    const pulledAt = performance.now();
    const isFull = await pull({ connection, consumer }, { batch, noWait: true }, (delivered) =>
      pulled.set(delivered.sequence, delivered),
    );
    const moves = await allOf(
      [...pulled.values()].map((delivered) => this.moveIfDue(connection, delivered, unmoved)),
    ).finally(() => {
      if (unmoved.length > 0) this.host.onUnmoved(consumer, unmoved, pulledAt);
    });
    if (moves.includes('retry')) await this.offerRetries(connection);
    return isFull && !moves.includes('none');
  }

  private async moveIfDue(
    connection: Connection,
    delivered: Delivered,
    unmoved: Delivered[],
  ): Promise<'retry' | 'send' | 'none'> {
    const { dueAt, send, headers } = readDelayHeaders(delivered.headers);
    const remainingMs = dueAt - Date.now();
    if (remainingMs > 0) {
      await connection.request(delivered.ackSubject, nakFor(remainingMs));
      return 'none';
    }
    const payload = { body: delivered.body, headers };
    try {
      await (send ? this.forward(payload, send) : this.host.publisher.retry(payload, 0));
    } catch (error) {
      if (!send && problemOf(error, 'BrokerUnreachable').reason === 'PublishRejected')
        unmoved.push(delivered);
      throw error;
    }
    await connection.request(delivered.ackSubject, plain('+ACK'));
    return send ? 'send' : 'retry';
  }

  private async forward(payload: Payload, send: DelayedSend): Promise<void> {
    try {
      await this.host.publisher.forward(payload, send);
    } catch (error) {
      await this.host.publisher.delay(payload, REFUSED_WAIT_MS, send);
      const { reason, message } = problemOf(error, 'BrokerUnreachable');
      const problem = new ProblemError(reason, `A delayed send is due, and has to wait. ${message}`);
      this.host.faults.set('refusal', problem, REFUSAL_SHOWN_MS);
    }
  }
}

/** As `Promise.all`, but nothing is still under way when it fails. */
async function allOf<T>(work: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}
