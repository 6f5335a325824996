// What compressed data will come to, read from its headers. The Snappy and LZ4 decoders take no limit.

const LZ4 = { magic: 0x18_4d_22_04, headerBytes: 7, mostRatio: 255, isStored: 2 ** 31 };
const LZ4_FLAG = { dictionary: 0x01, contentSize: 0x08, blockChecksums: 0x10 };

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
