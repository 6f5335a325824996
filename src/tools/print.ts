// Results go to standard output, and all else to standard error, so that a pipe gets only the results.
import { Document, Scalar, visit } from 'yaml';
import { escapeControls, isTerminal, Panel, UNSAFE } from '../common/terminal.ts';
import { oneLine } from '../common/text.ts';

export type Format = 'json' | 'yaml';

/** Resolves once the text is on its way. It fails with EPIPE if the reader has gone. */
export function print(output: string | Uint8Array): Promise<void> {
  return new Promise((resolve, reject) =>
    process.stdout.write(output, (error) => (error ? reject(error) : resolve())),
  );
}

export function printLines(lines: string[]): Promise<void> {
  return print(lines.map((line) => `${line}\n`).join(''));
}

export function printNote(note: string): void {
  console.error(oneLine(note));
}

/** The escapes that make it safe for a terminal are the format's own, so it reads back the same. */
export function serialize(value: unknown, format: Format): string {
  if (format === 'json') return escapeControls(`${JSON.stringify(value, null, 2)}\n`);
  // kubectl reads YAML 1.1, in which "on" and "no" need quotes.
  const document = new Document(value, { aliasDuplicateObjects: false, compat: 'yaml-1.1' });
  visit(document, {
    Scalar(_, node) {
      if (typeof node.value === 'string' && node.value.search(UNSAFE) >= 0) node.type = Scalar.QUOTE_DOUBLE;
    },
  });
  return escapeControls(document.toString({ lineWidth: 0 }));
}

/** Prints `{items: […]}` as the items come, so that their number costs no memory. */
export async function printItems(
  items: AsyncIterable<object> | Iterable<object>,
  format: Format,
): Promise<void> {
  let isFirst = true;
  for await (const item of items) {
    if (format === 'yaml') await print(`${isFirst ? 'items:\n' : ''}${serialize([item], format)}`);
    else
      await print(
        `${isFirst ? '{\n  "items": [' : ','}\n${serialize(item, format).trimEnd().replace(/^/gm, '    ')}`,
      );
    isFirst = false;
  }
  if (isFirst) await print(serialize({ items: [] }, format));
  else if (format === 'json') await print('\n  ]\n}\n');
}

/** Shows a line on standard error while the work goes on, if a person is watching. */
export async function withProgress<T>(describe: () => string, work: () => Promise<T>): Promise<T> {
  if (!isTerminal(process.stderr)) return work();
  const panel = new Panel(process.stderr);
  const timer = setInterval(() => panel.draw([describe()]), 200);
  try {
    return await work();
  } finally {
    clearInterval(timer);
    panel.draw([]);
  }
}
