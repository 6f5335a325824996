import type { WriteStream } from 'node:tty';
import { styleText } from 'node:util';
import { tryJson } from '../common/json.ts';
import { createLogger } from '../common/log.ts';
import { isRecord } from '../common/objects.ts';
import { alignColumns, Panel } from '../common/terminal.ts';
import { oneLine } from '../common/text.ts';
import { ageMs } from '../supervisor/details.ts';
import type { LocalStatus } from './local-group.ts';
import type { Output } from './output.ts';

const HEADINGS = ['GROUP', 'WAITING', 'RUNNING', 'WORKERS', 'RATE/S', 'DONE', 'FAILED', 'DEAD'];
const USUAL_FIELDS = new Set(['level', 'time', 'msg', 'group', 'workerId', 'stack', 'stream']);
/** They are long, so only an error shows them. */
const LINEAGE_FIELDS = new Set(['traceId', 'parentGroup', 'parentId']);
const COLOURS = new Map<unknown, 'yellow' | 'red'>([
  ['warn', 'yellow'],
  ['error', 'red'],
  ['fatal', 'red'],
]);
const MAX_LINE_LENGTH = 2000;
const MAX_STACK_LINES = 20;
/** A shorter age would only make its line come and go. */
const NOTABLE_AGE_MS = 5000;

/** For a terminal: the log scrolls by, and a table of the groups stays below it. All foreign text is made safe to print. */
export function liveView(terminal: WriteStream): Output {
  const pending: string[] = [];
  const panel = new Panel(terminal);
  let lastStack: unknown;
  function write(line: string): void {
    const entry = parse(line);
    pending.push(readable(entry));
    // A handler that fails on every message would fill the screen with one stack.
    if (typeof entry.stack === 'string' && entry.stack !== lastStack)
      pending.push(...stackLines(entry.stack));
    if (entry.reason === 'Reloading' || entry.reason === 'CanaryStarted') lastStack = undefined;
    else lastStack = entry.stack ?? lastStack;
  }
  return {
    log: createLogger({}, { write }),
    write,
    show(groups, fault) {
      const rows = [
        '',
        ...(fault ? [styleText('red', oneLine(`The last edit is not applied: ${fault}`))] : []),
        ...table(groups),
      ];
      panel.draw(rows, pending.splice(0));
    },
  };
}

function table(groups: LocalStatus[]): string[] {
  const rows = groups.map(({ group, waiting, running, rate, handled, failed, deadLetters, ...sizes }) => {
    const [name, workers] = [
      group.replace(/^default\//, ''),
      `${sizes.readyReplicas}/${sizes.desiredReplicas}`,
    ];
    const cells = [name, waiting, running, workers, rate.toFixed(1), handled, failed, deadLetters];
    return cells.map((cell) => oneLine(String(cell ?? '?')));
  });
  const [heading = '', ...lines] = alignColumns([HEADINGS, ...rows], (column) => column > 0);
  return [
    styleText('bold', heading),
    ...groups.flatMap((group, index) => [lines[index] ?? '', ...notesOn(group)]),
  ];
}

function notesOn(group: LocalStatus): string[] {
  const { explanation, oldestWaiting, longestRunning, lastError, problem, warnings = [], rollout } = group;
  const note = (colour: 'dim' | 'yellow' | 'red', text: string): string =>
    styleText(colour, `  ${oneLine(text)}`);
  const isNotable = (age: string | undefined): boolean => (ageMs(age) ?? 0) >= NOTABLE_AGE_MS;
  return [
    note('dim', explanation ?? 'Reading the source'),
    // After a rollback, the problem says it all.
    ...(rollout && problem?.reason !== 'RolledBack'
      ? [note('dim', `${rollout.phase}: ${rollout.message}`)]
      : []),
    ...(isNotable(oldestWaiting) ? [note('dim', `The oldest message has waited for ${oldestWaiting}`)] : []),
    ...(isNotable(longestRunning) ? [note('dim', `The oldest attempt has run for ${longestRunning}`)] : []),
    ...(lastError ? [note('yellow', `Recent error: ${lastError}`)] : []),
    ...(problem ? [note('red', `${problem.reason}: ${problem.message}`)] : []),
    ...warnings.map(({ reason, message }) => note('yellow', `${reason}: ${message}`)),
  ];
}

function stackLines(stack: string): string[] {
  const lines = stack.split('\n').filter((line) => line.trim());
  // Python has the place of the error last, and JavaScript first.
  const half = MAX_STACK_LINES / 2;
  const shown =
    lines.length > MAX_STACK_LINES ? [...lines.slice(0, half), '…', ...lines.slice(-half)] : lines;
  return shown.map((line) => styleText('dim', `    ${oneLine(line)}`));
}

function readable(entry: Record<string, unknown>): string {
  const text = (value: unknown): string => (typeof value === 'string' ? value : JSON.stringify(value));
  const time = new Date(text(entry.time ?? '')).toTimeString().match(/^[\d:]+/)?.[0];
  const fields = Object.entries(entry)
    .filter(([name]) => !USUAL_FIELDS.has(name) && (entry.level === 'error' || !LINEAGE_FIELDS.has(name)))
    .map(([name, value]) => `${name}=${text(value)}`);
  const safe = oneLine(
    [time, entry.workerId ?? entry.group, entry.msg, ...fields].filter(Boolean).map(text).join('  '),
    MAX_LINE_LENGTH,
  );
  const colour = COLOURS.get(entry.level);
  return colour ? styleText(colour, safe) : safe;
}

/** Native code in a handler can write past the logger. */
function parse(line: string): Record<string, unknown> {
  const entry = tryJson(line);
  return isRecord(entry) ? entry : { msg: line };
}
