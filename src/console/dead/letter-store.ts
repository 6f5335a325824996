import { constants, deflateRawSync, inflateRawSync } from 'node:zlib';
import { KIB } from '../../common/bytes.ts';
import type { DeadLetterJson } from '../../tools/admin/session.ts';

/** Large enough for stacks and headers to repeat, and small enough to unpack for the sake of one row. */
const BLOCK_LENGTH = 64 * KIB;

/** Letters by their number, compressed a block at a time. Nothing leaves it. */
export class LetterStore {
  bytes = 0;
  private readonly blocks: { first: number; packed: Uint8Array }[] = [];
  private open = { first: 0, lines: [] as string[], length: 0 };
  private unpacked = { first: 0, lines: [] as string[] };

  add(letter: DeadLetterJson): void {
    const line = JSON.stringify(letter);
    const { first, lines } = this.open;
    lines.push(line);
    this.open.length += line.length;
    if (this.open.length < BLOCK_LENGTH) return;
    // A copy of its own, since a small Buffer keeps a larger one alive.
    const packed = new Uint8Array(deflateRawSync(lines.join('\n'), { level: constants.Z_BEST_SPEED }));
    this.blocks.push({ first, packed });
    this.bytes += packed.length;
    this.open = { first: first + lines.length, lines: [], length: 0 };
  }

  /** Fast for neighbours. */
  get(number: number): DeadLetterJson {
    const { first, lines } = number >= this.open.first ? this.open : this.unpack(number);
    return JSON.parse(lines[number - first] ?? '') as DeadLetterJson;
  }

  private unpack(number: number): { first: number; lines: string[] } {
    const { first, lines } = this.unpacked;
    if (number >= first && number < first + lines.length) return this.unpacked;
    const block = this.blocks.findLast((one) => one.first <= number);
    if (block)
      this.unpacked = { first: block.first, lines: inflateRawSync(block.packed).toString().split('\n') };
    return this.unpacked;
  }
}
