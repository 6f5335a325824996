// What a source supplies to have a PullConsumer. A `Receipt` is whatever the source needs to settle one message.
import type { Problem } from '../../common/problem.ts';
import type { AttemptCounts, DeadLetterInfo, Delivery, SendRequest } from '../contract.ts';
import type { Faults } from './faults.ts';

/** Its methods fail with a ProblemError, within seconds. The consumer reports that, and calls them again. */
export interface PullDriver<Receipt> {
  /** Names the source in the log, as in `{ table: 'jobs' }`. */
  readonly logFields: object;
  /** What is amiss, but stops no work. */
  readonly warning?: Problem | undefined;
  readonly options?: Partial<PullOptions>;
  /**
   * Connects if need be, checks that the source is there, and gives the means to fetch from it. It is called
   * at first, after a failed fetch, and every `recheckMs`. Once it gives a new feed, the old one's failures are ignored.
   */
  connect(): Promise<Feed<Receipt>>;
  /** Starts the term of each lease again, and gives those that the broker has already taken back. */
  extend(leases: Lease<Receipt>[], postpone: Postpone<Receipt>): Promise<Lease<Receipt>[]>;
  /**
   * These three settle a message for good. If one fails, the message must still be with this worker. If the
   * broker has taken it back, they succeed and leave it alone.
   */
  ack(lease: Lease<Receipt>): Promise<void>;
  retry(lease: Lease<Receipt>, counts: AttemptCounts, delayMs: number, error?: string): Promise<void>;
  deadLetter(lease: Lease<Receipt>, info: DeadLetterInfo): Promise<void>;
  /** Gives messages back as the consumer closes. Each must come again at once, as a crash redelivery. */
  release(receipts: Receipt[]): Promise<void>;
  /** Where no queue takes the message, it fails with `Unroutable`, unless the message has `allowUnrouted`. */
  send(message: SendRequest): Promise<void>;
  close(): Promise<void>;
  onLost?(leases: Lease<Receipt>[]): void;
}

/** The part of a driver that Leases needs, for a consumer that fetches in a way of its own. */
export type Settling<Receipt> = Pick<
  PullDriver<Receipt>,
  'extend' | 'ack' | 'retry' | 'deadLetter' | 'release' | 'onLost'
>;

/**
 * For a lease that is held, but cannot be extended just now. It is tried again soon. Nobody else can have the
 * message within `keptMs` of the call to `extend`, even if the term ends before that.
 */
export type Postpone<Receipt> = (lease: Lease<Receipt>, keptMs: number) => void;

/** Somewhere to take messages from. */
export interface Feed<Receipt> {
  /** The most that one fetch can take. */
  readonly maxFetch: number;
  /** Hands over each message as it arrives. Resolves once no more can come, with whether more may be waiting. */
  fetch(request: FetchRequest, onMessage: (fetched: Fetched<Receipt>) => void): Promise<boolean>;
}

export interface FetchRequest {
  max: number;
  /** Whether a long poll may wait for messages. It may not while due retries wait their turn. */
  mayWait: boolean;
}

export interface Fetched<Receipt> extends Pick<
  Delivery,
  'message' | 'counts' | 'isCrashRedelivery' | 'followsInRun'
> {
  receipt: Receipt;
  /** When the lease began, by `performance.now()`. Too early is safe, and too late is not. */
  leasedAt: number;
  /** Infinity where the broker never takes a message back. */
  leaseMs: number;
  /**
   * The same in every delivery of one stored message. With it, a second delivery ends the first one's lease,
   * and is no crash redelivery if this worker is the one that lost it.
   */
  storedId?: string;
}

/** A worker's hold on one message. */
export interface Lease<Receipt> {
  readonly receipt: Receipt;
  /** False once it is settled or lost. The message may then be another worker's. */
  readonly isHeld: boolean;
}

/** pull-consumer.ts has the defaults. */
export interface PullOptions {
  parallelFetches: number;
  /** The longest pause between fetches from an empty source. 0 where a fetch is a long poll. */
  maxIdlePauseMs: number;
  /** A worker with no free slot makes no fetch, and would not otherwise learn that its source has gone. */
  recheckMs: number;
  /** The most leases in one call of `extend`. They succeed or fail together. */
  maxExtend: number;
  /** How long closing waits for the open fetches, and then for `release`. What is left waits out its lease. */
  closeStepMs: number;
  /** A fetch reaches the server after every earlier `ack`, so a slot's next fetch need not wait for that one's answer. */
  pipelinesAcks: boolean;
}

/** What a driver can tell its consumer unasked. A simple one needs none of it. */
export interface PullHost<Receipt> {
  /** For the faults of the driver's own background work. */
  readonly faults: Faults;
  /** The most messages of one key that a fetch may hand over as a run. */
  maxRun(): number;
  /** The connection has ended, so the consumer connects again without waiting for a fetch to fail. */
  disconnected(cause: Error): void;
  /** A message may have come, so an idle consumer fetches at once. */
  wake(): void;
  /** The broker has taken these messages back. */
  lose(isLost: (receipt: Receipt) => boolean): void;
  /** For due retries that wait apart from the source. The feed takes turns with it, until it is empty. Undefined: none is due. */
  offerRetries(feed: Feed<Receipt> | undefined): void;
}
