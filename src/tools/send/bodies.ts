// Cuts a stream into the bodies of messages.
import { MAX_BODY_BYTES } from '../../api/size.ts';
import { readUpTo } from '../../common/bytes.ts';
import { encodingOf } from '../../files/text.ts';

const [LINE_FEED, CARRIAGE_RETURN] = [0x0a, 0x0d];
const UTF8_MARK = Buffer.from('\uFEFF');

export interface Body {
  bytes: Buffer;
  line?: number;
}

/** Yields the lines that each chunk completes, so that a slow pipe's lines go as they come. Blank ones are left out. */
export async function* splitLines(input: AsyncIterable<Buffer>): AsyncGenerator<Body[]> {
  let [pieces, size, line] = [[] as Buffer[], 0, 1];
  function endLine(): Body[] {
    const whole = Buffer.concat(pieces);
    const bytes = whole.at(-1) === CARRIAGE_RETURN ? whole.subarray(0, -1) : whole;
    const isBlank = bytes.every((byte) => byte === 0x20 || byte === 0x09);
    [pieces, size] = [[], 0];
    line++;
    return isBlank ? [] : [{ bytes, line: line - 1 }];
  }
  function add(piece: Buffer): void {
    pieces.push(piece);
    size += piece.length;
    const ending = piece.at(-1) === CARRIAGE_RETURN ? 1 : 0;
    if (piece.length > 0 && size - ending > MAX_BODY_BYTES) throw tooLarge(`Line ${line}`);
  }
  function* cut(chunk: Buffer, ending: number): Generator<Body[]> {
    const bodies: Body[] = [];
    let start = 0;
    for (let end = chunk.indexOf(ending); end >= 0; end = chunk.indexOf(ending, start)) {
      add(chunk.subarray(start, end));
      bodies.push(...endLine());
      start = end + 1;
    }
    yield bodies;
    add(chunk.subarray(start));
  }
  for await (const chunk of asUtf8(input)) yield* cut(chunk, LINE_FEED);
  // A lone CR is data, unless the input has no LF: some Mac programs end their lines with it.
  if (line === 1) {
    size = 0;
    yield* cut(Buffer.concat(pieces.splice(0)), CARRIAGE_RETURN);
  }
  yield endLine();
}

/** All of the stream as one body, byte for byte. */
export async function* readWhole(input: AsyncIterable<Buffer>): AsyncGenerator<Body[]> {
  const bytes = await readUpTo(input, MAX_BODY_BYTES);
  if (bytes.length > MAX_BODY_BYTES) throw tooLarge('The input');
  yield [{ bytes }];
}

function tooLarge(what: string): Error {
  return new Error(
    `${what} is larger than 16 MiB, the limit for a body. Store it elsewhere, and send a reference.`,
  );
}

/** Converts the UTF-16 that PowerShell writes, and drops a byte-order mark. Other bytes pass as they are. */
async function* asUtf8(input: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let start: Buffer | undefined = Buffer.alloc(0);
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  for await (let chunk of input) {
    if (start) {
      chunk = start = Buffer.concat([start, chunk]);
      const mayBeMark = (start[0] ?? 0xef) >= 0xef;
      if (mayBeMark && start.length < UTF8_MARK.length) continue;
      start = undefined;
      if (/^(?:fffe|feff)/.test(chunk.toString('hex', 0, 2))) decoder = new TextDecoder(encodingOf(chunk));
      else if (chunk.subarray(0, UTF8_MARK.length).equals(UTF8_MARK))
        chunk = chunk.subarray(UTF8_MARK.length);
    }
    yield decoder ? Buffer.from(decoder.decode(chunk, { stream: true })) : chunk;
  }
  if (start && !/^(?:fffe|feff)$/.test(start.toString('hex'))) yield start;
}
