// Reads and writes record batches. kafkajs's own reader would unpack all that it was sent at once, and hides
// the batches that take up offsets but hold no work. It also keeps headers in an object, which loses their order
// and fails on null values and on names such as "constructor", and a dead letter's headers must be intact.
import { bytesOfText, textOfBytes } from '../../../common/escaped-text.ts';
import { isInstant } from '../../../common/time.ts';
import { decompress, loadCodecs } from './codecs.ts';
import { Decoder, Encoder, encodeRecordBatch } from './kafkajs.ts';
import { buildRequest, byId, byTopic, type KafkaRequest, type Partition } from './protocol.ts';

/** Where each field of a batch's header is. */
const AT = {
  length: 8,
  magic: 16,
  attributes: 21,
  lastDelta: 23,
  firstTime: 27,
  maxTime: 35,
  producer: 43,
  count: 57,
  records: 61,
};
const FLAG = { codec: 0x07, logAppendTime: 0x08, transactional: 0x10, control: 0x20 };
const FORMAT = 2;
const NO_TIMESTAMP = -1;
/** Small records share this much memory, since to allocate it costs more than to decode one. */
const SHARED_BYTES = 2048;
/** Three bytes of a varint, which are 17 minutes between a batch's records. */
const SHORT_VARINT_BYTES = 3;

export interface FetchedPartition {
  errorCode: number;
  aborted: { producer: bigint; firstOffset: number }[];
  /** It can end within a batch. */
  bytes: Buffer;
}

export interface RecordBatch {
  firstOffset: number;
  /** The offset after its last record, even if compaction has removed that. */
  nextOffset: number;
  /** 0 for a transaction's marker, and for records that were aborted. */
  count: number;
  codec: number;
  firstTimestamp: bigint;
  /** Set where the broker's time replaces the publisher's. */
  appendedAt: bigint | undefined;
  records: Buffer;
}

/**
 * It reads committed records only. The broker may pass `maxBytes` to send the first partition one whole batch.
 * An answer that would pass a quota comes with no partition at all.
 */
export function fetchRequest(
  partitions: (Partition & { fetchOffset: number; maxBytes: number })[],
  limits: { maxBytes: number; maxWaitTime: number },
): KafkaRequest<Map<string, FetchedPartition>> {
  return withOwnDecoder(buildRequest('Fetch', { ...limits, minBytes: 1, topics: byTopic(partitions) }));
}

function withOwnDecoder({
  request,
  response,
  older,
}: KafkaRequest<unknown>): KafkaRequest<Map<string, FetchedPartition>> {
  return {
    request,
    response: { ...response, decode: (payload) => decodeFetch(payload, request.apiVersion) },
    older: older && (() => withOwnDecoder(older())),
  };
}

function decodeFetch(payload: Buffer, version: number): Map<string, FetchedPartition> {
  const decoder = new Decoder(payload);
  function readPartition(): FetchedPartition & { partition: number } {
    const [partition, errorCode] = [decoder.readInt32(), decoder.readInt16()];
    decoder.forward(3 * 8); // The log's end, stable end and start
    const aborted = decoder.readArray(() => ({
      producer: decoder.readInt64(),
      firstOffset: Number(decoder.readInt64()),
    }));
    return { partition, errorCode, aborted, bytes: decoder.readBytes() ?? Buffer.alloc(0) };
  }
  decoder.forward(4); // The throttle time
  if (version >= 7) decoder.forward(2 + 4); // The error and id of a fetch session
  return byId(
    decoder.readArray(() => ({ topic: decoder.readString(), partitions: decoder.readArray(readPartition) })),
  );
}

export function* batchesIn({ bytes, aborted }: FetchedPartition): Generator<RecordBatch> {
  const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint>();
  for (const batch of wholeBatches(bytes)) {
    if (batch[AT.magic] !== FORMAT) throw new Error('it is in a format from before Kafka 0.11');
    const attributes = batch.readInt16BE(AT.attributes);
    const firstOffset = Number(batch.readBigInt64BE(0));
    const nextOffset = firstOffset + batch.readInt32BE(AT.lastDelta) + 1;
    const producer = batch.readBigInt64BE(AT.producer);

    for (let next = upcoming.at(-1); next && next.firstOffset < nextOffset; next = upcoming.at(-1)) {
      aborting.add(next.producer);
      upcoming.pop();
    }
    const isMarker = (attributes & FLAG.control) !== 0;
    const isAborted = (attributes & FLAG.transactional) !== 0 && aborting.has(producer);
    if (isMarker) aborting.delete(producer);

    yield {
      firstOffset,
      nextOffset,
      count: isMarker || isAborted ? 0 : batch.readInt32BE(AT.count),
      codec: attributes & FLAG.codec,
      firstTimestamp: batch.readBigInt64BE(AT.firstTime),
      appendedAt: attributes & FLAG.logAppendTime ? batch.readBigInt64BE(AT.maxTime) : undefined,
      records: batch.subarray(AT.records),
    };
  }
}

