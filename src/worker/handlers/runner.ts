import { inspect } from 'node:util';
import { TASK_HEADER } from '../../api/names.ts';
import type { Envelope, SendRequest } from '../../brokers/contract.ts';
import { parentIn } from '../../brokers/parent.ts';
import { NO_TRACE, traceIdOf, traceIn, type Trace } from '../../brokers/trace.ts';
import type { Logger } from '../../common/log.ts';
import { isRecord } from '../../common/objects.ts';
import type { Problem } from '../../common/problem.ts';
import { withoutLogins } from '../../common/text.ts';
import { suggestsOutage } from './outage.ts';
import type { Stop } from './stop.ts';
import { refusalIn } from './too-many-requests.ts';

/** How long a handler has to stop by itself once it is told to. */
export const STOP_GRACE_MS = 2000;

export const MAX_STACK_LENGTH = 4000;

export const NO_REASON = 'The handler gave no reason';

/** One kind of handler, as the pipeline sees it. */
export interface Runner {
  /** Whether the handler has started and is not known to be broken. */
  readonly ready: boolean;
  /** Whether it can take a message at this moment. */
  readonly accepting: boolean;
  readonly problem: Problem | undefined;
  /** How many attempts it has room for, those that run included. */
  readonly slots: number;
  /** How often a thread or process of it has died, where the worker keeps those running. */
  readonly crashes?: number;
  /** Resolves within a few seconds of being told to stop, whatever the handler does. */
  run(attempt: Attempt): Promise<Outcome>;
  /** Called when `concurrency` may have been raised. */
  grow?(): void;
  close(): Promise<void>;
}

/** What the worker offers a runner. */
export interface RunnerHost {
  workerId: string;
  /** `namespace/name` */
  group: string;
  log: Logger;
  config: () => Record<string, unknown>;
  concurrency: () => number;
  /** Whether each call has a list of messages. */
  hasBatches: boolean;
  /** Whether the worker makes spans. */
  isTraced?: boolean;
  send: (message: SendRequest) => Promise<void>;
  /** To be called when `accepting` or `slots` has changed. */
  onChange: () => void;
  askToStop: () => void;
  /** Told of the files that the handler loads, where an edit to one is to reload it. */
  onFiles?: ((paths: string[]) => void) | undefined;
}

export interface Entry {
  /** With tracing on, and outside a batch, its trace headers name the attempt's span. */
  message: Envelope;
  /** Of the attempt at this message. Counts from 1. */
  number: number;
}

/** One call of the handler. */
export interface Attempt extends Entry {
  /** In a group with `batch`: all of the call's messages, in order. `message` is the first. */
  batch?: Entry[];
  /** With tracing on, the span of a batch, whose messages each keep their own trace. */
  batchTrace?: Trace | undefined;
  config: Record<string, unknown>;
  stop: Stop;
}

/** The messages of an attempt. */
export type Call = Pick<Attempt, 'message' | 'number' | 'batch' | 'batchTrace'>;

export interface Failure {
  kind: 'failed';
  error: string;
  stack?: string;
  permanent?: boolean;
  /** Of a kind that says more about the handler, or what it calls, than about the message. */
  mayBeOutage?: boolean;
  retryAfterMs?: number;
  /** What the handler called has answered 429. */
  tooManyRequests?: boolean;
  /** The Retry-After of that answer, where the handler gave no `retryAfterMs` of its own. */
  suggestedWaitMs?: number;
  /** The handler only wants the message later. */
  defer?: true;
  /** Others in its batch are done, so the handler works. */
  isAmongSuccesses?: boolean;
}

/** The handler died, for which any message that it held may be to blame. */
export interface Crash {
  kind: 'crashed';
  error: string;
  stack?: string | undefined;
}

export type Outcome =
  /** `failures` are those of a batch's messages that are not done, by their place in it. */
  | { kind: 'done'; failures?: ReadonlyMap<number, Failure> }
  | Failure
  | Crash
  /** `refusal`: what the handler calls has told it to wait. `schedule`: the message is not due yet. */
  | { kind: 'deferred'; delayMs: number | undefined; cause: 'refusal' | 'schedule' | 'other' }
  /** The handler never saw the message, or was ended by another's doing. */
  | { kind: 'unstarted' };

export const DONE: Outcome = { kind: 'done' };
export const UNSTARTED: Outcome = { kind: 'unstarted' };

/** The outcome of a batch whose handler has returned. */
export function doneBut(failures: ReadonlyMap<number, Failure> | undefined): Outcome {
  return failures?.size ? { kind: 'done', failures } : DONE;
}

/** Reads whatever a handler threw, which need not be an Error. */
export function failureOf(thrown: unknown): Failure {
  const { message, cause, stack, permanent, retryAfter, defer } = isRecord(thrown)
    ? thrown
    : ({ message: thrown } as Record<string, unknown>);
  const retryAfterMs = typeof retryAfter === 'number' && retryAfter >= 0 ? retryAfter : undefined;
  const { tooManyRequests, suggestedWaitMs } = refusalIn(permanent === true ? undefined : thrown);
  return {
    kind: 'failed',
    error:
      typeof message === 'string' && message !== ''
        ? withCause(message, cause)
        : inspect(thrown, { depth: 1 }),
    stack: typeof stack === 'string' ? withoutLogins(stack, MAX_STACK_LENGTH) : undefined,
    permanent: permanent === true,
    mayBeOutage: permanent !== true && suggestsOutage(thrown),
    retryAfterMs,
    ...(tooManyRequests && { tooManyRequests }),
    ...(retryAfterMs === undefined && suggestedWaitMs !== undefined && { suggestedWaitMs }),
    ...(defer === true && { defer }),
  };
}

/** `fetch` says only "fetch failed". For a host with several addresses, its cause has a code and no message. */
function withCause(message: string, cause: unknown): string {
  const detail = isRecord(cause) ? cause.message || cause.code : undefined;
  return typeof detail === 'string' && !message.includes(detail) ? `${message}: ${detail}` : message;
}

/** What the handler's spans, sends and log lines belong to. */
export function traceOf({ message, batch, batchTrace }: Call): Trace {
  return batch ? (batchTrace ?? NO_TRACE) : traceIn(message.headers);
}

/** What names an attempt at one message in the log. */
export function messageFields(
  { message, number }: Entry,
  trace = traceIn(message.headers),
): Record<string, unknown> {
  return { messageId: message.id, attempt: number, traceId: traceIdOf(trace), ...parentIn(message.headers) };
}

/** What names a call of the handler in the log. */
export function logFieldsOf(call: Call): Record<string, unknown> {
  const { message, batch, batchTrace } = call;
  if (!batch) return messageFields(call);
  const own = batch.length === 1 ? messageFields(call, batchTrace) : { traceId: traceIdOf(traceOf(call)) };
  return { firstMessageId: message.id, batchSize: batch.length, ...own };
}

/** Only a group with several queues says which. */
export function queueOf({ properties }: Pick<Envelope, 'properties'>): string | undefined {
  return typeof properties?.queue === 'string' ? properties.queue : undefined;
}

export function taskOf({ headers }: Pick<Envelope, 'headers'>): string | undefined {
  const task = headers[TASK_HEADER];
  return typeof task === 'string' || Buffer.isBuffer(task) ? task.toString() : undefined;
}
