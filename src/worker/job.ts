import type { AttemptCounts, Delivery } from '../brokers/contract.ts';
import type { Link } from '../common/linked-list.ts';
import { messageFields } from './handlers/runner.ts';
import type { Stop } from './handlers/stop.ts';
import type { Span, Tracing } from './tracing/tracing.ts';

/** A call of the handler that has not ended. */
export interface RunningAttempt {
  /** Of its first message. */
  messageId: string;
  stop: Stop;
  startedAt: number;
  timeoutMs: number;
  dueAt: number;
  /** Its messages that the broker has not taken back. */
  held: number;
}

/** A delivery, from its arrival until it is settled. */
export class Job {
  readonly delivery: Delivery;
  readonly id: string;
  readonly timestamp: number;
  readonly bytes: number;
  /** Those of the delivery, and what has happened since without the message going back to the broker. */
  counts: AttemptCounts;
  /** Attempts made as the circuit breaker's probe, which `counts` leaves out. */
  probes = 0;
  /** When its latest attempt in this worker began, by `performance.now()`. */
  startedAt: number | undefined;
  /** From its timestamp to its first attempt, until that is recorded. */
  waitedMs: number | undefined;
  attempt: RunningAttempt | undefined;
  /** If sampled: its attempt's, until that has an outcome, and that of its latest batch. */
  span: Span | undefined;
  batchSpan: Span | undefined;
  /** Its latest attempt failed, was its first to, and counts in `failures`. */
  isFirstFailure = false;
  /** The broker has taken the message back. */
  isLost = false;
  /** The message just ahead of it in its run, and what has become of this one. */
  previous: Job | undefined;
  standing: 'open' | 'done' | 'notDone' = 'open';
  /** Its place among those that the intake holds. */
  link: Link<Job> | undefined;
  private loss: AbortController | undefined;
  private readonly tracing: Tracing | undefined;

  constructor(delivery: Delivery, tracing?: Tracing) {
    const { message, counts } = delivery;
    this.delivery = delivery;
    this.id = message.id;
    this.timestamp = message.timestamp;
    this.bytes = message.body?.length ?? 0;
    this.counts = counts;
    this.tracing = tracing;
  }

  get isRetry(): boolean {
    return this.counts.failures > 0;
  }

  get attemptNumber(): number {
    return this.counts.failures + this.probes + 1;
  }

  /** It reads the headers, so ask only for a line that is written. */
  get logFields(): Record<string, unknown> {
    const { message } = this.delivery;
    return messageFields({ message, number: this.attemptNumber }, this.tracing?.traceOf(message));
  }

  get runningMs(): number {
    return this.startedAt === undefined ? 0 : performance.now() - this.startedAt;
  }

  /** Made on demand, since few jobs ever wait for anything. */
  get lost(): AbortSignal {
    return this.isLost ? AbortSignal.abort() : (this.loss ??= new AbortController()).signal;
  }

  /** Lets the rest of its run go on, or has them go back to the broker. */
  leaveRun(isDone: boolean): void {
    this.standing = isDone ? 'done' : 'notDone';
  }

  lose(): void {
    this.isLost = true;
    this.loss?.abort();
  }
}
