import { gunzipSync, zstdDecompressSync } from 'node:zlib';
import { lz4Decompress, snappyDecompress } from '@platformatic/wasm-utils/bundled';
import { MIB } from '../../../common/bytes.ts';
import { codeOf } from '../../../common/problem.ts';
import { mostLz4Size, snappySize } from './unpacked-size.ts';

const MAX_UNPACKED_BYTES = 256 * MIB;

/** Java's producer wraps its Snappy blocks in this framing; librdkafka's does not. */
const XERIAL_MAGIC = Buffer.from('\x82SNAPPY\0', 'latin1');
const XERIAL_HEADER_BYTES = 16;

/** By the number in a batch's attributes. */
const CODECS: ((data: Buffer) => Buffer)[] = [
  (data) => data,
  (data) => withZlib(gunzipSync, data),
  (data) => fromSnappy(snappyBlocks(data)),
  fromLz4,
  (data) => withZlib(zstdDecompressSync, data),
];

export function decompress(codec: number, data: Buffer): Buffer {
  const run = CODECS[codec];
  if (!run) throw new Error(`compression type ${codec} is unknown`);
  return run(data);
}

function withZlib(unpack: typeof gunzipSync | typeof zstdDecompressSync, data: Buffer): Buffer {
  try {
    return unpack(data, { maxOutputLength: MAX_UNPACKED_BYTES });
  } catch (error) {
    throw codeOf(error) === 'ERR_BUFFER_TOO_LARGE' ? tooLarge() : error;
  }
}

function fromLz4(frame: Buffer): Buffer {
  if (mostLz4Size(frame) > MAX_UNPACKED_BYTES) throw tooLarge();
  return lz4Decompress(frame);
}

function fromSnappy(blocks: Buffer[]): Buffer {
  if (blocks.reduce((size, block) => size + snappySize(block), 0) > MAX_UNPACKED_BYTES) throw tooLarge();
  return Buffer.concat(blocks.map((block) => snappyDecompress(block)));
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

function tooLarge(): Error {
  return new Error("a batch unpacks to more than 256 MiB, so its producer's batch size has to be lower");
}
