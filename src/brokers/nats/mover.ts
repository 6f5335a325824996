import { nanos } from '@nats-io/transport-node';
import type { NatsSource } from '../../api/source.ts';
import { MIB } from '../../common/bytes.ts';
import { problemOf, type Problem } from '../../common/problem.ts';
import { sleep } from '../../common/time.ts';
import type { Reconnector } from '../reconnector.ts';
import type { Connection } from './connection.ts';
import { DelayStream, type Head } from './delay-stream.ts';
import { requestProblem } from './errors.ts';
import { readWait, type Onward } from './headers.ts';
import { DelayNames } from './names.ts';
import type { Publisher } from './publisher.ts';
import { largestBatch, pull, type Feed } from './pull.ts';
import { ackWaitOf, ensureLane } from './topology.ts';
import { plain, type Content, type Stored } from './wire.ts';

const SURVEY_INTERVAL_MS = 1000;
/** The least pause after a round that moved no full batch. Every worker has a mover, and each round has a cost. */
const REST_MS = 200;
const BATCH = { messages: 100, bytes: 8 * MIB };
/** A batch can reach past what is due. The server keeps a timer for each of those, so they are bounded. */
const WAITING_LANE = { max_ack_pending: 1000, ack_wait: nanos(10_000) };
/** How long a delayed send waits again, out of the others' way, when its destination refuses it. */
const REFUSED_WAIT_MS = 10_000;

export interface MoverHost {
  publisher: Publisher;
  onRetriesDue(feed: Feed): void;
  onNoneDue(): void;
  onProblem(problem: Problem): void;
}

/** Moves what has waited out its delay: a retry to the due lane, and a delayed send to its destination. */
export class Mover {
  private readonly reconnector: Reconnector<Connection>;
  private readonly source: NatsSource;
  private readonly host: MoverHost;
  private readonly delays: DelayStream;
  private readonly stopping = new AbortController();
  private readonly running: Promise<void>;
  private alarm = new AbortController();
  private fault: Problem | undefined;
  private refusal: { problem: Problem; at: number } | undefined;

  constructor(reconnector: Reconnector<Connection>, source: NatsSource, host: MoverHost) {
    this.reconnector = reconnector;
    this.source = source;
    this.host = host;
    this.delays = new DelayStream(new DelayNames(source));
    this.running = this.run();
  }

  get problem(): Problem | undefined {
    const { refusal } = this;
    const stillStands = refusal && performance.now() - refusal.at < 1.5 * REFUSED_WAIT_MS;
    return this.fault ?? (stillStands ? refusal.problem : undefined);
  }

  /** Told of each message that this worker delays, since a short delay could end between two surveys. */
  expect(delayMs: number): void {
    if (delayMs < SURVEY_INTERVAL_MS) this.alarm.abort();
  }

  stop(): Promise<void> {
    this.stopping.abort();
    this.alarm.abort();
    return this.running;
  }

  private async run(): Promise<void> {
    while (!this.stopping.signal.aborted) {
      this.alarm = new AbortController();
      const nextAt = await this.round().catch((error: unknown) => this.fail(error));
      if (nextAt === 'now') continue;
      await sleep(REST_MS, this.stopping.signal);
      await sleep(Math.max(0, nextAt - Date.now()), this.alarm.signal);
    }
  }

  /** Gives the time for the next round. */
  private async round(): Promise<number | 'now'> {
    const connection = await this.reconnector.connection();
    const { due, heads } = await this.delays.survey(connection);
    if (due === 0) this.host.onNoneDue();
    const now = Date.now();
    const moving = heads.filter(({ dueAt }) => dueAt <= now).map((head) => this.moveBatch(connection, head));
    // The retries that are due already do not wait for the moves.
    const offering = due > 0 ? [this.offerRetries(connection).then(() => false)] : [];
    const hasMore = await allOf([...moving, ...offering]);
    this.fault = undefined;
    if (hasMore.includes(true)) return 'now';
    return Math.min(now + SURVEY_INTERVAL_MS, ...heads.map(({ dueAt }) => dueAt));
  }

  private fail(error: unknown): number {
    this.fault = problemOf(requestProblem(error, `stream "${this.delays.names.stream}"`), 'BrokerRefused');
    // The messages that found no room come back only at their deadline, and the rounds till then succeed.
    if (this.fault.reason === 'PublishRejected')
      this.refusal = { problem: this.fault, at: performance.now() };
    this.host.onProblem(this.fault);
    return Date.now() + SURVEY_INTERVAL_MS;
  }

  private async offerRetries(connection: Connection): Promise<void> {
    const consumer = await ensureLane(connection, this.delays.names.due, {
      ack_wait: ackWaitOf(this.source),
    });
    this.host.onRetriesDue({ connection, consumer });
  }

  /** Gives whether the batch was full of messages that were due. */
  private async moveBatch(connection: Connection, head: Head): Promise<boolean> {
    const consumer = head.consumer ?? (await ensureLane(connection, head.lane, WAITING_LANE));
    const batch = Math.min(
      BATCH.messages,
      largestBatch({ connection, consumer }),
      Math.ceil(BATCH.bytes / (head.bytes + 1)),
    );
    const pulled: Stored[] = [];
    await pull({ connection, consumer }, { batch, brief: true }, (stored) => pulled.push(stored));
    const moves = await allOf(pulled.map((stored) => this.moveIfDue(connection, stored)));
    if (moves.includes('retry')) await this.offerRetries(connection);
    return moves.length === batch && !moves.includes('none');
  }

  private async moveIfDue(connection: Connection, stored: Stored): Promise<'retry' | 'send' | 'none'> {
    const { dueAt, onward, headers } = readWait(stored.headers);
    const remainingMs = dueAt - Date.now();
    if (remainingMs > 0) {
      await connection.request(stored.ackSubject, plain(`-NAK {"delay":${nanos(remainingMs)}}`));
      return 'none';
    }
    const content = { body: stored.body, headers };
    await (onward ? this.forward(content, onward) : this.host.publisher.retry(content, 0));
    await connection.request(stored.ackSubject, plain('+ACK'));
    return onward ? 'send' : 'retry';
  }

  private async forward(content: Content, onward: Onward): Promise<void> {
    try {
      await this.host.publisher.forward(content, onward);
    } catch (error) {
      await this.host.publisher.delay(content, REFUSED_WAIT_MS, onward);
      const { reason, message } = problemOf(error, 'BrokerUnreachable');
      const problem = { reason, message: `A delayed send is due, and has to wait. ${message}` };
      this.refusal = { problem, at: performance.now() };
      this.host.onProblem(problem);
    }
  }
}

/** As `Promise.all`, but nothing is still under way when it fails. */
async function allOf<T>(work: Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}
