// Which dead letters a filter chooses, and how one is written down. Pure.
import { isUtf8 } from 'node:buffer';
import { hash } from 'node:crypto';
import type { DeadLetter } from '../../brokers/contract.ts';
import { traceIdsFor } from '../../brokers/trace-id.ts';
import { traceIdOf, traceIn } from '../../brokers/trace.ts';
import { asciiJson, bytesAsJson, exactNumber, type JsonBytes } from '../../common/json.ts';
import { errorKindOf } from '../dead/error-groups.ts';
import type { DeadLetterFilter, DeadLetterJson, DeadLetterQuery } from './session.ts';

/** A broker may write these anew each time that a letter is read or copied. */
const CHANGING_HEADER =
  /^(?:drover-|x-(?:first|last)-death-|(?:x-(?:death|delivery-count|acquired-count)|timestamp_in_ms|B?CC)$)/;

/** A letter with no time of death meets no bound on it. */
export function matcherFor(filter: DeadLetterFilter): (letter: DeadLetter) => boolean {
  const ids = filter.ids && new Set(filter.ids);
  const meetsRest = ({ message, reason, error, deadAt = NaN }: DeadLetter): boolean =>
    (ids?.has(message.id) ?? true) &&
    (filter.idPrefixes?.some((prefix) => message.id.startsWith(prefix)) ?? true) &&
    (filter.reason === undefined || filter.reason === reason) &&
    (filter.key === undefined || filter.key === message.key) &&
    (filter.error === undefined || (error?.includes(filter.error) ?? false)) &&
    (filter.body === undefined || (message.body?.includes(filter.body) ?? false)) &&
    (filter.from === undefined || deadAt >= filter.from) &&
    (filter.until === undefined || deadAt <= filter.until) &&
    (filter.errorGroup === undefined || filter.errorGroup === errorKindOf(error).id);
  if (!filter.fingerprints) return meetsRest;
  const take = takerOf(filter.fingerprints);
  return (letter) => meetsRest(letter) && take(fingerprintOf(letter));
}

/** Says yes to each of the values as often as it is among them. */
function takerOf(values: string[]): (value: string) => boolean {
  const left = new Map<string, number>();
  for (const value of values) left.set(value, (left.get(value) ?? 0) + 1);
  return (value) => {
    const times = left.get(value) ?? 0;
    if (times > 0) left.set(value, times - 1);
    return times > 0;
  };
}

/** It leaves out when the message was published, which some sources make up at each reading. */
export function fingerprintOf({ message, group, reason, error, deadAt, queue }: DeadLetter): string {
  const headers = Object.entries(message.headers)
    .filter(([name]) => !CHANGING_HEADER.test(name))
    .sort(([a], [b]) => (a < b ? -1 : 1));
  const facts = [
    message.id,
    message.key,
    message.correlationId,
    message.replyTo,
    group,
    reason,
    error,
    deadAt,
    queue,
  ];
  const rest = [headers.length > 0 ? asciiJson(headers) : '', hash('sha256', message.body ?? '')];
  // A slice of the text would keep all of it alive.
  return hash('sha256', JSON.stringify([facts, rest]), 'buffer').toString('hex', 0, 8);
}

export function deadLetterJson(
  letter: DeadLetter,
  { bodyBytes, withDetails, withFingerprints }: Omit<DeadLetterQuery, 'action' | 'filter'> = {},
): DeadLetterJson {
  const { message, counts, group, reason, error, stack, deadAt, queue } = letter;
  const { id, key, contentType, correlationId, replyTo, properties, headers, body, timestamp } = message;
  const isWhole = withDetails ?? bodyBytes === undefined;
  return {
    id,
    ...(withFingerprints && { fingerprint: fingerprintOf(letter) }),
    ...(withDetails && { queue, traceId: traceIdOfLetter(letter) }),
    group,
    reason,
    error,
    stack: isWhole ? stack : undefined,
    attempts: counts.failures,
    crashes: counts.crashes,
    publishedAt: new Date(timestamp).toISOString(),
    deadAt: deadAt === undefined ? undefined : new Date(deadAt).toISOString(),
    key,
    contentType,
    correlationId,
    replyTo,
    properties: isWhole ? properties : undefined,
    headers: isWhole ? headersJson(headers) : {},
    bytes: body?.length ?? 0,
    body: body && startOf(body, bodyBytes ?? Infinity),
  };
}

/** With no `traceparent`, the one that a worker with tracing on gives its attempts. */
function traceIdOfLetter({ message, group, queue }: DeadLetter): string | undefined {
  const properties = queue === undefined ? undefined : { queue };
  return traceIdOf(traceIn(message.headers)) ?? (group && traceIdsFor(group)({ ...message, properties }));
}

function headersJson(headers: Record<string, unknown>): DeadLetterJson['headers'] {
  const text = JSON.stringify(
    headers,
    function (this: Record<string, unknown>, name: string, value: unknown) {
      const original = this[name];
      if (Buffer.isBuffer(original)) return bytesAsJson(original);
      return typeof value === 'bigint' ? String(value) : exactNumber(value);
    },
  );
  return JSON.parse(text) as DeadLetterJson['headers'];
}

/** Text stays text, though the cut falls within a character. */
function startOf(body: Buffer, bytes: number): JsonBytes {
  const start = body.subarray(0, bytes);
  return start.length < body.length && isUtf8(body) ? start.toString() : bytesAsJson(start);
}
