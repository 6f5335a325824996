// Dead letters for a person to read. Pure.
import { asciiJson } from '../../common/json.ts';
import { alignColumns, escapeControls } from '../../common/terminal.ts';
import { oneLine, roughDuration, unicodeEscape } from '../../common/text.ts';
import type { DeadLetterJson } from '../admin/session.ts';
import type { Grouping, Tally } from './error-groups.ts';

export const HEADINGS = ['ID', 'DEAD', 'REASON', 'ATTEMPTS', 'ERROR', 'BODY'];
export const CELL_LENGTH = 48;
const MAX_ID_LENGTH = 255;
const PATTERN_LENGTH = 160;

export function rowOf(
  { id, deadAt, reason, attempts, error, body, bytes }: DeadLetterJson,
  now: number,
): string[] {
  return [
    onOneLine(id).slice(0, MAX_ID_LENGTH),
    deadAt ? roughDuration(now - Date.parse(deadAt)) : '?',
    oneLine(reason ?? '?', CELL_LENGTH),
    String(attempts),
    oneLine(error ?? '', CELL_LENGTH),
    typeof body === 'string' ? oneLine(body, CELL_LENGTH) : `(${body ? `${bytes} bytes` : 'none'})`,
  ];
}

export function groupTable({ groups, rest }: Grouping<{ id: string }>, now: number): string[][] {
  const row = (id: string, tally: Tally<{ id: string }>, error: string): string[] => [
    id,
    String(tally.count),
    ...[tally.firstAt, tally.lastAt].map((at) => (at === undefined ? '?' : roughDuration(now - at))),
    onOneLine(tally.example.id).slice(0, MAX_ID_LENGTH),
    oneLine(error, PATTERN_LENGTH),
  ];
  return [
    ['ERROR GROUP', 'COUNT', 'FIRST', 'LAST', 'EXAMPLE', 'ERROR'],
    ...groups.map((group) => row(group.id, group, group.pattern || '(none)')),
    ...(rest ? [row('-', rest, '(all other errors)')] : []),
  ];
}

export function describeDeadLetter({
  body,
  headers,
  properties = {},
  stack,
  ...fields
}: DeadLetterJson): string[] {
  const rowsOf = (values: object, indent: string): string[][] =>
    Object.entries(values)
      .filter(([, value]) => value !== undefined)
      .map(([name, value]) =>
        [`${indent}${name}:`, typeof value === 'string' ? value : asciiJson(value)].map(onOneLine),
      );
  const section = (title: string, values: object): string[][] => {
    const rows = rowsOf(values, '  ');
    return rows.length > 0 ? [[title], ...rows] : [];
  };
  // Indented, so that a text cannot pass for the fields of another letter.
  const indented = (text: string): string => escapeControls(text).replace(/^/gm, '  ');
  const facts = [
    ...alignColumns([
      ...rowsOf(fields, ''),
      ...section('properties:', properties),
      ...section('headers:', headers),
    ]),
    ...(stack ? ['stack:', indented(stack)] : []),
  ];
  if (body === null) return [...facts, 'body: none'];
  return typeof body === 'string'
    ? [...facts, 'body:', indented(body)]
    : [...facts, 'body, in base64:', indented(body.base64)];
}

function onOneLine(text: string): string {
  return escapeControls(text).replace(/[\n\t]/g, unicodeEscape);
}
