// How a message's history is stored in its headers. Waiting retries and dead letters outlive
// releases, so a name here never changes its meaning.
import { randomUUID } from 'node:crypto';
import type { Message, Options } from 'amqplib';
import { instantOf } from '../../common/time.ts';
import type { Envelope, DeadLetterInfo, SendRequest, AttemptCounts } from '../contract.ts';
import {
  COPY_HEADERS,
  countsIn,
  deadLetterInfoHeaders,
  HEADER,
  textOf,
  timeIn,
  without,
} from '../kit/history.ts';
import { traceIn, withTrace } from '../trace.ts';

type Headers = Record<string, unknown>;

const EXCHANGE = 'drover-exchange';
const QUEUE = 'drover-queue';
const USER_ID = 'drover-original-user-id';
const BOOKKEEPING = new Set([...COPY_HEADERS, EXCHANGE, QUEUE]);

/** Headers that RabbitMQ acts on. In a copy, CC would fan it out again, and x-death could have it dropped as a cycle. */
const BROKER_HEADER = /^(?:B?CC|x-death|x-(?:first|last)-death-\w+|x-delivery-count|x-acquired-count)$/;

export interface Received {
  raw: Message;
  queue: string;
  message: Envelope;
  counts: AttemptCounts;
}

export function receive(raw: Message, queue: string, now: number): Received {
  const { properties, fields } = raw;
  const headers: Headers = properties.headers ?? {};
  // A dead letter, or another queue's retry, starts afresh and shows its history to the handler.
  const own = headers[QUEUE] === queue && headers[HEADER.deadAt] === undefined;
  const history = own ? headers : {};
  const key = headers[HEADER.key];
  const message = {
    id: textOf(properties.messageId) ?? textOf(headers[HEADER.id]) ?? randomUUID(),
    body: raw.content,
    headers: own ? without(headers, (name) => BOOKKEEPING.has(name) || BROKER_HEADER.test(name)) : headers,
    key: typeof key === 'string' ? key : fields.routingKey,
    timestamp:
      timeIn(history, HEADER.timestamp) ??
      instantOf(headers.timestamp_in_ms) ??
      instantOf(properties.timestamp) ??
      now,
    contentType: textOf(properties.contentType),
    correlationId: textOf(properties.correlationId),
    replyTo: textOf(properties.replyTo),
  };
  return { raw, queue, message, counts: countsIn(history) };
}

/** The properties of a retry: the original's, with its history added. */
export function retryOptions(received: Received, counts: AttemptCounts): Options.Publish {
  return copyOptions(received, counts, {});
}

export function deadLetterOptions(received: Received, info: DeadLetterInfo, now: number): Options.Publish {
  return copyOptions(received, info.counts, deadLetterInfoHeaders(info, now));
}

/** Only a quorum queue sets these. RabbitMQ 4 does so from a message's second delivery on. */
export function isCountedByBroker({ properties: { headers = {} } }: Message): boolean {
  return 'x-delivery-count' in headers || 'x-acquired-count' in headers;
}

/** The properties of a copy that stands in for a message in its own queue. */
export function sameOptions({ raw: { properties, fields }, message }: Received): Options.Publish {
  const { userId, ...kept } = properties as Options.Publish;
  const headers = {
    ...(userId !== undefined && { [USER_ID]: userId }),
    [HEADER.key]: message.key,
    [EXCHANGE]: fields.exchange,
    ...without(properties.headers ?? {}, (name) => /^(?:B?CC|x-(?:delivery|acquired)-count)$/.test(name)),
  };
  return { ...kept, headers, mandatory: true };
}

/** The last resort for headers that leave no room for ours, or that cannot be written back. */
export function withOwnHeadersOnly(options: Options.Publish): Options.Publish {
  const ours = (name: string, value: unknown): boolean =>
    name.startsWith('drover-') && String(value).length <= 2048;
  const all = options.headers as Headers;
  const kept = without(all, (name, value) => !ours(name, value));
  const headers = withTrace(kept, traceIn(all));
  const { persistent, mandatory } = options;
  return { persistent, mandatory, headers: { ...headers, 'drover-headers-dropped': true } };
}

export function outgoingOptions(message: SendRequest, now: number): Options.Publish {
  const { key, replyTo, correlationId, contentType, allowUnrouted, destination } = message;
  // A handler may pass on the headers that it was given.
  const headers = without(message.headers ?? {}, (name) => BOOKKEEPING.has(name) || BROKER_HEADER.test(name));
  return {
    persistent: true,
    mandatory: !allowUnrouted,
    messageId: randomUUID(),
    timestamp: Math.floor((now + message.delayMs) / 1000),
    replyTo,
    correlationId,
    contentType,
    // For a queue, the routing key has to be its name.
    headers: { ...headers, [HEADER.key]: typeof destination === 'string' ? key : undefined },
  };
}

function copyOptions(
  { raw, queue, message }: Received,
  counts: AttemptCounts,
  more: Headers,
): Options.Publish {
  // RabbitMQ would expire the copy early, and refuse it for naming another user.
  const { expiration, userId, ...kept } = raw.properties as Options.Publish;
  const original: Headers = raw.properties.headers ?? {};
  const headers = {
    ...(expiration !== undefined && { 'drover-original-expiration': expiration }),
    ...(userId !== undefined && { [USER_ID]: userId }),
    ...without(original, (name) => name === HEADER.deadAt || BROKER_HEADER.test(name)),
    [HEADER.id]: message.id,
    [HEADER.key]: message.key,
    [EXCHANGE]: original[EXCHANGE] ?? raw.fields.exchange,
    [QUEUE]: queue,
    [HEADER.timestamp]: new Date(message.timestamp).toISOString(),
    [HEADER.attempts]: counts.failures,
    [HEADER.crashes]: counts.crashes,
    ...more,
  };
  return { ...kept, headers, persistent: true, mandatory: true };
}
