import type { SqsSource } from '../../api/source.ts';
import { MIB } from '../../common/bytes.ts';
import { ProblemError } from '../../common/problem.ts';
import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { deadLetterFrom, FRESH, itemsOf } from '../kit/dead-letter.ts';
import { HEADER } from '../kit/history.ts';
import { BATCH } from './batcher.ts';
import type { Client } from './client.ts';
import { unlessMissing } from './errors.ts';
import type { Content } from './format.ts';
import { deadLetterQueueOf } from './names.ts';
import type { Queue } from './queue.ts';
import { copyOf, readMessage, type Received } from './received.ts';
import { Sender } from './sender.ts';

const PAGE = { letters: 500, bytes: 4 * MIB };
/** Long enough for the scan. If it is killed, its letters are out of sight for this long. */
const HIDE_S = { least: 60, forEachLetter: 0.05, most: 3600 };
/** A scan ends after this many in a row that are not news to it, or as many as there were. */
const LEAST_REPEATS = 100;
const RELEASED_AT_ONCE = 200;

/** SQS shows a message only to one who receives it. So a scan keeps the letters in flight, and then lets them go. */
export class SqsAdmin implements AdminClient {
  private readonly client: Client;
  private readonly source: SqsSource;
  private readonly sender: Sender;
  private readonly dead: Queue;

  constructor(client: Client, source: SqsSource, deadLetterName: string | undefined) {
    this.client = client;
    this.source = source;
    this.sender = new Sender(client, source);
    this.dead = this.sender.queue(deadLetterQueueOf(source.queue, deadLetterName));
  }

  async send(messages: OutgoingMessage[]): Promise<void> {
    await Promise.all(
      messages.map((message) =>
        this.sender.send({ ...message, destination: message.to ?? this.source.queue }),
      ),
    );
  }

  /** Each page is oldest first. SQS gives the pages in no exact order. */
  async *deadLetters(): AsyncGenerator<DeadLetterPage> {
    const attributes = await this.dead.attributes().catch(unlessMissing);
    if (!attributes) return;
    const scan: Scan = { inFlight: new Map(), retried: new Set() };
    try {
      for await (const all of this.pages(scan, Number(attributes.ApproximateNumberOfMessages) || 0)) {
        const page = new Map(all.map((received) => [letterOf(received), received]));
        yield {
          letters: [...page.keys()].sort((a, b) => diedAt(a) - diedAt(b)),
          settle: async (chosen, action) => {
            await Promise.all(itemsOf(page, chosen).map((one) => this.remove(scan, one, action === 'retry')));
          },
        };
      }
    } finally {
      for (const handles = [...scan.inFlight.values()]; handles.length > 0;)
        await Promise.allSettled(
          handles.splice(0, RELEASED_AT_ONCE).map((handle) => this.dead.hide(handle, 0)),
        );
    }
  }

  async checkLooksAreFree(): Promise<void> {
    if (!(await this.dead.attributes().catch(unlessMissing))?.RedrivePolicy) return;
    throw new ProblemError(
      'LookWouldMove',
      `Queue "${this.dead.name}" has a redrive policy of its own, and each look counts as a receive, so looking would in time move its letters away. Remove that policy, or use drover dead sparingly.`,
    );
  }

  async close(): Promise<void> {
    this.client.close();
  }

  private async *pages({ inFlight, retried }: Scan, expected: number): AsyncGenerator<Received[]> {
    const hideS = Math.ceil(Math.min(HIDE_S.least + expected * HIDE_S.forEachLetter, HIDE_S.most));
    const startedAt = Date.now();
    let [page, bytes]: [Received[], number] = [[], 0];
    for (let repeats = 0; repeats < Math.max(LEAST_REPEATS, expected);) {
      // A poll that does not wait asks only some of SQS's servers.
      const messages = await this.dead.receive({ max: BATCH, waitS: 1, hideS });
      if (messages.length === 0) break;
      for (const received of messages.map((stored) => readMessage(stored, this.source.unwrapSns))) {
        const hasDiedSince = diedAt(letterOf(received)) >= startedAt;
        const isRepeat =
          inFlight.has(received.storedId) || (hasDiedSince && retried.has(received.message.id));
        inFlight.set(received.storedId, received.handle);
        repeats = isRepeat || hasDiedSince ? repeats + 1 : 0;
        if (isRepeat) continue;
        page.push(received);
        bytes += received.content.body.length;
      }
      if (page.length < PAGE.letters && bytes < PAGE.bytes) continue;
      yield page;
      [page, bytes] = [[], 0];
    }
    if (page.length > 0) yield page;
  }

  private async remove({ inFlight, retried }: Scan, received: Received, isRetried: boolean): Promise<void> {
    const { content, message, storedId, handle } = received;
    if (isRetried) {
      retried.add(message.id);
      const copy = copyOf({ content, message: { ...message, timestamp: Date.now() } }, FRESH);
      await this.sender.write(this.sender.source, content.own[HEADER.attempts] ? copy : withKeyOnly(copy));
    }
    await this.dead.delete(inFlight.get(storedId) ?? handle);
    inFlight.delete(storedId);
  }
}

interface Scan {
  /** The latest receipt of each letter, by its id in SQS. */
  inFlight: Map<string, string>;
  /** The ids of the messages that it has sent back, which may die again before it ends. */
  retried: Set<string>;
}

function letterOf({ message, content }: Received): DeadLetter {
  return { ...deadLetterFrom({ ...message, headers: content.own }), message };
}

function diedAt({ deadAt, message }: DeadLetter): number {
  return deadAt ?? message.timestamp;
}

/** A letter with no history may have had no room for one. */
function withKeyOnly(content: Content): Content {
  const key = content.own[HEADER.key];
  return { ...content, own: key === undefined ? {} : { [HEADER.key]: key } };
}
