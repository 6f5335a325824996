import type { Channel, GetMessage, Options } from 'amqplib';
import { digest } from '../../common/objects.ts';
import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { deadLetterFrom, FRESH, inPages, isHistory, itemsOf } from '../kit/dead-letter.ts';
import { HEADER, without } from '../kit/history.ts';
import { Reconnector } from '../kit/reconnector.ts';
import { Connection } from './connection.ts';
import { requestProblem } from './errors.ts';
import { isCountedByBroker, receive, retryOptions, sameOptions, type Received } from './headers.ts';
import { Publisher } from './publisher.ts';
import type { Server } from './server.ts';
import { deadLetterQueue, toQueue } from './topology.ts';

/** AMQP cannot look without taking, so the letters are held unacknowledged, and go back when the look ends. */
export class RabbitAdmin implements AdminClient {
  private readonly queue: string;
  private readonly deadQueue: string;
  private readonly reconnector: Reconnector<Connection>;
  private readonly publisher: Publisher;

  constructor(server: Server, queue: string, deadLetterName: string | undefined) {
    this.queue = queue;
    this.deadQueue = deadLetterQueue(queue, deadLetterName);
    this.reconnector = new Reconnector(() => Connection.open(server, 'drover admin'));
    this.publisher = new Publisher(server);
  }

  async send(messages: OutgoingMessage[]): Promise<void> {
    await Promise.all(
      messages.map((message) => this.publisher.send({ ...message, destination: message.to ?? this.queue })),
    );
  }

  async *deadLetters(): AsyncGenerator<DeadLetterPage> {
    try {
      const connection = await this.reconnector.connection();
      const found = await connection.find((channel) => channel.checkQueue(this.deadQueue));
      if (found) yield* this.browse(await connection.channel(), found.messageCount);
    } catch (error) {
      throw this.problemFrom(error);
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.reconnector.close(), this.publisher.close()]);
  }

  private async *browse(channel: Channel, count: number): AsyncGenerator<DeadLetterPage> {
    let left = count;
    const next = async (): Promise<[DeadLetter, Received] | undefined> => {
      const raw = left-- > 0 && (await channel.get(this.deadQueue));
      return raw ? this.read(raw) : undefined;
    };
    try {
      for await (const page of inPages(next)) {
        try {
          yield {
            letters: [...page.keys()],
            settle: (chosen, action) =>
              this.replace(channel, take(page, chosen), action === 'retry' ? this.queue : undefined),
          };
        } finally {
          // A quorum queue counts each return towards its delivery limit. A copy has had none.
          const counted = [...page.values()].filter(({ raw }) => isCountedByBroker(raw));
          await this.replace(channel, counted, this.deadQueue);
        }
      }
    } finally {
      await this.giveBack(channel).catch(() => {});
    }
  }

  private read(raw: GetMessage): [DeadLetter, Received] {
    const received = receive(raw, this.queue, Date.now());
    const headers = raw.properties.headers ?? {};
    // It has to be the same at the next look.
    const id = String(
      raw.properties.messageId ?? headers[HEADER.id] ?? digest(raw.content.toString('latin1')),
    );
    const letter = deadLetterFrom({ ...received.message, id, headers });
    return [letter, { ...received, message: letter.message }];
  }

  /** An original goes only once its copy, if it is to have one, is confirmed. */
  private async replace(channel: Channel, originals: Received[], copyTo: string | undefined): Promise<void> {
    if (originals.length === 0) return;
    const moves = originals.map(async (received) => {
      const { raw } = received;
      if (copyTo !== undefined) {
        const options = copyTo === this.queue ? redriveOptions(received) : sameOptions(received);
        await this.publisher.copy(toQueue(copyTo), { body: raw.content, options });
      }
      channel.ack(raw);
    });
    const failure = (await Promise.allSettled(moves)).find((move) => move.status === 'rejected');
    try {
      // An acknowledgement has no answer, but is read before whatever comes after it.
      await channel.checkQueue(this.deadQueue);
      if (failure) throw failure.reason;
    } catch (error) {
      throw this.problemFrom(error);
    }
  }

  /** Closing alone would do, but a command that follows at once could then find the queue short. */
  private async giveBack(channel: Channel): Promise<void> {
    channel.nackAll(true);
    await channel.checkQueue(this.deadQueue);
    await channel.close();
  }

  private problemFrom(error: unknown): Error {
    return requestProblem(error, `queue "${this.deadQueue}"`);
  }
}

function take(page: Map<DeadLetter, Received>, chosen: DeadLetter[]): Received[] {
  const taken = itemsOf(page, chosen);
  for (const letter of chosen) page.delete(letter);
  return taken;
}

function redriveOptions({ raw, queue, message }: Received): Options.Publish {
  const properties = { ...raw.properties, headers: without(raw.properties.headers ?? {}, isHistory) };
  return retryOptions(
    { raw: { ...raw, properties }, queue, message: { ...message, timestamp: Date.now() }, counts: FRESH },
    FRESH,
  );
}
