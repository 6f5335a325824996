import { setImmediate } from 'node:timers/promises';
import {
  JetStreamApiError,
  jetstreamManager,
  type ApiError,
  type JetStreamManager,
} from '@nats-io/jetstream';
import {
  createInbox,
  PermissionViolationError,
  RequestError,
  RequestOne,
  type Msg,
  type NatsConnection,
  type NatsConnectionImpl,
  type SubscriptionImpl,
} from '@nats-io/transport-node';
import { isRecord } from '../../common/objects.ts';
import { succeedsWithin, withDeadline } from '../../common/time.ts';
import { dial, type Dialled } from './dial.ts';
import { connectionLost, isUnanswered, strayAnswer, tooLarge } from './errors.ts';
import type { Servers } from './servers.ts';
import { encodeHeaders, type Payload } from './wire.ts';

export const REQUEST_TIMEOUT_MS = 5000;
/** Longer than it takes a stream to elect a leader. */
export const ELECTION_MS = 15_000;
const CLOSE_TIMEOUT_MS = 2000;

// The client makes an error, with its stack, at the end of every request, even one that has been answered.
const CANCELLED = new RequestError('cancelled');
// oxlint-disable-next-line typescript/unbound-method -- It is called with its `this` below.
const { cancel } = RequestOne.prototype;
RequestOne.prototype.cancel = function (error = CANCELLED) {
  cancel.call(this, error);
};

interface Inbox {
  close(): void;
}

/** One connection to NATS. It does not reconnect: its owner makes another. */
export class Connection {
  readonly api: JetStreamManager;
  readonly apiPrefix: string;
  /** When the server last refused a subscription at its limit. It does not say which. */
  subscriptionRefusedAt = -Infinity;
  private readonly inboxPrefix: string;
  private readonly dialled: Dialled;
  private readonly client: NatsConnection;
  private readonly ending = new AbortController();
  private readonly refusalListeners = new Set<(refusal: PermissionViolationError) => void>();
  private unansweredSince: number | undefined;

  static async open(servers: Servers, name: string): Promise<Connection> {
    const dialled = await dial(servers, name);
    const api = await jetstreamManager(dialled.client, {
      apiPrefix: servers.apiPrefix,
      checkAPI: false,
      timeout: REQUEST_TIMEOUT_MS,
    });
    return new Connection(servers, dialled, api);
  }

  private constructor({ apiPrefix, inboxPrefix }: Servers, dialled: Dialled, api: JetStreamManager) {
    this.apiPrefix = apiPrefix;
    this.inboxPrefix = inboxPrefix;
    this.dialled = dialled;
    this.client = dialled.client;
    this.api = api;
    void this.client.closed().then(() => this.end());
    void this.followStatus();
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

  async request(subject: string, { body, headers }: Payload, maxBytes = Infinity): Promise<Msg> {
    const options = { headers: this.headersOf({ body, headers }, maxBytes), timeout: REQUEST_TIMEOUT_MS };
    return this.client.request(subject, body, options);
  }

  /** A request that JetStream answers in JSON. A refusal is thrown as the client's own requests throw it. */
  async ask<Answer>(subject: string, payload: Payload, maxBytes?: number): Promise<Answer> {
    const reply = await this.request(subject, payload, maxBytes);
    const answer = await Promise.try(() => reply.json()).catch(() => undefined);
    if (!isRecord(answer)) throw strayAnswer(subject);
    if (isRecord(answer.error) && typeof answer.error.description === 'string')
      throw new JetStreamApiError(answer.error as ApiError);
    return answer as Answer;
  }

  /** A server that is cut off from its cluster still answers pings. So one is left if JetStream stays silent there. */
  async expectAnswer<T>(asking: Promise<T>): Promise<T> {
    try {
      const answer = await asking;
      this.unansweredSince = undefined;
      return answer;
    } catch (error) {
      const now = performance.now();
      this.unansweredSince = isUnanswered(error) ? (this.unansweredSince ?? now) : undefined;
      if (now - (this.unansweredSince ?? now) > ELECTION_MS) {
        this.dialled.avoid();
        void this.close();
      }
      throw error;
    }
  }

  /** With no word of whether they arrive. The client's own `publish` would check and encode each by itself. */
  publishToEach(subjects: string[], ascii: string): void {
    const rest = ` ${ascii.length}\r\n${ascii}\r\n`;
    if (subjects.length > 0)
      (this.client as NatsConnectionImpl).protocol.sendCommand(
        Buffer.from(`PUB ${subjects.join(`${rest}PUB `)}${rest}`),
      );
  }

  /** Makes a request that has many answers. */
  askMany(subject: string, body: string, onAnswer: (error: Error | null, answer: Msg) => void): Inbox {
    const inbox = createInbox(this.inboxPrefix);
    const subscription = this.client.subscribe(inbox, { callback: onAnswer }) as SubscriptionImpl;
    // This is what has the client pass on the server's refusal of a publish to `subject`.
    subscription.requestSubject = subject;
    this.client.publish(subject, body, { reply: inbox });
    return { close: () => subscription.unsubscribe() };
  }

  /** Publishes to whoever listens now. Resolves once the server has read the message. */
  async publishAndFlush(subject: string, payload: Payload): Promise<void> {
    let refusal: Error | undefined;
    const listener = (error: PermissionViolationError): void => {
      if (error.subject === subject) refusal = error;
    };
    this.refusalListeners.add(listener);
    try {
      this.client.publish(subject, payload.body, { headers: this.headersOf(payload) });
      await withDeadline(this.client.flush(), REQUEST_TIMEOUT_MS, connectionLost);
      // A refusal has arrived by now, but may still be in the client's queue of events.
      await setImmediate();
    } finally {
      this.refusalListeners.delete(listener);
    }
    if (refusal) throw refusal;
  }

  async close(): Promise<void> {
    await succeedsWithin(this.client.close(), CLOSE_TIMEOUT_MS);
    this.end();
  }

  private headersOf({ body, headers }: Payload, maxBytes = Infinity): ReturnType<typeof encodeHeaders> {
    const limit = this.client.info?.max_payload ?? Infinity;
    const encoded = encodeHeaders(headers, Math.min(limit, maxBytes) - body.length);
    const size = body.length + (encoded?.encode().length ?? 0);
    if (size > limit) throw tooLarge(size, limit);
    return encoded;
  }

  private async followStatus(): Promise<void> {
    for await (const status of this.client.status()) {
      // The client would first wait to write what it has left, which a dead peer never takes.
      if (status.type === 'staleConnection') this.end();
      if (status.type !== 'error') continue;
      const { error } = status;
      if (error instanceof PermissionViolationError)
        for (const listener of this.refusalListeners) listener(error);
      else if (/maximum subscriptions/i.test(error.message)) this.subscriptionRefusedAt = performance.now();
    }
  }

  private end(): void {
    this.dialled.hangUp();
    this.ending.abort();
  }
}
