import { alignColumns } from '../../common/terminal.ts';
import type { DeadLetterJson, DeadLetterQuery } from '../admin/session.ts';
import { withAdminSession, type Group } from '../group.ts';
import { print, printItems, printLines, printNote, type Format } from '../print.ts';
import { byIdOrPrefix } from './prefixes.ts';
import { DeadLetterScan } from './scan.ts';
import { CELL_LENGTH, describeDeadLetter, HEADINGS, rowOf } from './text.ts';

/** A longer table is aligned in parts, so that it starts at once. */
const ROWS_AT_ONCE = 500;

interface ListOptions extends Pick<DeadLetterQuery, 'filter' | 'limit'> {
  style: Format | 'table' | 'full' | 'raw';
  takesPrefixes: boolean;
}

export async function listDeadLetters(
  group: Group,
  { style, takesPrefixes, ...choice }: ListOptions,
  stop: AbortSignal,
): Promise<void> {
  if (style === 'raw' && process.stdout.isTTY)
    throw new Error('--raw could send escapes to the terminal. Redirect it to a file or a program.');
  // A character takes up to four bytes.
  const scan = new DeadLetterScan({
    ...choice,
    action: 'read',
    bodyBytes: style === 'table' ? 4 * (CELL_LENGTH + 1) : undefined,
  });
  await withAdminSession(group, stop, (session) => {
    const letters = takesPrefixes ? byIdOrPrefix(scan, session, stop) : scan.letters(session, stop);
    return style === 'json' || style === 'yaml' ? printItems(letters, style) : PRINTERS[style](letters);
  });
  scan.finish();
  if (scan.chosen === 0 && style === 'table') printNote('No dead letters found.');
}

const PRINTERS = {
  async table(letters: AsyncIterable<DeadLetterJson>): Promise<void> {
    const rows = [HEADINGS];
    for await (const letter of letters)
      if (rows.push(rowOf(letter, Date.now())) >= ROWS_AT_ONCE)
        await printLines(alignColumns(rows.splice(0)));
    if (rows.at(-1) !== HEADINGS) await printLines(alignColumns(rows));
  },

  async full(letters: AsyncIterable<DeadLetterJson>): Promise<void> {
    let gap: string[] = [];
    for await (const letter of letters) {
      await printLines([...gap, ...describeDeadLetter(letter)]);
      gap = [''];
    }
  },

  async raw(letters: AsyncIterable<DeadLetterJson>): Promise<void> {
    for await (const { body } of letters)
      if (body !== null) await print(typeof body === 'string' ? body : Buffer.from(body.base64, 'base64'));
  },
};
