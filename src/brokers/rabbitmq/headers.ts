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

type Headers = Record<string, unknown>;

const EXCHANGE = 'drover-exchange';
const QUEUE = 'drover-queue';
/** Begins the name under which a copy holds what RabbitMQ would act on. */
const ORIGINAL = 'drover-original-';
const USER_ID = `${ORIGINAL}user-id`;
const EXPIRATION = `${ORIGINAL}expiration`;
const BOOKKEEPING = new Set([...COPY_HEADERS, HEADER.stack, EXCHANGE, QUEUE]);

/** Those that an Envelope has no field for. The delivery mode is not one, since every copy is persistent. */
const OTHER_PROPERTIES = [
  'contentEncoding',
  'type',
  'appId',
  'userId',
  'priority',
  'expiration',
  'timestamp',
  'clusterId',
] as const;

/** Headers that RabbitMQ acts on. In a copy, CC would fan it out again, and x-death could have it dropped as a cycle. */
const BROKER_HEADER =
  /^(?:B?CC|x-death|x-(?:first|last)-death-(?:queue|reason|exchange)|x-(?:delivery|acquired)-count)$/;
/** These describe one delivery, and not the message. */
const DELIVERY_COUNT = /^x-(?:delivery|acquired)-count$/;

export interface Received {
  raw: Message;
  queue: string;
  message: Envelope;
  counts: AttemptCounts;
}

export function idIn({
  messageId,
  headers,
}: {
  messageId?: unknown;
  headers?: Headers | undefined;
}): string | undefined {
  return textOf(messageId) ?? textOf(headers?.[HEADER.id]);
}

export function receive(raw: Message, queue: string, now: number): Received {
  const { properties, fields } = raw;
  const headers: Headers = properties.headers ?? {};
  const own = isRetryFor(queue, headers);
  const history = own ? headers : {};
  const key = headers[HEADER.key];
  const message = {
    id: idIn(properties) ?? randomUUID(),
    body: raw.content,
    headers: own ? asFirstDelivered(headers) : headers,
    key: typeof key === 'string' ? key : (textOf(key) ?? fields.routingKey),
    timestamp:
      timeIn(history, HEADER.timestamp) ??
      Math.ceil(instantOf(headers.timestamp_in_ms) ?? instantOf(properties.timestamp) ?? now),
    contentType: textOf(properties.contentType),
    correlationId: textOf(properties.correlationId),
    replyTo: textOf(properties.replyTo),
    properties: otherProperties(properties, movedProperties(headers)),
  };
  return { raw, queue, message, counts: countsIn(history) };
}

/** A dead letter, or another queue's retry, starts afresh and shows its history to the handler. */
function isRetryFor(queue: string, headers: Headers): boolean {
  return headers[QUEUE] === queue && headers[HEADER.deadAt] === undefined;
}

function asFirstDelivered(headers: Headers): Headers {
  const kept = without(headers, (name) => BOOKKEEPING.has(name) || BROKER_HEADER.test(name));
  return renamed(kept, (name) => {
    const original = name.startsWith(ORIGINAL) ? name.slice(ORIGINAL.length) : '';
    return BROKER_HEADER.test(original) ? original : name;
  });
}

function renamed(headers: Headers, nameFor: (name: string) => string): Headers {
  return Object.fromEntries(Object.entries(headers).map(([name, value]) => [nameFor(name), value]));
}

type Moved = Partial<Record<(typeof OTHER_PROPERTIES)[number], string | undefined>>;

/** What a copy holds in headers, because RabbitMQ would act on it as a property. */
function movedProperties(headers: Headers): Moved | undefined {
  if (headers[EXCHANGE] === undefined) return undefined;
  return { userId: textOf(headers[USER_ID]), expiration: textOf(headers[EXPIRATION]) };
}

function otherProperties(
  properties: Message['properties'],
  moved: Moved | undefined,
): Envelope['properties'] {
  let found: Envelope['properties'];
  for (const name of OTHER_PROPERTIES) {
    const value = (properties[name] as string | number | bigint | undefined) ?? moved?.[name];
    if (value !== undefined) (found ??= {})[name] = typeof value === 'bigint' ? String(value) : value;
  }
  return found;
}

/** The properties of a retry: the original's, with its history added. */
export function retryOptions(received: Received, counts: AttemptCounts): Options.Publish {
  return copyOptions(received, counts, {});
}

export function deadLetterOptions(received: Received, info: DeadLetterInfo, now: number): Options.Publish {
  return copyOptions(received, { ...info.counts, moves: 0 }, deadLetterInfoHeaders(info, now));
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

export function outgoingOptions(message: SendRequest, now: number): Options.Publish {
  const { key, replyTo, correlationId, contentType, priority, allowUnrouted, destination } = message;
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
    priority,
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
  const { expiration: _expiration, userId: _userId, ...kept } = raw.properties as Options.Publish;
  const original: Headers = raw.properties.headers ?? {};
  // What the broker has added to a retry is about its delay queue.
  const stale = isRetryFor(queue, original) ? BROKER_HEADER : DELIVERY_COUNT;
  const current = without(
    original,
    (name) =>
      name === HEADER.deadAt || name === HEADER.stack || name === HEADER.fromQueue || stale.test(name),
  );
  const headers = {
    ...renamed(current, (name) => (BROKER_HEADER.test(name) ? ORIGINAL + name : name)),
    [EXPIRATION]: message.properties?.expiration,
    [USER_ID]: message.properties?.userId,
    [HEADER.id]: message.id,
    [HEADER.key]: message.key,
    [EXCHANGE]: original[EXCHANGE] ?? raw.fields.exchange,
    [QUEUE]: queue,
    [HEADER.timestamp]: new Date(message.timestamp).toISOString(),
    [HEADER.attempts]: counts.failures,
    [HEADER.crashes]: counts.crashes,
    [HEADER.moves]: counts.moves || undefined,
    ...more,
  };
  return { ...kept, headers, persistent: true, mandatory: true };
}
