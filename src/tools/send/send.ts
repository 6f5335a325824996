import { isUtf8 } from 'node:buffer';
import { open } from 'node:fs/promises';
import { addAbortSignal, type Readable } from 'node:stream';
import { TASK_HEADER } from '../../api/names.ts';
import type { Spec } from '../../api/spec.ts';
import { describeSource, oneQueueOf } from '../../brokers/index.ts';
import { checkSendOptions } from '../../brokers/send-options.ts';
import { tryJson } from '../../common/json.ts';
import { codeOf } from '../../common/problem.ts';
import { count, oneLine } from '../../common/text.ts';
import type { AdminSession, EncodedMessage } from '../admin/session.ts';
import { withAdminSession, type Group } from '../group.ts';
import { print, printNote, serialize, withProgress, type Format } from '../print.ts';
import { readWhole, splitLines, type Body } from './bodies.ts';
import { checkScaleOnlyBody, checkScaleOnlyFlags } from './scale-only.ts';

/** No more than this can be in doubt after a failure. */
const BATCH = 500;

export interface SendFlags {
  fromFile?: string;
  whole?: boolean;
  key?: string;
  header?: [string, string][];
  task?: string;
  contentType?: string;
  delay?: number;
  deduplicationKey?: string;
  priority?: number;
  to?: string;
  output?: Format;
}

export async function send(
  group: Group,
  texts: string[],
  options: SendFlags,
  stop: AbortSignal,
): Promise<void> {
  const encode = encoderFor(group.spec, options);
  const batches = await batchesFrom(texts, options, stop);
  let sent = 0;
  /** The line after the last that was confirmed. */
  let nextLine = 1;
  const progress = (): string => `Sent ${sent}`;
  async function sendAll(session: AdminSession): Promise<void> {
    for await (const bodies of batches) {
      for (let start = 0; start < bodies.length; start += BATCH) {
        stop.throwIfAborted();
        const batch = bodies.slice(start, start + BATCH);
        if (options.deduplicationKey !== undefined && sent + batch.length > 1)
          throw new Error(
            '--deduplication-key is for one message, since all after the first would be dropped.',
          );
        await session.send(batch.map(({ bytes }) => encode(bytes)));
        sent += batch.length;
        nextLine = (batch.at(-1)?.line ?? 0) + 1;
      }
    }
  }
  try {
    await withAdminSession(group, stop, (session) => withProgress(progress, () => sendAll(session)));
  } catch (error) {
    if (sent > 0) printNote(`Sent ${count(sent, 'message')}. To go on, start from line ${nextLine}.`);
    throw error;
  }
  await print(
    options.output ? serialize({ sent }, options.output) : `${describeSent(sent, group.spec, options)}\n`,
  );
}

/** It refuses at once the flags that the group cannot take, and what it gives refuses such a body. */
export function encoderFor(
  { source, scaleTargetRef }: Spec,
  options: SendFlags,
): (body: Buffer) => EncodedMessage {
  checkSendOptions(source, options);
  if (scaleTargetRef) checkScaleOnlyFlags(source, options);
  return (body) => {
    if (scaleTargetRef) checkScaleOnlyBody(source, body);
    return encodeMessage(body, options);
  };
}

export function describeSent(sent: number, { source }: Spec, { to }: SendFlags): string {
  return `Sent ${count(sent, 'message')} to ${oneLine(to ?? describeSource(oneQueueOf(source)))}.`;
}

async function batchesFrom(
  texts: string[],
  { fromFile, whole }: SendFlags,
  stop: AbortSignal,
): Promise<Iterable<Body[]> | AsyncIterable<Body[]>> {
  if (texts.length > 0 && texts.join() !== '-') {
    if (fromFile !== undefined) throw new Error('Give messages or --from-file, not both.');
    return [texts.map((text) => ({ bytes: Buffer.from(text) }))];
  }
  if (fromFile === undefined && texts.length === 0 && process.stdin.isTTY)
    throw new Error(
      'There is nothing to send. Give a message after the group, name a file with --from-file, or pipe lines in.',
    );
  const input: Readable =
    fromFile === undefined || fromFile === '-' ? process.stdin : await openFile(fromFile);
  // An abort may come before anything reads the stream.
  input.on('error', () => {});
  return (whole ? readWhole : splitLines)(addAbortSignal(stop, input));
}

async function openFile(path: string): Promise<Readable> {
  try {
    const file = await open(path);
    if ((await file.stat()).isDirectory()) throw Object.assign(new Error('A folder'), { code: 'EISDIR' });
    return file.createReadStream();
  } catch (error) {
    throw new Error(`Cannot read ${path} (${String(codeOf(error))}). Check the path and its permissions.`);
  }
}

function encodeMessage(
  body: Buffer,
  { key, header = [], task, contentType, delay = 0, deduplicationKey, priority, to }: SendFlags,
): EncodedMessage {
  const headers = Object.fromEntries(task === undefined ? header : [...header, [TASK_HEADER, task]]);
  const base64 = body.toString('base64');
  return {
    base64,
    delayMs: delay,
    key,
    headers,
    deduplicationKey,
    priority,
    to,
    contentType: contentType ?? typeOf(body),
  };
}

/** As a handler's own send would label it. */
function typeOf(body: Buffer): string | undefined {
  if (!isUtf8(body)) return undefined;
  const text = body.toString();
  return /^\s*[[{]/.test(text) && tryJson(text) !== undefined
    ? 'application/json'
    : 'text/plain; charset=utf-8';
}
