import { durationMs, formatDuration, MAX_DELAY_MS } from '../../api/duration.ts';
import type { Destination, SendOptions } from '../../api/handler-types.ts';
import { TASK_HEADER } from '../../api/names.ts';
import { MAX_PRIORITY } from '../../api/priority.ts';
import { MAX_BODY_BYTES } from '../../api/size.ts';
import type { Envelope, SendRequest } from '../../brokers/contract.ts';
import { PARENT_HEADER, parentHeader } from '../../brokers/parent.ts';
import { NO_TRACE, traceIn, withTrace } from '../../brokers/trace.ts';
import { exactNumber } from '../../common/json.ts';
import { isRecord } from '../../common/objects.ts';
import type { Call } from './runner.ts';

export const OPTION_TYPES: Record<keyof SendOptions, string[]> = {
  delay: ['number', 'string'],
  headers: ['object'],
  key: ['string'],
  task: ['string'],
  replyTo: ['string'],
  correlationId: ['string'],
  contentType: ['string'],
  allowUnrouted: ['boolean'],
  deduplicationKey: ['string'],
  priority: ['number'],
};

const NO_REPLY =
  "A batch has no one caller to reply to. Use send, to the message's replyTo, with its correlationId and allowUnrouted";

const MAX_WARNINGS = 100;
/** The unknown options that have been warned of. A line for each message would bury the rest of the log. */
const warned = new Set<string>();

type Deliver = (message: SendRequest) => Promise<void>;
type Warn = (fields: object, text: string) => void;
/** Takes what the handler has put in the parent's header, and gives the header. */
type Parent = (given: unknown) => string;
/** A batch has no one caller, and a trace only with tracing on. */
type Origin = Pick<Envelope, 'headers' | 'replyTo' | 'correlationId'> | Pick<Call, 'batchTrace'>;

/** What one attempt sends. The attempt is done only once all of it is confirmed, awaited or not. */
export class Outbox {
  private readonly deliver: Deliver;
  private readonly origin: Origin;
  private readonly warn: Warn;
  private readonly parent: Parent;
  private readonly sends: Promise<void>[] = [];
  private isOpen = true;

  constructor(deliver: Deliver, origin: Origin, warn: Warn, parent: Parent) {
    this.deliver = deliver;
    this.origin = origin;
    this.warn = warn;
    this.parent = parent;
  }

  get isEmpty(): boolean {
    return this.sends.length === 0;
  }

  send(destination: Destination, body: unknown, options?: SendOptions): Promise<void> {
    return this.track(() => {
      if (!this.isOpen)
        throw new Error('send was called after its attempt had ended. Await it in the handler');
      this.warnOfUnknown(options ?? {});
      const own = { ...options?.headers, [PARENT_HEADER]: this.parent(options?.headers?.[PARENT_HEADER]) };
      const { origin } = this;
      const headers = withTrace(
        own,
        'headers' in origin ? traceIn(origin.headers) : (origin.batchTrace ?? NO_TRACE),
      );
      return this.deliver(outgoing(destination, body, { ...options, headers }));
    });
  }

  reply(body: unknown, options?: SendOptions): Promise<void> {
    if (!('headers' in this.origin)) return this.track(() => Promise.reject(new Error(NO_REPLY)));
    const { replyTo, correlationId } = this.origin;
    // A caller that has gone, and its queue with it, is no reason to do the work again.
    if (replyTo) return this.send(replyTo, body, { ...options, correlationId, allowUnrouted: true });
    this.warn({}, 'The message has no reply-to, so the reply is not sent');
    return Promise.resolve();
  }

  /** Makes the attempt depend on the work, which may throw at once. */
  track(work: () => Promise<void>): Promise<void> {
    const sending = Promise.try(work);
    // `confirmed` reports the failure; unhandled, it would end the thread.
    if (this.isOpen) this.sends.push(sending);
    sending.catch(() => {});
    return sending;
  }

  async confirmed(): Promise<void> {
    for (const sending of this.sends) await sending;
  }

  close(): void {
    this.isOpen = false;
  }

  private warnOfUnknown(options: object): void {
    for (const option of Object.keys(options)) {
      if (Object.hasOwn(OPTION_TYPES, option) || warned.has(option) || warned.size >= MAX_WARNINGS) continue;
      warned.add(option);
      const known = Object.keys(OPTION_TYPES).join(', ');
      this.warn({ option }, `send has no option "${option}", so it is ignored. The options are ${known}`);
    }
  }
}

/** In a batch, the handler may give one of its messages' ids. Anything else there was passed on from another message. */
export function parentOf({ message, batch }: Call, group: string, given: unknown): string {
  const parent =
    batch && batch.length > 1 ? batch.find((entry) => entry.message.id === given)?.message : message;
  return parentHeader(group, parent?.id);
}

function outgoing(destination: Destination, body: unknown, options: SendOptions): SendRequest {
  const isNamed = typeof destination === 'string' && destination !== '';
  if (!isNamed && !(isRecord(destination) && typeof destination.exchange === 'string')) {
    throw new TypeError('send: the destination must be a name, or {exchange, routingKey}');
  }
  const { delay = 0, task, headers, key, replyTo, correlationId, allowUnrouted, deduplicationKey } = options;
  const delayMs = typeof delay === 'string' ? durationMs(delay) : delay;
  if (!(delayMs <= MAX_DELAY_MS)) {
    throw new RangeError(
      `send: delay must be milliseconds or a duration, up to ${formatDuration(MAX_DELAY_MS)}`,
    );
  }
  const priority = options.priority ?? undefined;
  if (priority !== undefined && !(Number.isInteger(priority) && priority >= 0 && priority <= MAX_PRIORITY))
    throw new RangeError(`send: priority must be a whole number from 0 to ${MAX_PRIORITY}`);
  const { bytes, contentType } = encodeBody(body);
  if (bytes.length > MAX_BODY_BYTES)
    throw new RangeError(`send: the body is ${bytes.length} bytes, and the limit is 16 MiB`);
  return {
    destination,
    // A copy, so that its memory can be handed to the main thread. A Buffer is often a slice of more.
    body: new Uint8Array(bytes),
    delayMs: Math.max(0, delayMs),
    headers: task === undefined ? headers : { ...headers, [TASK_HEADER]: task },
    contentType: options.contentType ?? contentType,
    key,
    replyTo,
    correlationId,
    allowUnrouted,
    deduplicationKey,
    priority,
  };
}

export function encodeBody(body: unknown): { bytes: Uint8Array; contentType?: string } {
  if (body instanceof ArrayBuffer) return { bytes: new Uint8Array(body) };
  if (ArrayBuffer.isView(body))
    return { bytes: new Uint8Array(body.buffer, body.byteOffset, body.byteLength) };
  if (typeof body === 'string') return { bytes: Buffer.from(body), contentType: 'text/plain; charset=utf-8' };
  return { bytes: Buffer.from(jsonOf(body ?? null)), contentType: 'application/json' };
}

function jsonOf(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    // It may hold a bigint from the headers. A replacer is too slow to use for every body.
    return JSON.stringify(value, (_, member: unknown) =>
      typeof member === 'bigint' ? exactNumber(member) : member,
    );
  }
}
