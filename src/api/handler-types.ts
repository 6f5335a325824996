// The published types for module handlers: `import type { Handler } from 'drover'`.
// This file imports nothing, so that it stands alone in a user's project.

export interface Message<Payload = unknown> {
  /** The publisher's message id or the row's id, or else one that Drover made. The same on every retry. */
  readonly id: string;
  /** The bytes as published. Null only for a Kafka tombstone, or a row whose body is NULL. */
  readonly body: Buffer | null;
  /** An integer that a number cannot hold exactly is a bigint. */
  readonly headers: Readonly<Record<string, unknown>>;
  /** What else the broker holds, such as RabbitMQ's `contentEncoding`, `type`, `appId`, `userId` and `priority`. */
  readonly properties: Readonly<Record<string, string | number>>;
  /** The routing key or subject that the message first came with, or the key of its record or row. */
  readonly key: string | undefined;
  /** The queue that it came from, in a group with several `queues`. */
  readonly queue: string | undefined;
  /** Counts from 1. */
  readonly attempt: number;
  /** The publisher's timestamp, or else the first delivery, in milliseconds since 1970. */
  readonly timestamp: number;
  readonly contentType: string | undefined;
  readonly correlationId: string | undefined;
  readonly replyTo: string | undefined;
  /** The W3C Trace Context header, if it is well formed, or with tracing on the attempt's. Sends carry the trace on. */
  readonly traceparent: string | undefined;
  /** Set only beside a `traceparent`. */
  readonly tracestate: string | undefined;
  /** What `decode` gave, or else the `drover-task` header. */
  readonly task: string | undefined;
  /** What `decode` gave, or else `json()`. */
  readonly payload: Payload;
  text: () => string;
  /** Throws a permanent error if the body is not JSON. */
  json: () => Payload;
}

/** A queue, topic, subject or table by name, or a RabbitMQ exchange. */
export type Destination = string | { exchange: string; routingKey?: string };

export interface SendOptions {
  /** Milliseconds, or a duration such as `10s`. At most 30 days. */
  delay?: number | string;
  /** The message's `traceparent` and `tracestate` are added, unless these have a `traceparent`. */
  headers?: Record<string, unknown>;
  key?: string;
  replyTo?: string;
  correlationId?: string;
  contentType?: string;
  /** Sets the `drover-task` header. */
  task?: string;
  /** Count the send as done even if no queue takes the message. */
  allowUnrouted?: boolean;
  /** The send is dropped if a message with this key is there already. Only for a SQL table or a FIFO queue of SQS. */
  deduplicationKey?: string;
  /** A whole number from 0 to 255. Higher comes first, in a priority queue of RabbitMQ or a SQL table. */
  priority?: number;
}

type LogMethod = ((message: string) => void) & ((fields: object, message?: string) => void);

/** A pino logger. */
export type Log = Record<'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal', LogMethod> & {
  child(fields: Record<string, unknown>): Log;
};

export interface WorkerContext<Config = Record<string, unknown>> {
  /** The group's `config` as it is now. */
  readonly config: Config;
  readonly log: Log;
  readonly workerId: string;
}

export interface Context<Config = Record<string, unknown>> extends WorkerContext<Config> {
  /** Aborts when the attempt times out, or when the broker takes the message back. */
  readonly signal: AbortSignal;
  /** Bytes and strings go as they are, anything else as JSON. Resolves once the broker has confirmed. */
  send: (destination: Destination, body: unknown, options?: SendOptions) => Promise<void>;
  /** Sends to the message's `replyTo`, with its correlation id. */
  reply: (body: unknown, options?: Pick<SendOptions, 'headers' | 'contentType'>) => Promise<void>;
}

/** Returning means done. Throwing means a retry, and in the end a dead letter. */
export type Handler<Payload = unknown, Config = Record<string, unknown>> = (
  message: Message<Payload>,
  context: Context<Config>,
) => unknown;

export interface BatchMessage<Payload = unknown> extends Message<Payload> {
  /** Fails this message alone, as if `error` had been thrown for it. The first call counts. */
  fail: (error: unknown) => void;
}

/** It has no `reply`, and `send` adds no trace, since each message has its own caller and its own trace. */
export type BatchContext<Config = Record<string, unknown>> = Omit<Context<Config>, 'reply'>;

/**
 * For a group with `batch`. Returning means that all are done, but for those whose `fail` was called.
 * Throwing has the batch split and run again, until the message at fault is alone.
 */
export type BatchHandler<Payload = unknown, Config = Record<string, unknown>> = (
  messages: BatchMessage<Payload>[],
  context: BatchContext<Config>,
) => unknown;

/** Properties that Drover looks for on whatever a handler throws. */
export interface HandlerError {
  /** Dead-letter the message with no further attempt. */
  permanent?: boolean;
  /** Milliseconds until the next attempt, in place of the back-off. */
  retryAfter?: number;
  /** The message has not failed. It comes back after `retryAfter`, at no cost of an attempt. */
  defer?: boolean;
}

export interface Decoded {
  task?: string;
  payload?: unknown;
}

// oxlint-disable-next-line typescript/no-explicit-any -- Each handler states its own payload.
type AnyPayload = any;

/** All that a module may export. It needs `default` or `tasks`. Any function may be async. */
export interface HandlerModule<Config = Record<string, unknown>> {
  default?: Handler<AnyPayload, Config>;
  tasks?: Record<string, Handler<AnyPayload, Config>>;
  decode?: (message: Message, context: Context<Config>) => Decoded | Promise<Decoded>;
  setup?: (context: WorkerContext<Config>) => unknown;
  teardown?: (context: WorkerContext<Config>) => unknown;
  beforeMessage?: Handler<AnyPayload, Config>;
  /** `error` is what the attempt threw, if anything. */
  afterMessage?: (message: Message, context: Context<Config>, error: unknown) => unknown;
  /** Asked after each attempt. True has the worker finish what it holds and be replaced. */
  canStop?: (context: WorkerContext<Config>) => boolean | Promise<boolean>;
}

/** All that a module may export in a group with `batch`. A hook that throws fails only its own message. */
export interface BatchModule<Config = Record<string, unknown>> extends Pick<
  HandlerModule<Config>,
  'setup' | 'teardown' | 'canStop'
> {
  default: BatchHandler<AnyPayload, Config>;
  decode?: (message: BatchMessage, context: BatchContext<Config>) => Decoded | Promise<Decoded>;
  beforeMessage?: (message: BatchMessage<AnyPayload>, context: BatchContext<Config>) => unknown;
  /** `error` is what the message failed with, or else what the handler threw, if anything. */
  afterMessage?: (message: BatchMessage, context: BatchContext<Config>, error: unknown) => unknown;
}
