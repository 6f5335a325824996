// Fetches record batches and reads their headers. kafkajs's own reader would unpack all that it was sent at
// once, and hides the batches that take up offsets but hold no work.
import Decoder from 'kafkajs/src/protocol/decoder.js';
import { byId, byTopic, buildRequest, type Partition, type KafkaRequest } from './protocol.ts';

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

export interface Fetched {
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
  firstTimestamp: number;
  /** Set where the broker's time replaces the publisher's. */
  appendedAt: number | undefined;
  records: Buffer;
}

/** It reads committed records only. The broker may pass `maxBytes` to send the first partition one whole batch. */
export function fetchRequest(
  partitions: (Partition & { fetchOffset: number; maxBytes: number })[],
  limits: { maxBytes: number; maxWaitTime: number },
): KafkaRequest<Map<string, Fetched>> {
  const fetch = buildRequest('Fetch', { ...limits, minBytes: 1, topics: byTopic(partitions) });
  return { ...fetch, response: { ...fetch.response, decode: decodeFetch } };
}

function decodeFetch(payload: Buffer): Map<string, Fetched> {
  const decoder = new Decoder(payload);
  function readPartition(): Fetched & { partition: number } {
    const [partition, errorCode] = [decoder.readInt32(), decoder.readInt16()];
    decoder.forward(3 * 8); // The log's end, stable end and start
    const aborted = decoder.readArray(() => ({
      producer: decoder.readInt64(),
      firstOffset: Number(decoder.readInt64()),
    }));
    return { partition, errorCode, aborted, bytes: decoder.readBytes() ?? Buffer.alloc(0) };
  }
  decoder.forward(4 + 2 + 4); // The throttle time, and the error and id of a fetch session
  return byId(
    decoder.readArray(() => ({ topic: decoder.readString(), partitions: decoder.readArray(readPartition) })),
  );
}

export function* batchesIn({ bytes, aborted }: Fetched): Generator<RecordBatch> {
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
      firstTimestamp: Number(batch.readBigInt64BE(AT.firstTime)),
      appendedAt: attributes & FLAG.logAppendTime ? Number(batch.readBigInt64BE(AT.maxTime)) : undefined,
      records: batch.subarray(AT.records),
    };
  }
}

function* wholeBatches(bytes: Buffer): Generator<Buffer> {
  for (let start = 0; start + AT.magic <= bytes.length;) {
    const end = start + AT.length + 4 + bytes.readUInt32BE(start + AT.length);
    if (end > bytes.length) return;
    yield bytes.subarray(start, end);
    start = end;
  }
}
