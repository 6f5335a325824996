import type { Decoded, Message } from '../../../api/handler-types.ts';
import { traceIn } from '../../../brokers/trace.ts';
import { asBuffer } from '../../../common/bytes.ts';
import { messageOf } from '../../../common/problem.ts';
import { taskOf } from '../runner.ts';
import { withBuffers, type RunOrder } from './protocol.ts';

export function permanentError(message: string): Error {
  return Object.assign(new Error(message), { permanent: true });
}

/** The message as a handler sees it. */
export function createMessage({ message, attempt }: RunOrder, decoded: Decoded = {}): Message {
  const body = message.body && asBuffer(message.body);
  const headers = withBuffers(message.headers);
  let payload = 'payload' in decoded ? { value: decoded.payload } : undefined;

  const text = (): string => body?.toString() ?? '';
  function json(): unknown {
    try {
      return JSON.parse(text().replace(/^\uFEFF/, ''));
    } catch (error) {
      throw permanentError(`The body is not JSON: ${messageOf(error)}`);
    }
  }

  const fields = {
    ...message,
    body,
    headers,
    ...traceIn(headers),
    attempt,
    task: decoded.task ?? taskOf({ headers }),
    text,
    json,
  };
  // Not enumerable, so that logging or spreading a message that is not JSON does not throw.
  return Object.defineProperty(fields, 'payload', {
    get: () => (payload ??= { value: json() }).value,
  }) as typeof fields & { payload: unknown };
}
