// The headers in which a copy of a message carries its history. Waiting retries and dead letters
// outlive releases, so a name here never changes its meaning.
import { textOfBytes } from '../../common/escaped-text.ts';
import type { Envelope, DeadLetterInfo, SendRequest, AttemptCounts } from '../contract.ts';

export const HEADER = {
  id: 'drover-id',
  key: 'drover-key',
  timestamp: 'drover-timestamp',
  attempts: 'drover-attempts',
  crashes: 'drover-crashes',
  moves: 'drover-moves',
  deadAt: 'drover-dead-at',
  reason: 'drover-reason',
  error: 'drover-error',
  stack: 'drover-stack',
  group: 'drover-group',
  /** On a dead letter of a group with several `queues`. */
  fromQueue: 'drover-from-queue',
  /** On a copy that had no room for all of the message's headers. */
  dropped: 'drover-headers-dropped',
  /** On a delayed message: when it is due, and where it then goes if it is no retry. */
  dueAt: 'drover-due-at',
  destination: 'drover-destination',
  correlationId: 'drover-correlation-id',
  replyTo: 'drover-reply-to',
};

/** What every copy carries, though `moves` only once there is one. */
export const COPY_HEADERS = [
  HEADER.id,
  HEADER.key,
  HEADER.timestamp,
  HEADER.attempts,
  HEADER.crashes,
  HEADER.moves,
];

const CONTENT_TYPE = 'content-type';
const OURS = new Set([
  ...COPY_HEADERS,
  HEADER.stack,
  HEADER.dueAt,
  HEADER.destination,
  HEADER.correlationId,
  HEADER.replyTo,
]);

type Headers = Record<string, unknown>;

export function historyHeaders({ timestamp }: Envelope, counts: AttemptCounts): Record<string, string> {
  return {
    [HEADER.timestamp]: new Date(timestamp).toISOString(),
    [HEADER.attempts]: String(counts.failures),
    [HEADER.crashes]: String(counts.crashes),
    ...(counts.moves ? { [HEADER.moves]: String(counts.moves) } : {}),
  };
}

export function deadLetterInfoHeaders(
  { reason, error, stack, group, queue }: DeadLetterInfo,
  now: number,
): Record<string, string> {
  return {
    [HEADER.reason]: reason,
    [HEADER.error]: error.toWellFormed(),
    ...(stack && { [HEADER.stack]: stack.toWellFormed() }),
    [HEADER.group]: group,
    ...(queue && { [HEADER.fromQueue]: queue }),
    [HEADER.deadAt]: new Date(now).toISOString(),
  };
}

/** `asNumber` is for a broker whose headers hold only text. */
export function countsIn(headers: Headers, asNumber?: (text: string) => number): AttemptCounts {
  const failures = countOf(headers[HEADER.attempts], asNumber);
  const crashes = countOf(headers[HEADER.crashes], asNumber);
  const moves = countOf(headers[HEADER.moves], asNumber);
  return moves > 0 ? { failures, crashes, moves } : { failures, crashes };
}

export function timeIn(headers: Headers, name: string): number | undefined {
  const text = textOf(headers[name]);
  const time = text === undefined ? 0 : Date.parse(text);
  return time > 0 ? time : undefined;
}

export function textOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value || undefined;
  return Buffer.isBuffer(value) ? textOfBytes(value) || undefined : undefined;
}

export function without(headers: Headers, unwanted: (name: string, value: unknown) => boolean): Headers {
  return Object.fromEntries(Object.entries(headers).filter(([name, value]) => !unwanted(name, value)));
}

/** For brokers whose messages have headers, but no properties. */
export function propertiesIn(headers: Headers): Pick<Envelope, 'contentType' | 'correlationId' | 'replyTo'> {
  return {
    contentType: textOf(headers[CONTENT_TYPE] ?? headers['Content-Type']),
    correlationId: textOf(headers[HEADER.correlationId]),
    replyTo: textOf(headers[HEADER.replyTo]),
  };
}

/** A handler may pass on the headers that it was given, and Drover's must not travel with them. */
export function outgoingHeaders({ headers = {}, contentType, correlationId, replyTo }: SendRequest): Headers {
  const properties = {
    [CONTENT_TYPE]: contentType,
    [HEADER.correlationId]: correlationId,
    [HEADER.replyTo]: replyTo,
  };
  return {
    ...without(headers, (name, value) => OURS.has(name) || value === undefined),
    ...without(properties, (_, value) => value === undefined),
  };
}

/** Headers as a handler sees them: a name that comes more than once has a list. */
export function byName<Value>(pairs: [string, Value][]): Record<string, Value | Value[]> {
  if (pairs.length === 0) return {};
  return Object.fromEntries(
    [...Map.groupBy(pairs, ([name]) => name)].map(([name, group]) => {
      const values = group.map(([, value]) => value);
      return [name, values.length === 1 ? (values[0] as Value) : values];
    }),
  );
}

export function asPairs(headers: Headers): [string, unknown][] {
  return Object.entries(headers).flatMap(([name, values]) =>
    [values].flat().map((value): [string, unknown] => [name, value]),
  );
}

/** The added ones go last, in place of any with their names. */
export function withPairs<Pair extends [string, ...unknown[]]>(pairs: Pair[], added: Pair[]): Pair[] {
  return [...pairs.filter(([name]) => !added.some(([other]) => other === name)), ...added];
}

function countOf(header: unknown, asNumber: ((text: string) => number) | undefined): number {
  const value = typeof header === 'string' ? asNumber?.(header) : header;
  return typeof value === 'number' && Number.isSafeInteger(value) && value > 0 ? value : 0;
}
