import {
  JetStreamApiError,
  jetstreamManager,
  type ApiError,
  type JetStreamManager,
} from '@nats-io/jetstream';
import { createInbox, type Msg, type NatsConnection, type SubscriptionImpl } from '@nats-io/transport-node';
import { isRecord } from '../../common/objects.ts';
import { succeedsWithin, withDeadline } from '../../common/time.ts';
import { dial, type Dialled } from './dial.ts';
import { connectionLost, strayAnswer, tooLarge } from './errors.ts';
import type { Servers } from './servers.ts';
import { encodeHeaders, type Payload } from './wire.ts';

export const REQUEST_TIMEOUT_MS = 5000;
const CLOSE_TIMEOUT_MS = 2000;

interface Inbox {
  subject: string;
  close(): void;
}

/** One connection to NATS. It does not reconnect: its owner makes another. */
export class Connection {
  readonly api: JetStreamManager;
  private readonly dialled: Dialled;
  private readonly client: NatsConnection;
  private readonly ending = new AbortController();

  static async open(servers: Servers, name: string): Promise<Connection> {
    const dialled = await dial(servers, name);
    const api = await jetstreamManager(dialled.client, { checkAPI: false, timeout: REQUEST_TIMEOUT_MS });
    return new Connection(dialled, api);
  }

  private constructor(dialled: Dialled, api: JetStreamManager) {
    this.dialled = dialled;
    this.client = dialled.client;
    this.api = api;
    void this.client.closed().then(() => this.end());
    void this.endWhenStale();
  }

  get isOpen(): boolean {
    return !this.ended.aborted && !this.client.isClosed();
  }

  get ended(): AbortSignal {
    return this.ending.signal;
  }

  get serverVersion(): string {
    return this.client.info?.version ?? '';
  }

  async request(subject: string, { body, headers }: Payload): Promise<Msg> {
    const options = { headers: this.headersOf({ body, headers }), timeout: REQUEST_TIMEOUT_MS };
    return this.client.request(subject, body, options);
  }

  /** A request that JetStream answers in JSON. A refusal is thrown as the client's own requests throw it. */
  async ask<Answer>(subject: string, payload: Payload): Promise<Answer> {
    const reply = await this.request(subject, payload);
    const answer = await Promise.try(() => reply.json()).catch(() => undefined);
    if (!isRecord(answer)) throw strayAnswer(subject);
    if (isRecord(answer.error) && typeof answer.error.description === 'string')
      throw new JetStreamApiError(answer.error as ApiError);
    return answer as Answer;
  }

  /** With no word of whether it arrives. */
  publish(subject: string, body: Uint8Array): void {
    this.client.publish(subject, body);
  }

  /** Makes a request that has many answers. */
  askMany(subject: string, body: string, onAnswer: (error: Error | null, answer: Msg) => void): Inbox {
    const inbox = this.inboxFor(subject, onAnswer);
    this.client.publish(subject, body, { reply: inbox.subject });
    return inbox;
  }

  /** Publishes to whoever listens now. Resolves once the server has read the message. */
  async publishAndFlush(subject: string, payload: Payload): Promise<void> {
    let refusal: Error | undefined;
    const inbox = this.inboxFor(subject, (error) => (refusal ??= error ?? undefined));
    try {
      this.client.publish(subject, payload.body, { headers: this.headersOf(payload) });
      await withDeadline(this.client.flush(), REQUEST_TIMEOUT_MS, connectionLost);
    } finally {
      inbox.close();
    }
    if (refusal) throw refusal;
  }

  async close(): Promise<void> {
    await succeedsWithin(this.client.close(), CLOSE_TIMEOUT_MS);
    this.end();
  }

  private inboxFor(subject: string, callback: (error: Error | null, answer: Msg) => void): Inbox {
    const subscription = this.client.subscribe(createInbox(), { callback }) as SubscriptionImpl;
    // This is what has the client pass on the server's refusal of a publish to `subject`.
    subscription.requestSubject = subject;
    return { subject: subscription.getSubject(), close: () => subscription.unsubscribe() };
  }

  private headersOf({ body, headers }: Payload): ReturnType<typeof encodeHeaders> {
    const encoded = encodeHeaders(headers);
    const size = body.length + (encoded?.encode().length ?? 0);
    const limit = this.client.info?.max_payload ?? Infinity;
    if (size > limit) throw tooLarge(size, limit);
    return encoded;
  }

  /** The client would first wait to write what it has left, which a dead peer never takes. */
  private async endWhenStale(): Promise<void> {
    for await (const { type } of this.client.status()) if (type === 'staleConnection') this.end();
  }

  private end(): void {
    this.dialled.hangUp();
    this.ending.abort();
  }
}
