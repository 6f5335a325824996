import type { LookupFunction } from 'node:net';
import type { ConsumerActivity } from '../api/consumer-activity.ts';
import type { Destination, SendOptions } from '../api/handler-types.ts';
import type { TrialRole } from '../api/trial.ts';
import type { Logger } from '../common/log.ts';
import type { Problem } from '../common/problem.ts';

/** One group's source on one broker. Everything outside this folder sees brokers only through this. */
export interface Broker {
  /** Reads the source for the supervisor. It never takes a message. */
  monitor(deadLetterName: string | undefined, startOffsets?: string, scope?: MonitorScope): Monitor;
  /**
   * Reads a source whose consumers are not Drover's, for a scale-only group. It takes no message, needs none of
   * Drover's own structures, and creates only what `declare` and `bindings` ask for. It counts no dead letters.
   */
  scaleOnlyMonitor(): Monitor;
  /** Consumes the source for a worker. It connects, and reconnects, by itself. */
  consume(listener: ConsumerListener, log: Logger, startOffsets?: string): Consumer;
  /** Sends to the source, and goes through its dead letters, for a person. */
  admin(deadLetterName: string | undefined): Promise<AdminClient>;
}

export interface Access {
  secret: Secret;
  /** Only the operator has one. It resolves host names as the group's workers would. */
  resolver?: { scope: string; lookup: LookupFunction };
  /** The only brokers at which the operator may log in with its own AWS role. A `*` stands for part of a label. */
  awsRoleHosts?: string[] | undefined;
  /** The only SQS queues for which the operator may use that role, for this group. A `*` stands for part of a name. */
  awsRoleQueues?: string[] | undefined;
}

export interface Secret {
  name: string;
  data: Record<string, string>;
}

export interface MonitorScope {
  /** Leaves out the delayed messages that the group keeps for all its topics together. */
  topicsOnly?: boolean;
}

/** Its methods fail with a ProblemError, within seconds. */
export interface Monitor {
  /** Changes nothing at the broker. Where counting has a cost, it may stop at `enough`. */
  read(enough: number): Promise<SourceReading>;
  /** As `read`, but it creates what the spec declares if that is missing, and does the source's upkeep. */
  readAndMaintain(enough: number): Promise<SourceReading>;
  /**
   * After a reading that found nothing: whether there is surely still nothing. It costs far less, since the groups of
   * a server share one request, and it does no upkeep. It never fails, and is false in any doubt.
   */
  isStillEmpty?(): Promise<boolean>;
  deadLetters(): Promise<number>;
  /** What only the status needs. It costs more than `read`, and is asked for less often. It changes nothing. */
  details(): Promise<SourceDetails>;
  /** Where the group starts, if the broker does not store that yet. Later monitors and workers are given it. */
  readonly startOffsets?: string | undefined;
  close(): Promise<void>;
}

export interface SourceReading {
  /** Messages that a worker could take now. A waiting retry is not one. */
  ready: number;
  /** Its parts, where the source has several `queues`. */
  readyByQueue?: [queue: string, ready: number][];
  /** Whether the count stopped at `enough`. */
  capped?: boolean;
  /** How far behind the count can be. The workers' `isCaughtUp` then corrects it. */
  lagMs?: number;
  /** Messages with workers, if `ready` would miss those of a dead one. Any that no worker reports count as waiting. */
  held?: number;
  /** Only from a scale-only monitor, which gives no `held` of its own. */
  consumers?: ConsumerActivity | undefined;
  /** Why the source needs a worker though nothing may wait, as the end of a sentence. */
  keepAliveReason?: string | undefined;
  /** Set where each part of the source serves one worker only. */
  partitions?: Partitions;
  /** What keeps messages from arriving, though the source could be read. */
  problem?: Problem | undefined;
  /** What is amiss, but stops no work. */
  warning?: Problem | undefined;
}

export type { ConsumerActivity };

/** A figure that the broker cannot give is left out, and never given as zero. */
export interface SourceDetails {
  /** Retries and delayed sends that are not due yet, or are due and have not come back. */
  delayed?: number | undefined;
  /** Messages that are due, but wait for an earlier one with their key or in their partition. */
  blocked?: number | undefined;
  /** The key or partition that holds back the most, and how many. Each of those has to run after the other. */
  longestChain?: { name: string; length: number } | undefined;
  /** Since when the oldest message that is due has waited, in milliseconds since 1970. */
  oldestWaitingSince?: number | undefined;
  /** Why one of the delayed messages last failed, where the source stores that. */
  lastError?: string | undefined;
  /** Retries that do not come back, for example. It makes the group not Ready. */
  problem?: Problem | undefined;
  /** What is amiss, but stops no work. */
  warning?: Problem | undefined;
}

export interface Partitions {
  total: number;
  /** Those with messages that wait or run. */
  busy: number;
}

export interface ConsumerListener {
  onDelivery(delivery: Delivery): void;
  /** Deliveries that the broker has taken back. It will deliver them again; settling them does nothing. */
  onLost(deliveries: Delivery[]): void;
  /** The most messages of one key that a source which orders by key may deliver as one run. 1 if left out. */
  maxRun?(): number;
  /** False while a message that a source received beyond its limit would only have to go back. True if left out. */
  mayReceiveAhead?(): boolean;
  /** True if a limit of 0 is meant to last, so that other workers should have this one's part at once. */
  isPaused?(): boolean;
  /** While a canary is on trial. */
  trialRole?(): TrialRole | undefined;
}

