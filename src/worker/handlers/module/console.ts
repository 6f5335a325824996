// Node keeps all that a thread prints until the main thread asks for it, however much that is.
import { StringDecoder } from 'node:string_decoder';
import { MIB } from '../../../common/bytes.ts';
import { LineSplitter } from '../../../common/lines.ts';
import type { Logger } from '../../../common/log.ts';
import { costOf, type LogBacklog } from './log-backlog.ts';

/** So much output with no pause waits for the log. That is about 200,000 short lines, and takes a few seconds. */
const MAX_BURST = 32 * MIB;
/** How full the backlog is when lines begin to be left out, and when that ends. The rest is for `context.log`. */
const [DROP_FROM, DROP_UNTIL] = [0.9, 0.1];

/**
 * Logs what this thread prints, but of a flood only what the log keeps up with. `printer` gives the fields that name
 * the attempt which prints. The result ends unfinished lines.
 */
export function logConsole(
  log: () => Logger,
  backlog: LogBacklog,
  printer: () => object | undefined,
): () => void {
  let isDropping = false;
  let burst = 0;
  function onLine(stream: string, line: string): void {
    if (burst === 0) setImmediate(() => (burst = 0));
    burst += costOf(line);
    const wasDropping = isDropping;
    isDropping = burst > MAX_BURST && backlog.fullness > (isDropping ? DROP_UNTIL : DROP_FROM);
    if (!isDropping) log().info({ ...printer(), stream }, line);
    else if (!wasDropping)
      log().warn('The handler prints faster than the log is written, so lines are left out');
  }
  const splitters = (['stdout', 'stderr'] as const).map((stream) => {
    const lines = new LineSplitter((line) => onLine(stream, line));
    const decoder = new StringDecoder();
    process[stream]._writev = (writes, done) => {
      for (const { chunk, encoding } of writes)
        lines.add(decoder.write(Buffer.isBuffer(chunk) ? chunk : Buffer.from(chunk as string, encoding)));
      done();
    };
    return lines;
  });
  return () => splitters.forEach((lines) => lines.flush());
}
