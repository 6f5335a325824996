import { gzipSync, zstdCompressSync } from 'node:zlib';
import { lz4Compress, snappyCompress } from '@platformatic/wasm-utils/bundled';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { decompress, loadCodecs, mostLz4Size, snappySize } from '../../src/brokers/kafka/wire/codecs.ts';

await loadCodecs([2, 3]);

const MIB = 2 ** 20;
const zeros = (mebibytes) => Buffer.alloc(mebibytes * MIB);

/** As Java's producer frames it. */
function inSnappyBlocks(block, count) {
  const length = Buffer.alloc(4);
  length.writeUInt32BE(block.length);
  const header = Buffer.from('\x82SNAPPY\0\0\0\0\x01\0\0\0\x01', 'latin1');
  return Buffer.concat([header, ...Array(count).fill(Buffer.concat([length, block]))]);
}

test.each([
  ['gzip', 1, (mebibytes) => gzipSync(zeros(mebibytes), { level: 1 })],
  ['Snappy', 2, (mebibytes) => snappyCompress(zeros(mebibytes))],
  ['Snappy in blocks', 2, (mebibytes) => inSnappyBlocks(snappyCompress(zeros(1)), mebibytes)],
  ['LZ4', 3, (mebibytes) => lz4Compress(zeros(mebibytes))],
  ['zstd', 4, (mebibytes) => zstdCompressSync(zeros(mebibytes))],
])('%s: a batch is refused only past 256 MiB unpacked', (_, codec, pack) => {
  expect(decompress(codec, pack(17)).equals(zeros(17))).toBe(true);
  expect(() => decompress(codec, pack(257))).toThrow(/more than 256 MiB.*batch size/);
});

test("the headers give Snappy's size exactly, and LZ4's to within its last block", async () => {
  const pattern = fc.uint8Array({ minLength: 1, maxLength: 2000, size: 'max' });
  await fc.assert(
    fc.property(pattern, fc.integer({ min: 1, max: 300_000 }), (fill, size) => {
      const data = Buffer.alloc(size, fill);
      expect(snappySize(snappyCompress(data))).toBe(size);
      expect(mostLz4Size(lz4Compress(data)) - size).toSatisfy((over) => over >= 0 && over < 4 * MIB);
    }),
  );
});

test('an LZ4 frame cannot hide another behind it', () => {
  const frame = lz4Compress(zeros(1));
  const frames = Buffer.concat([frame, frame]);
  expect(decompress(3, frames).length).toBeLessThanOrEqual(mostLz4Size(frames));
});
