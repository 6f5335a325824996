// Which dead letters a filter chooses, and how one is written down. Pure.
import { isUtf8 } from 'node:buffer';
import type { DeadLetter } from '../../brokers/contract.ts';
import { asciiJson, bytesAsJson, type JsonBytes } from '../../common/json.ts';
import type { DeadLetterFilter, DeadLetterJson } from './session.ts';

/** A letter with no time of death meets no bound on it. */
export function matches(
  { message, reason, error, deadAt = NaN }: DeadLetter,
  filter: DeadLetterFilter,
): boolean {
  return (
    (filter.ids?.includes(message.id) ?? true) &&
    (filter.reason === undefined || filter.reason === reason) &&
    (filter.key === undefined || filter.key === message.key) &&
    (filter.error === undefined || (error?.includes(filter.error) ?? false)) &&
    (filter.body === undefined || (message.body?.includes(filter.body) ?? false)) &&
    (filter.from === undefined || deadAt >= filter.from) &&
    (filter.until === undefined || deadAt <= filter.until)
  );
}

export function deadLetterJson(
  { message, counts, group, reason, error, deadAt }: DeadLetter,
  bodyBytes = Infinity,
): DeadLetterJson {
  const { id, key, contentType, correlationId, replyTo, headers, body, timestamp } = message;
  return {
    id,
    group,
    reason,
    error,
    attempts: counts.failures,
    crashes: counts.crashes,
    publishedAt: new Date(timestamp).toISOString(),
    deadAt: deadAt === undefined ? undefined : new Date(deadAt).toISOString(),
    key,
    contentType,
    correlationId,
    replyTo,
    headers: JSON.parse(asciiJson(headers)) as DeadLetterJson['headers'],
    bytes: body?.length ?? 0,
    body: body && startOf(body, bodyBytes),
  };
}

/** Text stays text, though the cut falls within a character. */
function startOf(body: Buffer, bytes: number): JsonBytes {
  const start = body.subarray(0, bytes);
  return start.length < body.length && isUtf8(body) ? start.toString() : bytesAsJson(start);
}
