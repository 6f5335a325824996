import type { WriteStream } from 'node:tty';
import { unicodeEscape } from './text.ts';

/** What a terminal would obey rather than show. */
export const UNSAFE = /[^\P{Cc}\n\t]|[\p{Bidi_Control}\u2028\u2029]/gu;

/** Foreign text with nothing left out, and nothing that a terminal obeys but line endings and tabs. */
export function escapeControls(text: string): string {
  return text.replace(UNSAFE, unicodeEscape);
}

export function isTerminal(stream: WriteStream): boolean {
  return stream.isTTY && process.env.TERM !== 'dumb';
}

/** Pads each column to its widest cell. A column of numbers goes to the right. */
export function alignColumns(
  rows: string[][],
  isNumeric: (column: number) => boolean = () => false,
): string[] {
  const widths = (rows[0] ?? []).map((_, column) =>
    rows.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0),
  );
  return rows.map((row) =>
    row
      .map((cell, column) => cell[isNumeric(column) ? 'padStart' : 'padEnd'](widths[column] ?? 0))
      .join('  ')
      .trimEnd(),
  );
}

/** Rows at the foot of a terminal, which are drawn again in place. */
export class Panel {
  private readonly terminal: WriteStream;
  private shown: string[] = [];

  constructor(terminal: WriteStream) {
    this.terminal = terminal;
  }

  /** The lines of `above` stay, and scroll away. */
  draw(rows: string[], above: string[] = []): void {
    const panel = rows.slice(0, Math.max(1, (this.terminal.rows || 24) - 1));
    if (above.length === 0 && panel.join() === this.shown.join()) return;
    const erase = this.shown.length > 0 ? `\x1b[${this.shown.length}F\x1b[J` : '';
    const ended = (lines: string[]): string => lines.map((line) => `${line}\n`).join('');
    // With wrapping off, each row of the panel is one line, and so can be erased by counting.
    this.terminal.write(`${erase}${ended(above)}\x1b[?7l${ended(panel)}\x1b[?7h`);
    this.shown = panel;
  }
}
