import { gunzipSync, zstdDecompressSync } from 'node:zlib';
import type * as Wasm from '@platformatic/wasm-utils/bundled';
import { MIB } from '../../../common/bytes.ts';
import { sum } from '../../../common/numbers.ts';
import { codeOf } from '../../../common/problem.ts';

/** The Snappy and LZ4 decoders take no limit, so their sizes are read from the headers first. */
const MAX_UNPACKED_BYTES = 256 * MIB;

/** Java's producer wraps its Snappy blocks in this framing; librdkafka's does not. */
const XERIAL_MAGIC = Buffer.from('\x82SNAPPY\0', 'latin1');
const XERIAL_HEADER_BYTES = 16;
const LZ4 = { magic: 0x18_4d_22_04, headerBytes: 7, mostRatio: 255, isStored: 2 ** 31 };
const LZ4_FLAG = { dictionary: 0x01, contentSize: 0x08, blockChecksums: 0x10 };

/** By the number in a batch's attributes. */
const CODECS: ((data: Buffer) => Buffer)[] = [
  (data) => data,
  (data) => withZlib(gunzipSync, data),
  (data) => fromSnappy(snappyBlocks(data)),
  fromLz4,
  (data) => withZlib(zstdDecompressSync, data),
];

const [SNAPPY_CODEC, LZ4_CODEC] = [2, 3];

let wasm: typeof Wasm;

/** Has to come before `decompress`. The WebAssembly of two codecs would slow the start of every worker. */
export async function loadCodecs(codecs: number[]): Promise<void> {
  if (codecs.includes(SNAPPY_CODEC) || codecs.includes(LZ4_CODEC))
    wasm ??= await import('@platformatic/wasm-utils/bundled');
}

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
  return wasm.lz4Decompress(frame);
}

function fromSnappy(blocks: Buffer[]): Buffer {
  if (sum(blocks.map(snappySize)) > MAX_UNPACKED_BYTES) throw tooLarge();
  return Buffer.concat(blocks.map((block) => wasm.snappyDecompress(block)));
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

/** A block starts with its size, seven bits to a byte. */
export function snappySize(block: Buffer): number {
  let size = 0;
  for (const [index, byte] of block.subarray(0, 5).entries()) {
    size += (byte & 0x7f) * 128 ** index;
    if (byte < 0x80) break;
  }
  return size;
}

/** A frame need not state its size, so each block counts as the most that it can hold. Producers fill all but the last. */
export function mostLz4Size(frame: Buffer): number {
  if (frame.readUInt32LE(0) !== LZ4.magic) throw new Error('a batch is marked as LZ4, but is no LZ4 frame');
  const [flags, sizeClass] = [frame.readUInt8(4), (frame.readUInt8(5) >> 4) & 0x07];
  const bytesFor = (flag: number, bytes: number): number => (flags & flag ? bytes : 0);
  const fullBlock = 256 * 4 ** sizeClass;
  let at = LZ4.headerBytes + bytesFor(LZ4_FLAG.contentSize, 8) + bytesFor(LZ4_FLAG.dictionary, 4);
  let size = 0;
  while (at + 4 <= frame.length && frame.readUInt32LE(at) !== 0) {
    const header = frame.readUInt32LE(at);
    const length = header % LZ4.isStored;
    size += header >= LZ4.isStored ? length : Math.min(fullBlock, length * LZ4.mostRatio);
    at += 4 + length + bytesFor(LZ4_FLAG.blockChecksums, 4);
  }
  return size;
}
