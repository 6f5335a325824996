// How messages cross to the handler's thread. Node copies one list of plain values, and one buffer, several times
// as fast as objects that each have their own.
import type { Envelope } from '../../../brokers/contract.ts';
import type { Entry } from '../runner.ts';

export interface Packed {
  /** The fields of one message after another. */
  values: unknown[];
  /** One after another. */
  bodies: ArrayBuffer;
}

type PackedHeaders = Envelope['headers'] | string | undefined;

export function pack(entries: readonly Entry[]): Packed {
  const bodies = Buffer.allocUnsafeSlow(
    entries.reduce((sum, { message }) => sum + (message.body?.length ?? 0), 0),
  );
  const values: unknown[] = [];
  let end = 0;
  for (const { number, message } of entries) {
    const { id, body, headers, key, timestamp, contentType, correlationId, replyTo, properties } = message;
    if (body) bodies.set(body, end);
    end += body?.length ?? 0;
    values.push(number, id, body && body.length, packHeaders(headers), key, timestamp);
    values.push(contentType, correlationId, replyTo, properties);
  }
  return { values, bodies: bodies.buffer };
}

/** Each body has memory of its own, so that a handler can hand its `buffer` on, unless they are to share it. */
export function unpack({ values, bodies }: Packed, { sharesMemory = false } = {}): Entry[] {
  const entries: Entry[] = [];
  let [index, end] = [0, 0];
  const next = <T>(): T => values[index++] as T;
  function bodyOf(length: number | null): Buffer | null {
    if (length === null) return null;
    end += length;
    const isShared = sharesMemory || (entries.length === 0 && length === bodies.byteLength);
    if (isShared) return Buffer.from(bodies, end - length, length);
    const body = Buffer.allocUnsafeSlow(length);
    body.set(new Uint8Array(bodies, end - length, length));
    return body;
  }
  while (index < values.length) {
    const number = next<number>();
    const message: Envelope = {
      id: next(),
      body: bodyOf(next()),
      headers: unpackHeaders(next()),
      key: next(),
      timestamp: next(),
      contentType: next(),
      correlationId: next(),
      replyTo: next(),
      properties: next(),
    };
    entries.push({ number, message });
  }
  return entries;
}

/** Most messages have none, or with tracing on only a `traceparent`, and neither needs an object. */
function packHeaders(headers: Envelope['headers']): PackedHeaders {
  let traceparent: string | undefined;
  for (const name in headers) {
    if (name !== 'traceparent' || typeof headers[name] !== 'string') return headers;
    traceparent = headers[name];
  }
  return traceparent;
}

function unpackHeaders(packed: PackedHeaders): Envelope['headers'] {
  return typeof packed === 'string' ? { traceparent: packed } : (packed ?? {});
}