export interface Consumer {
  /** Whether the source is reachable and would deliver, given a limit above zero. */
  readonly subscribed: boolean;
  readonly problem: Problem | undefined;
  /** What is amiss, but stops no work. */
  readonly warning?: Problem | undefined;
  /** For a source whose count lags: the worker asks for messages, and the source has no backlog to give it. */
  readonly isCaughtUp?: boolean;
  /** Sets how many unsettled deliveries there may be; at first, none. Resolves once that is in force. */
  setLimit(limit: number): Promise<void>;
  /** For a source that shares out partitions. It gives a canary few, so the worker does not pace itself. */
  setTrialRole?(role: TrialRole | undefined): void;
  /** Resolves once the broker has confirmed the message. */
  send(message: SendRequest): Promise<void>;
  /** Unsettled deliveries go back to the source. */
  close(): Promise<void>;
}

export interface Envelope {
  id: string;
  body: Buffer | null;
  headers: Record<string, unknown>;
  key: string | undefined;
  timestamp: number;
  contentType: string | undefined;
  correlationId: string | undefined;
  replyTo: string | undefined;
  /** What else the broker holds about the message, such as RabbitMQ's `contentEncoding` and `priority`. */
  properties?: Record<string, string | number> | undefined;
}

/** What has happened to a message so far. The broker stores it, so that it outlives every worker. */
export interface AttemptCounts {
  /** Attempts that have failed. */
  failures: number;
  /** Times in a row that a worker was lost, or its handler crashed, with this message in hand. */
  crashes: number;
  /** Times that it was moved aside for other tenants. Stored only where that makes a copy, and left out if 0. */
  moves?: number;
}

export const DEAD_REASONS = ['attempts-exhausted', 'permanent-error', 'expired', 'poison'] as const;

export interface DeadLetterInfo {
  reason: (typeof DEAD_REASONS)[number];
  error: string;
  /** Several lines, of at most 4,000 characters in all. */
  stack?: string | undefined;
  counts: AttemptCounts;
  /** `namespace/name` */
  group: string;
  /** The user's choice of dead-letter place, if there is one. */
  destination: string | undefined;
  /** Which of several `queues` it came from. */
  queue?: string | undefined;
}

/**
 * A message in a worker's hands. `requeue` and `deadLetter` let go of it only once its copy is safe;
 * if they fail it is still held, and they can be called again.
 */
export interface Delivery {
  readonly message: Envelope;
  readonly counts: AttemptCounts;
  /** An earlier holder seems to have died with it, and `counts` does not include that yet. */
  readonly isCrashRedelivery: boolean;
  /**
   * Set on each message of a run but the first. A run is the next messages of one key, delivered in order and in
   * one go. They may be settled in any order, and no more of the key comes until all are. What is requeued of
   * them comes again in the key's order, so a message waits for an earlier one's delay.
   */
  readonly followsInRun?: boolean;
  /** A requeue with a delay would keep it where it is, and so bring no other message into view. */
  readonly waitsInPlace?: boolean;
  /** Comes before the requeue of a message that is a stable worker's to run, where no other would get it otherwise. */
  decline?(): void;
  acknowledge(): Promise<void>;
  /** `error` is why the attempt failed, for a source that can show it while the retry waits. */
  requeue(counts: AttemptCounts, delayMs: number, error?: string): Promise<void>;
  deadLetter(info: DeadLetterInfo): Promise<void>;
}

export interface SendRequest extends Omit<SendOptions, 'delay' | 'task'> {
  /** Only RabbitMQ takes an exchange. Any other source refuses it as `Unroutable`. */
  destination: Destination;
  body: Uint8Array;
  delayMs: number;
}

/** Its methods fail with a ProblemError, and try nothing again for long. */
export interface AdminClient {
  /** In order. Resolves once the broker has confirmed all. */
  send(messages: OutgoingMessage[]): Promise<void>;
  /** Those that are there as it begins, oldest first. Looking uses none up. */
  deadLetters(): AsyncGenerator<DeadLetterPage>;
  /** Fails if the place is set up so that many looks would use letters up after all. */
  checkLooksAreFree?(): Promise<void>;
  close(): Promise<void>;
}

export interface OutgoingMessage extends Omit<SendRequest, 'destination'> {
  /** A queue, topic, subject or table, in place of the source's own. */
  to?: string | undefined;
}

export interface DeadLetter {
  message: Envelope;
  counts: AttemptCounts;
  reason: string | undefined;
  error: string | undefined;
  stack?: string | undefined;
  group: string | undefined;
  deadAt: number | undefined;
  /** Which of several `queues` it came from. */
  queue?: string | undefined;
}

export interface DeadLetterPage {
  letters: DeadLetter[];
  /**
   * Takes at least one of the letters away, before the next page is asked for. One that is retried goes
   * only once the group has it again, so an interruption can double a letter but not lose it.
   */
  settle(chosen: DeadLetter[], action: 'retry' | 'purge'): Promise<void>;
}
