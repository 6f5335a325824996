import { gunzipSync, zstdDecompressSync } from 'node:zlib';
import { lz4Decompress, snappyDecompress } from '@platformatic/wasm-utils/bundled';
import { MIB } from '../../../common/bytes.ts';

const LIMIT = { maxOutputLength: 256 * MIB };

/** Java's producer wraps its Snappy blocks in this framing; librdkafka's does not. */
const XERIAL_MAGIC = Buffer.from('\x82SNAPPY\0', 'latin1');
const XERIAL_HEADER_BYTES = 16;

/** By the number in a batch's attributes. */
const CODECS: ((data: Buffer) => Buffer)[] = [
  (data) => data,
  (data) => gunzipSync(data, LIMIT),
  (data) => Buffer.concat(snappyBlocks(data).map((block) => snappyDecompress(block))),
  (data) => lz4Decompress(data),
  (data) => zstdDecompressSync(data, LIMIT),
];

export function decompress(codec: number, data: Buffer): Buffer {
  const run = CODECS[codec];
  if (!run) throw new Error(`compression type ${codec} is unknown`);
  return run(data);
}

function snappyBlocks(data: Buffer): Buffer[] {
  if (!data.subarray(0, XERIAL_MAGIC.length).equals(XERIAL_MAGIC)) return [data];
  const blocks: Buffer[] = [];
  for (let at = XERIAL_HEADER_BYTES; at < data.length;) {
    const end = at + 4 + data.readUInt32BE(at);
    blocks.push(data.subarray(at + 4, end));
    at = end;
  }
  return blocks;
}
