import { durationMs, formatDuration, MAX_DELAY_MS } from '../../../api/duration.ts';
import type { Destination, SendOptions } from '../../../api/handler-types.ts';
import { TASK_HEADER } from '../../../api/names.ts';
import { MAX_BODY_BYTES } from '../../../api/size.ts';
import type { SendRequest } from '../../../brokers/contract.ts';
import { isRecord } from '../../../common/objects.ts';

/** What one attempt sends. The attempt is done only once all of it is confirmed, awaited or not. */
export class Outbox {
  private readonly deliver: (message: SendRequest) => Promise<void>;
  private readonly sends: Promise<void>[] = [];
  private isOpen = true;

  constructor(deliver: (message: SendRequest) => Promise<void>) {
    this.deliver = deliver;
  }

  get isEmpty(): boolean {
    return this.sends.length === 0;
  }

  send(destination: Destination, body: unknown, options: SendOptions = {}): Promise<void> {
    const sending = Promise.try(() => {
      if (!this.isOpen)
        throw new Error('send was called after its attempt had ended. Await it in the handler');
      return this.deliver(outgoing(destination, body, options));
    });
    // `confirmed` reports the failure; unhandled, it would end the thread.
    if (this.isOpen) this.sends.push(sending);
    sending.catch(() => {});
    return sending;
  }

  async confirmed(): Promise<void> {
    for (const sending of this.sends) await sending;
  }

  close(): void {
    this.isOpen = false;
  }
}

function outgoing(destination: Destination, body: unknown, options: SendOptions): SendRequest {
  const isNamed = typeof destination === 'string' && destination !== '';
  if (!isNamed && !(isRecord(destination) && typeof destination.exchange === 'string')) {
    throw new TypeError('send: the destination must be a name, or {exchange, routingKey}');
  }
  const { delay = 0, task, headers, key, replyTo, correlationId, allowUnrouted } = options;
  const delayMs = typeof delay === 'string' ? durationMs(delay) : delay;
  if (!(delayMs <= MAX_DELAY_MS)) {
    throw new RangeError(
      `send: delay must be milliseconds or a duration, up to ${formatDuration(MAX_DELAY_MS)}`,
    );
  }
  const { bytes, contentType } = encode(body);
  if (bytes.length > MAX_BODY_BYTES)
    throw new RangeError(`send: the body is ${bytes.length} bytes, and the limit is 16 MiB`);
  return {
    destination,
    // A copy, so that its memory can be handed to the main thread. A Buffer is often a slice of more.
    body: new Uint8Array(bytes),
    delayMs: Math.max(0, delayMs),
    headers: task === undefined ? headers : { ...headers, [TASK_HEADER]: task },
    contentType: options.contentType ?? contentType,
    key,
    replyTo,
    correlationId,
    allowUnrouted,
  };
}

function encode(body: unknown): { bytes: Uint8Array; contentType?: string } {
  if (body instanceof ArrayBuffer) return { bytes: new Uint8Array(body) };
  if (ArrayBuffer.isView(body))
    return { bytes: new Uint8Array(body.buffer, body.byteOffset, body.byteLength) };
  if (typeof body === 'string') return { bytes: Buffer.from(body), contentType: 'text/plain; charset=utf-8' };
  return { bytes: Buffer.from(JSON.stringify(body ?? null)), contentType: 'application/json' };
}
