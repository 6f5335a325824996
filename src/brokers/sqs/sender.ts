import { createHash, randomUUID } from 'node:crypto';
import type { SqsSource } from '../../api/source.ts';
import { asBuffer } from '../../common/bytes.ts';
import { ProblemError } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import type { SendRequest } from '../contract.ts';
import { SourceMissing } from '../kit/checked-monitor.ts';
import { HEADER, outgoingHeaders, timeIn, without } from '../kit/history.ts';
import { PARENT_HEADER } from '../parent.ts';
import type { Client } from './client.ts';
import { attributeOf, MAX_ATTRIBUTES, encode, type Content } from './format.ts';
import { isFifo, isQueueName, retryQueueOf } from './names.ts';
import { Queue } from './queue.ts';
import { NO_KEY } from './received.ts';

/** The longest that SQS delays a message. */
const MAX_DELAY_MS = 900_000;
/** On a delayed send, for when it reaches its FIFO queue. */
const DEDUPLICATION_ID = 'drover-deduplication-id';
const MAX_KNOWN_QUEUES = 1000;

/** Writes messages: a handler's, a person's, and the copies that stand for retries and dead letters. */
export class Sender {
  readonly source: Queue;
  /** The source itself, unless that is a FIFO queue. */
  readonly retries: Queue;
  private readonly client: Client;
  private readonly others = new Map<string, Queue>();
  private readonly lastInGroup = new Map<string, Promise<void>>();

  constructor(client: Client, { queue, account }: SqsSource) {
    this.client = client;
    this.source = new Queue(client, queue, account);
    this.retries = this.queue(retryQueueOf(queue));
  }

  queue(name: string): Queue {
    if (name === this.source.name) return this.source;
    if (this.others.size >= MAX_KNOWN_QUEUES) this.others.clear();
    const queue = this.others.get(name) ?? new Queue(this.client, name);
    this.others.set(name, queue);
    return queue;
  }

  async send(request: SendRequest): Promise<void> {
    const { destination, key, delayMs, deduplicationKey, allowUnrouted } = request;
    if (typeof destination !== 'string')
      throw new ProblemError('Unroutable', 'SQS has no exchanges. Name a queue.');
    if (deduplicationKey !== undefined && !isFifo(destination))
      throw new ProblemError(
        'PublishRejected',
        `"${oneLine(destination, 100)}" is a standard queue, where SQS drops no duplicates. Leave out the deduplication key, or send to a FIFO queue.`,
      );
    const content = {
      body: asBuffer(request.body),
      attributes: attributesOf(request),
      own: key === undefined ? {} : { [HEADER.key]: key },
    };
    try {
      await this.route(destination, content, delayMs, idFor(deduplicationKey ?? randomUUID()));
    } catch (error) {
      if (!(error instanceof SourceMissing)) throw error;
      if (allowUnrouted) return;
      throw new ProblemError(
        'Unroutable',
        `There is no queue "${oneLine(destination, 100)}" on ${this.client.server}. Create it, or correct the name.`,
      );
    }
  }

  /** Puts a message where this group's workers get it after the delay. They pass on one that SQS hands out too soon. */
  delay(content: Content, delayMs: number): Promise<void> {
    const dueAt = delayMs > MAX_DELAY_MS && { [HEADER.dueAt]: new Date(Date.now() + delayMs).toISOString() };
    const delayed = { ...content, own: { ...omit(content.own, HEADER.dueAt), ...dueAt } };
    const delayS = Math.ceil(Math.min(delayMs, MAX_DELAY_MS) / 1000);
    return this.creatingIfMissing(this.retries, () => this.write(this.retries, delayed, { delayS }));
  }

  /** Whether a received message is not for the handler: it is not due yet, or is on its way to another queue. */
  isPassing({ own }: Content): boolean {
    return own[HEADER.destination] !== undefined || (timeIn(own, HEADER.dueAt) ?? 0) > Date.now();
  }