/** Has to come before `recordsIn`. */
export function loadCodecsFor({ bytes }: FetchedPartition): Promise<void> {
  return loadCodecs([...wholeBatches(bytes)].map((batch) => (batch[AT.attributes + 1] ?? 0) & FLAG.codec));
}

function* wholeBatches(bytes: Buffer): Generator<Buffer> {
  for (let start = 0; start + AT.magic <= bytes.length;) {
    const end = start + AT.length + 4 + bytes.readUInt32BE(start + AT.length);
    if (end > bytes.length) return;
    yield bytes.subarray(start, end);
    start = end;
  }
}

export type Header = [name: string, value: Buffer | null];

export interface Contents {
  key: Buffer | null;
  value: Buffer | null;
  headers: Header[];
}

export interface LogRecord extends Contents {
  offset: number;
  /** -1 if the publisher set none. */
  timestamp: number;
  /** In decimal, where the timestamp is no time that a message can have: 0, for example, or one in nanoseconds. */
  oddTimestamp?: string | undefined;
  bytes: number;
}

export function* recordsIn(batch: RecordBatch, fromOffset: number): Generator<LogRecord> {
  if (batch.count === 0 || batch.nextOffset <= fromOffset) return;
  const all = new Decoder(decompress(batch.codec, batch.records));
  const firstMs = Number(batch.firstTimestamp);
  let [copy, copiedFrom] = [new Decoder(Buffer.alloc(0)), 0];
  for (let index = 0; index < batch.count; index++) {
    const length = all.readVarInt();
    const start = all.offset;
    if (length <= 0 || start >= all.buffer.length) throw new Error('a batch has fewer records than it says');
    all.forward(length);
    if (all.offset > copiedFrom + copy.buffer.length) {
      // A copy, or one record that waits for a retry would keep all that was fetched with it.
      const view = all.buffer.subarray(start, start + Math.max(length, SHARED_BYTES));
      [copy, copiedFrom] = [new Decoder(Buffer.allocUnsafeSlow(view.length)), start];
      view.copy(copy.buffer);
    }
    copy.offset = start - copiedFrom;
    const record = decodeRecord(copy, length, batch, firstMs);
    if (record.offset >= fromOffset) yield record;
  }
}

function decodeRecord(
  decoder: Decoder,
  length: number,
  { firstOffset, firstTimestamp, appendedAt }: RecordBatch,
  firstMs: number,
): LogRecord {
  const end = decoder.offset + length;
  decoder.forward(1); // Attributes, which are unused
  const delta = readTimeDelta(decoder);
  const offset = firstOffset + decoder.readVarInt();
  const key = decoder.readVarIntBytes();
  const value = decoder.readVarIntBytes();
  const headers: Header[] = [];
  for (
    let left = decoder.readVarInt();
    left > 0 && decoder.offset <= Math.min(end, decoder.buffer.length);
    left--
  )
    headers.push([textOfBytes(decoder.readVarIntBytes() ?? Buffer.alloc(0)), decoder.readVarIntBytes()]);
  if (decoder.offset !== end || end > decoder.buffer.length)
    throw new Error('a record is not as long as it says');
  const isExact = appendedAt === undefined && typeof delta === 'number' && isInstant(firstMs);
  const timestamp = isExact ? firstMs + delta : Number(appendedAt ?? firstTimestamp + BigInt(delta));
  const isOdd = timestamp !== NO_TIMESTAMP && !isInstant(timestamp);
  const oddTimestamp = isOdd ? String(BigInt.asIntN(64, firstTimestamp + BigInt(delta))) : undefined;
  return { offset, timestamp, oddTimestamp, key, value, headers, bytes: length };
}

/** kafkajs makes several objects for each byte of a long. */
function readTimeDelta(decoder: Decoder): number | bigint {
  const start = decoder.offset;
  const short = decoder.readVarInt();
  if (decoder.offset - start <= SHORT_VARINT_BYTES) return short;
  decoder.offset = start;
  return decoder.readVarLong().value;
}

export async function encodeBatch(contents: Contents[], now: number): Promise<Buffer> {
  const records = contents.map(({ key, value, headers }, offsetDelta) => {
    const [attributes, timestampDelta] = [0, 0];
    const record = new Encoder().writeInt8(attributes).writeVarInt(timestampDelta).writeVarInt(offsetDelta);
    record.writeVarIntBytes(key).writeVarIntBytes(value).writeVarInt(headers.length);
    for (const [name, bytes] of headers) record.writeVarIntBytes(bytesOfText(name)).writeVarIntBytes(bytes);
    return new Encoder().writeVarIntBytes(record.buffer);
  });
  const lastOffsetDelta = records.length - 1;
  return (await encodeRecordBatch({ records, lastOffsetDelta, firstTimestamp: now, maxTimestamp: now }))
    .buffer;
}
