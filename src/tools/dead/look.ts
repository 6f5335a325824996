import { alignColumns } from '../../common/terminal.ts';
import type { Letter, Round } from '../desk/desk.ts';
import { atDesk, type Group } from '../group.ts';
import { print, printItems, printLines, tell, type Format } from '../print.ts';
import { Pass } from './pass.ts';
import { CELL_LENGTH, describeLetter, HEADINGS, rowOf } from './text.ts';

/** A longer table is aligned in parts, so that it starts at once. */
const ROWS_AT_ONCE = 500;

export interface Look extends Pick<Round, 'filter' | 'limit'> {
  style: Format | 'table' | 'full' | 'raw';
}

export async function lookAtDeadLetters(
  group: Group,
  { style, ...choice }: Look,
  stop: AbortSignal,
): Promise<void> {
  if (style === 'raw' && process.stdout.isTTY)
    throw new Error('--raw could send escapes to the terminal. Redirect it to a file or a program.');
  // A character takes up to four bytes.
  const pass = new Pass({
    ...choice,
    fate: 'look',
    bodyBytes: style === 'table' ? 4 * (CELL_LENGTH + 1) : undefined,
  });
  await atDesk(group, stop, (desk) => {
    const letters = pass.letters(desk, stop);
    return style === 'json' || style === 'yaml' ? printItems(letters, style) : PRINTERS[style](letters);
  });
  pass.conclude();
  if (pass.chosen === 0 && style === 'table') tell('No dead letters found.');
}

const PRINTERS = {
  async table(letters: AsyncIterable<Letter>): Promise<void> {
    const rows = [HEADINGS];
    for await (const letter of letters)
      if (rows.push(rowOf(letter, Date.now())) >= ROWS_AT_ONCE)
        await printLines(alignColumns(rows.splice(0)));
    if (rows.at(-1) !== HEADINGS) await printLines(alignColumns(rows));
  },

  async full(letters: AsyncIterable<Letter>): Promise<void> {
    let gap: string[] = [];
    for await (const letter of letters) {
      await printLines([...gap, ...describeLetter(letter)]);
      gap = [''];
    }
  },

  async raw(letters: AsyncIterable<Letter>): Promise<void> {
    for await (const { body } of letters)
      if (body !== null) await print(typeof body === 'string' ? body : Buffer.from(body.base64, 'base64'));
  },
};
