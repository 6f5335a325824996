// Between Kafka's records and Drover's messages.
import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../../../common/bytes.ts';
import { bytesOfText, textOfBytes } from '../../../common/escaped-text.ts';
import { isInstant } from '../../../common/time.ts';
import type { Envelope, DeadLetterInfo, SendRequest, AttemptCounts } from '../../contract.ts';
import {
  asPairs,
  byName,
  deadLetterInfoHeaders,
  HEADER,
  historyHeaders,
  outgoingHeaders,
  propertiesIn,
  textOf,
  withPairs,
} from '../../kit/history.ts';
import type { Contents, Header, LogRecord } from '../wire/records.ts';
import { unwrap } from './delays.ts';

/** A copy has a timestamp of its own, and its history holds only a date. */
const ODD_TIMESTAMP = 'drover-original-timestamp';

/** For records with no usable timestamp, so that a retry in place does not make them new again. */
const firstDeliveredAt = new WeakMap<LogRecord, number>();

export interface DecodedRecord {
  message: Envelope;
  /** What a copy holds: the record as its publisher wrote it. */
  contents: Contents;
  counts: AttemptCounts;
}

/** `key` is the record's key as text, if the caller has that already. */
export function decodeMessage(
  partitionId: string,
  record: LogRecord,
  isDelayTopic: boolean,
  key?: string,
): DecodedRecord {
  const delayed = isDelayTopic ? unwrap(record) : undefined;
  const contents = delayed?.contents ?? record;
  const header = delayed && 'id' in delayed.header ? delayed.header : undefined;
  const headers = byName(
    contents.headers.map(([name, bytes]) => [name, bytes && isUtf8(bytes) ? bytes.toString() : bytes]),
  );
  const { contentType, correlationId, replyTo } = propertiesIn(headers);
  const oddTimestamp = record.oddTimestamp ?? textOf(headers[ODD_TIMESTAMP]);
  if (oddTimestamp !== undefined) delete headers[ODD_TIMESTAMP];
  const message = {
    id: header?.id ?? `${partitionId}:${record.offset}`,
    body: contents.value,
    headers,
    key: key ?? (contents.key ? textOfBytes(contents.key) : undefined),
    timestamp: header && isInstant(header.timestamp) ? header.timestamp : timeOf(record),
    contentType,
    correlationId,
    replyTo,
    properties: oddTimestamp === undefined ? undefined : { timestamp: oddTimestamp },
  };
  return {
    message,
    contents: record.oddTimestamp ? withHeaders(contents, { [ODD_TIMESTAMP]: oddTimestamp }) : contents,
    counts: header ? countsOf(header) : { failures: 0, crashes: 0 },
  };
}

function countsOf({ failures = 0, crashes = 0, moves }: Partial<AttemptCounts>): AttemptCounts {
  return { failures, crashes, ...(moves ? { moves } : {}) };
}

function timeOf(record: LogRecord): number {
  if (isInstant(record.timestamp)) return record.timestamp;
  const time = firstDeliveredAt.get(record) ?? Date.now();
  firstDeliveredAt.set(record, time);
  return time;
}

export function deadLetterOf({ message, contents }: DecodedRecord, info: DeadLetterInfo): Contents {
  const added = {
    [HEADER.id]: message.id,
    ...historyHeaders(message, info.counts),
    ...deadLetterInfoHeaders(info, Date.now()),
  };
  // The stack of an earlier death would pass for this one's.
  const kept = contents.headers.filter(([name]) => name !== HEADER.stack);
  return withHeaders({ ...contents, headers: kept }, added);
}

function withHeaders(contents: Contents, added: Record<string, unknown>): Contents {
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
  return bytesOfText(
    typeof value === 'string' || typeof value === 'bigint' ? String(value) : JSON.stringify(value),
  );
}
