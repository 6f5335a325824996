// Between Kafka's records and Drover's messages.
import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../../../common/bytes.ts';
import type { Envelope, DeadLetterInfo, SendRequest, AttemptCounts } from '../../contract.ts';
import {
  asPairs,
  byName,
  deadLetterInfoHeaders,
  HEADER,
  historyHeaders,
  outgoingHeaders,
  propertiesIn,
  withPairs,
} from '../../kit/history.ts';
import type { Contents, Header, LogRecord } from '../wire/records.ts';
import { unwrap } from './delays.ts';

export interface DecodedRecord {
  message: Envelope;
  /** As the publisher wrote it. */
  contents: Contents;
  counts: AttemptCounts;
}

export function decodeMessage(partitionId: string, record: LogRecord, isDelayTopic: boolean): DecodedRecord {
  const delayed = isDelayTopic ? unwrap(record) : undefined;
  const contents = delayed?.contents ?? record;
  const header = delayed && 'id' in delayed.header ? delayed.header : undefined;
  const headers = byName(
    contents.headers.map(([name, bytes]) => [name, bytes && isUtf8(bytes) ? bytes.toString() : bytes]),
  );
  const { contentType, correlationId, replyTo } = propertiesIn(headers);
  const message = {
    id: header?.id ?? `${partitionId}:${record.offset}`,
    body: contents.value,
    headers,
    key: contents.key?.toString(),
    timestamp: header?.timestamp ?? (record.timestamp > 0 ? record.timestamp : Date.now()),
    contentType,
    correlationId,
    replyTo,
  };
  return { message, contents, counts: { failures: header?.failures ?? 0, crashes: header?.crashes ?? 0 } };
}

export function deadLetterOf({ message, contents }: DecodedRecord, info: DeadLetterInfo): Contents {
  const added = {
    [HEADER.id]: message.id,
    ...historyHeaders(message, info.counts),
    ...deadLetterInfoHeaders(info, Date.now()),
  };
  return { ...contents, headers: withPairs(contents.headers, toHeaders(added)) };
}

export function contentsOf(message: SendRequest): Contents {
  return {
    key: toBytes(message.key),
    value: toBytes(message.body),
    headers: toHeaders(outgoingHeaders(message)),
  };
}

function toHeaders(headers: Record<string, unknown>): Header[] {
  return asPairs(headers).map(([name, value]) => [name, toBytes(value)]);
}

function toBytes(value: unknown): Buffer | null {
  if (value === null || value === undefined) return null;
  if (value instanceof Uint8Array) return asBuffer(value);
  if (value instanceof Date) return Buffer.from(value.toISOString());
  return Buffer.from(
    typeof value === 'string' || typeof value === 'bigint' ? String(value) : JSON.stringify(value),
  );
}
