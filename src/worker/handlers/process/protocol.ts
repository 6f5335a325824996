// The lines of the handler protocol, which docs/protocol.md describes. Pure.
import type { Envelope } from '../../../brokers/contract.ts';
import type { Trace } from '../../../brokers/trace.ts';
import type { Fields } from '../json-lines.ts';
import { failureIn, FLAG, kind, OBJECT, optional, required, TEXT, WHOLE } from '../line-fields.ts';
import { batchJson, messageJson } from '../message-json.ts';
import { DONE, type Entry, type Failure, type Outcome } from '../runner.ts';

export const PROTOCOL = 1;

const LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const;

export type FromProcess =
  | { type: 'ready'; concurrency: number; takesBatches: boolean }
  | { type: 'loadFailed'; failure: Failure }
  | { type: 'finished'; tag: number; outcome: Outcome; restart: boolean }
  | { type: 'aborting'; tag: number }
  | { type: 'send'; tag: number; request: number | undefined; line: Fields }
  | { type: 'log'; tag: number | undefined; level: (typeof LEVELS)[number]; text: string; fields: Fields }
  | { type: 'files'; paths: string[] };

export function messageLine(tag: number, number: number, message: Envelope): string {
  return `${messageJson({ type: 'message', tag }, { message, number })}\n`;
}

export function batchLine(tag: number, batch: Entry[], trace: Trace | undefined): string {
  const head = JSON.stringify({ type: 'batch', tag, ...trace }).slice(0, -1);
  return `${head},"messages":[${batchJson(batch).join(',')}]}\n`;
}

const COUNT = kind<number>('a whole number from 1', (value) => WHOLE.holds(value) && value > 0);
const TEXTS = kind<string[]>('a list of strings', (value) => Array.isArray(value) && value.every(TEXT.holds));
const LEVEL = kind<(typeof LEVELS)[number]>(`one of ${LEVELS.join(', ')}`, (value) =>
  LEVELS.some((level) => level === value),
);
const VERSION = kind<number>(`${PROTOCOL}, which this worker speaks`, (value) => value === PROTOCOL);

/** Throws what is wrong with the line. Fields that it does not know are passed over. */
export function readLine(line: Fields): FromProcess {
  switch (line.type) {
    case 'done':
      return finished(line, DONE);
    case 'failed':
      return optional(line, 'tag', WHOLE) === undefined
        ? { type: 'loadFailed', failure: failureIn(line) }
        : finished(line, failureIn(line));
    case 'ready':
      required(line, 'protocol', VERSION);
      return {
        type: 'ready',
        concurrency: optional(line, 'concurrency', COUNT) ?? 1,
        takesBatches: line.batch === true,
      };
    case 'aborting':
      return { type: 'aborting', tag: required(line, 'tag', WHOLE) };
    case 'send':
    case 'reply':
      return {
        type: 'send',
        tag: required(line, 'tag', WHOLE),
        request: optional(line, 'request', WHOLE),
        line,
      };
    case 'log':
      return {
        type: 'log',
        tag: optional(line, 'tag', WHOLE),
        level: optional(line, 'level', LEVEL) ?? 'info',
        text: required(line, 'text', TEXT),
        fields: optional(line, 'fields', OBJECT) ?? {},
      };
    case 'files':
      return { type: 'files', paths: required(line, 'paths', TEXTS) };
    default:
      throw new Error('"type" must be one of ready, done, failed, send, reply, log, aborting, files');
  }
}

function finished(line: Fields, outcome: Outcome): FromProcess {
  const restart = optional(line, 'restart', FLAG) ?? false;
  return { type: 'finished', tag: required(line, 'tag', WHOLE), outcome, restart };
}