  /** Takes such a message one step further. Gives false if its queue is missing, and it then waits again. */
  async passOn(content: Content): Promise<boolean> {
    const { own } = content;
    const [destination, leftMs] = [own[HEADER.destination], (timeIn(own, HEADER.dueAt) ?? 0) - Date.now()];
    if (destination === undefined || leftMs > 0)
      return this.delay(content, Math.max(0, leftMs)).then(() => true);
    const due = { ...content, own: omit(own, HEADER.dueAt, HEADER.destination, DEDUPLICATION_ID) };
    try {
      await this.route(destination, due, 0, idFor(own[DEDUPLICATION_ID] ?? randomUUID()));
      return true;
    } catch (error) {
      if (!(error instanceof SourceMissing)) throw error;
      return this.delay(content, MAX_DELAY_MS).then(() => false);
    }
  }

  /** In a FIFO queue each has a message group of its own, since a scan could not get past the first of a group. */
  deadLetter(name: string, content: Content): Promise<void> {
    const queue = this.queue(name);
    const ids = isFifo(name) && {
      MessageGroupId: NO_KEY + randomUUID(),
      MessageDeduplicationId: randomUUID(),
    };
    return this.creatingIfMissing(queue, () => queue.send({ ...encode(content), ...ids }));
  }

  /** The key is the message group: an order in a FIFO queue, and a tenant in a standard one. */
  write(
    queue: Queue,
    content: Content,
    { delayS, deduplicationId = randomUUID() }: WriteOptions = {},
  ): Promise<void> {
    const key = content.own[HEADER.key];
    const groupId = key === undefined ? undefined : idFor(key);
    const saysOnlyGroup = groupId === key && Object.keys(content.own).length === 1;
    const encoded = encode(saysOnlyGroup ? { ...content, own: {} } : content);
    if (!isFifo(queue.name)) return queue.send({ ...encoded, MessageGroupId: groupId, DelaySeconds: delayS });
    const MessageGroupId = groupId ?? NO_KEY + randomUUID();
    return this.inOrder(`${queue.name} ${MessageGroupId}`, () =>
      queue.send({ ...encoded, MessageGroupId, MessageDeduplicationId: deduplicationId }),
    );
  }

  /** For the queues that Drover keeps beside the source. They get its KMS key, since they hold its messages. */
  async creatingIfMissing<Result>(queue: Queue, use: () => Promise<Result>): Promise<Result> {
    try {
      return await use();
    } catch (error) {
      if (!(error instanceof SourceMissing) || queue === this.source) throw error;
      await queue.create((await this.source.attributes()).KmsMasterKeyId);
      return use();
    }
  }

  private async route(
    name: string,
    content: Content,
    delayMs: number,
    deduplicationId: string,
  ): Promise<void> {
    if (!isQueueName(name)) throw new SourceMissing('QueueNotFound', 'No queue can have this name.');
    const queue = this.queue(name);
    if (delayMs <= (isFifo(name) ? 0 : MAX_DELAY_MS))
      return this.write(queue, content, { delayS: Math.ceil(delayMs / 1000) || undefined, deduplicationId });
    await queue.find();
    const route = queue !== this.retries && {
      [HEADER.destination]: name,
      [DEDUPLICATION_ID]: deduplicationId,
    };
    return this.delay({ ...content, own: { ...content.own, ...route } }, delayMs);
  }

  /** One entry of a batch can fail while the next succeeds, so a group's messages never share a call. */
  private inOrder(group: string, send: () => Promise<void>): Promise<void> {
    const sent = (this.lastInGroup.get(group)?.then(send) ?? send()).finally(() => {
      if (this.lastInGroup.get(group) === sent) this.lastInGroup.delete(group);
    });
    this.lastInGroup.set(group, sent);
    return sent;
  }
}

interface WriteOptions {
  delayS?: number | undefined;
  deduplicationId?: string;
}

/** The parent must not take the place of another attribute, or the last place, which Drover's own may need. */
function attributesOf(request: SendRequest): Content['attributes'] {
  const headers = Object.entries(outgoingHeaders(request));
  return headers
    .filter(([name]) => name !== PARENT_HEADER || headers.length < MAX_ATTRIBUTES)
    .map(([name, value]) => attributeOf(name, value));
}

/** SQS takes up to 128 printable ASCII characters as the id of a message group, or for deduplication. */
function idFor(key: string): string {
  return /^[!-~]{1,128}$/.test(key) ? key : createHash('sha256').update(key).digest('hex');
}

function omit(own: Content['own'], ...names: string[]): Content['own'] {
  return without(own, (name) => names.includes(name)) as Content['own'];
}
