// kafkajs keeps headers in an object, which loses their order and fails on null values and on names such
// as "constructor". A dead letter's headers must be intact, so records are read and written here.
import Decoder from 'kafkajs/src/protocol/decoder.js';
import Encoder from 'kafkajs/src/protocol/encoder.js';
import { RecordBatch as encodeRecordBatch } from 'kafkajs/src/protocol/recordBatch/v0/index.js';
import type { RecordBatch } from './batches.ts';
import { decompress } from './codecs.ts';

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
  bytes: number;
}

export function* recordsIn(batch: RecordBatch, fromOffset: number): Generator<LogRecord> {
  if (batch.count === 0 || batch.nextOffset <= fromOffset) return;
  const decoder = new Decoder(decompress(batch.codec, batch.records));
  for (let index = 0; index < batch.count; index++) {
    const view = decoder.readVarIntBytes();
    if (!view?.length) throw new Error('a batch has fewer records than it says');
    // Memory of its own, or one record that waits for a retry would keep all that was fetched with it.
    const copy = Buffer.allocUnsafeSlow(view.length);
    view.copy(copy);
    const record = decodeRecord(copy, batch);
    if (record.offset >= fromOffset) yield record;
  }
}

function decodeRecord(bytes: Buffer, { firstOffset, firstTimestamp, appendedAt }: RecordBatch): LogRecord {
  const decoder = new Decoder(bytes);
  decoder.forward(1); // Attributes, which are unused
  const createdAt = firstTimestamp + decoder.readVarLong().toNumber();
  const offset = firstOffset + decoder.readVarInt();
  const [key, value] = [decoder.readVarIntBytes(), decoder.readVarIntBytes()];
  const headers: Header[] = [];
  for (let left = decoder.readVarInt(); left > 0 && decoder.offset <= bytes.length; left--)
    headers.push([decoder.readVarIntString(), decoder.readVarIntBytes()]);
  if (decoder.offset !== bytes.length) throw new Error('a record is not as long as it says');
  return { offset, timestamp: appendedAt ?? createdAt, key, value, headers, bytes: bytes.length };
}

export async function encodeBatch(contents: Contents[], now: number): Promise<Buffer> {
  const records = contents.map(({ key, value, headers }, offsetDelta) => {
    const [attributes, timestampDelta] = [0, 0];
    const record = new Encoder().writeInt8(attributes).writeVarInt(timestampDelta).writeVarInt(offsetDelta);
    record.writeVarIntBytes(key).writeVarIntBytes(value).writeVarInt(headers.length);
    for (const [name, bytes] of headers) record.writeVarIntString(name).writeVarIntBytes(bytes);
    return new Encoder().writeVarIntBytes(record.buffer);
  });
  const lastOffsetDelta = records.length - 1;
  return (await encodeRecordBatch({ records, lastOffsetDelta, firstTimestamp: now, maxTimestamp: now }))
    .buffer;
}
