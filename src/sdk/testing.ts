import type { Log, Message } from '../api/handler-types.ts';
import { TASK_HEADER } from '../api/names.ts';
import { HandlerMessage, ListedMessage } from '../worker/handlers/module/message.ts';
import { encodeBody, Outbox } from '../worker/handlers/outbox.ts';
import { NO_REASON, type Entry } from '../worker/handlers/runner.ts';
import type { MessageFields, TestBatchMessage, TestContext } from './testing-types.js';

const LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal'] as const;

export function createMessage<Payload>(body: unknown, fields: MessageFields = {}): Message<Payload> {
  return new HandlerMessage(entryOf(body, fields)) as Message<Payload>;
}

export function createBatch<Payload>(
  bodies: unknown[],
  fields: MessageFields | ((index: number) => MessageFields) = {},
): TestBatchMessage<Payload>[] {
  return bodies.map((body, index) => {
    const own = {
      id: `test-message-${index + 1}`,
      ...(typeof fields === 'function' ? fields(index) : fields),
    };
    const fail = (error: unknown): void => void (message.failure ??= error ?? NO_REASON);
    const message = new ListedMessage(entryOf(body, own), fail) as TestBatchMessage<Payload>;
    return message;
  });
}

function entryOf(body: unknown, fields: MessageFields): Entry {
  const { bytes, contentType } = encodeBody(body);
  const { attempt = 1, task, traceparent, tracestate, headers, queue, properties, ...rest } = fields;
  const named = Object.entries({ [TASK_HEADER]: task, traceparent, tracestate }).filter(([, value]) => value);
  const message = {
    id: 'test-message',
    timestamp: Date.now(),
    key: undefined,
    correlationId: undefined,
    replyTo: undefined,
    contentType,
    ...rest,
    body: Buffer.from(bytes),
    properties: queue === undefined ? properties : { ...properties, queue },
    headers: { ...headers, ...Object.fromEntries(named) },
  };
  return { number: attempt, message };
}

export function createContext<Config>(config = {} as Config): TestContext<Config> {
  const records: Pick<TestContext, 'sent' | 'replies' | 'logged'> = { sent: [], replies: [], logged: [] };
  const log = logInto(records.logged, {});
  const abort = new AbortController();
  const origin = { headers: {}, replyTo: 'caller', correlationId: undefined };
  const outbox = new Outbox(
    async () => {},
    origin,
    log.warn,
    () => 'default/test',
  );
  return {
    ...records,
    config,
    log,
    workerId: 'test-worker',
    signal: abort.signal,
    abort: () => abort.abort(new DOMException('Timed out', 'TimeoutError')),
    send(destination, body, options = {}) {
      records.sent.push({ destination, body, options });
      return outbox.send(destination, body, options);
    },
    reply(body, options = {}) {
      records.replies.push({ body, options });
      return outbox.reply(body, options);
    },
  };
}

function logInto(lines: TestContext['logged'], bound: object): Log {
  const methods = LEVELS.map((level) => [
    level,
    (first: object | string, msg?: string): void =>
      void lines.push({
        level,
        ...bound,
        ...(typeof first === 'string' ? { msg: first } : { ...first, msg }),
      }),
  ]);
  return {
    ...Object.fromEntries(methods),
    child: (fields) => logInto(lines, { ...bound, ...fields }),
  } as Log;
}
