import type { NatsSource } from '../../api/source.ts';
import { ProblemError } from '../../common/problem.ts';
import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { deadLetterFrom, FRESH, inPages, isHistory, itemsOf } from '../kit/dead-letter.ts';
import { Reconnector } from '../kit/reconnector.ts';
import { Connection } from './connection.ts';
import { requestProblem, streamMissing, unlessMissing } from './errors.ts';
import { receive, retryHeaders, type Received } from './headers.ts';
import { deadLetterStream, isDestination } from './names.ts';
import { Publisher } from './publisher.ts';
import type { Servers } from './servers.ts';
import { findStream, nextStoredMessage } from './topology.ts';

interface StoredDeadLetter {
  received: Received;
  sequence: number;
}

/** Reads dead letters by their sequence numbers, which needs no consumer and changes nothing. */
export class NatsAdmin implements AdminClient {
  private readonly source: NatsSource;
  private readonly deadStream: string;
  private readonly reconnector: Reconnector<Connection>;
  private readonly publisher: Publisher;
  private ownSubject: Promise<string> | undefined;

  constructor(servers: Servers, source: NatsSource, deadLetterName: string | undefined) {
    this.source = source;
    this.deadStream = deadLetterStream(source.stream, deadLetterName);
    this.reconnector = new Reconnector(() => Connection.open(servers, 'drover admin'));
    this.publisher = new Publisher(this.reconnector, source, () => {});
  }

  async send(messages: OutgoingMessage[]): Promise<void> {
    const own = messages.every(({ to }) => to) ? '' : await (this.ownSubject ??= this.findOwnSubject());
    await Promise.all(
      messages.map((message) => this.publisher.send({ ...message, destination: message.to ?? own })),
    );
  }

  async *deadLetters(): AsyncGenerator<DeadLetterPage> {
    const info = await this.ask(({ api }) => unlessMissing(api.streams.info(this.deadStream)));
    if (!info) return;
    let from = info.state.first_seq;
    const next = async (): Promise<[DeadLetter, StoredDeadLetter] | undefined> => {
      const stored = await this.ask((connection) =>
        nextStoredMessage(connection, this.deadStream, from, '>'),
      );
      if (!stored || stored.sequence > info.state.last_seq) return undefined;
      from = stored.sequence + 1;
      const received = receive(stored, this.source.stream);
      return [deadLetterFrom(received.message), { received, sequence: stored.sequence }];
    };
    for await (const page of inPages(next)) {
      yield {
        letters: [...page.keys()],
        settle: async (chosen, action) => {
          if (info.config.deny_delete) throw undeletable(this.deadStream);
          const kept = itemsOf(page, chosen);
          // One goes first, so that a login that may not delete makes one duplicate and not a pile of them.
          for (const some of [kept.slice(0, 1), kept.slice(1)])
            await Promise.all(some.map((one) => this.remove(one, action === 'retry')));
        },
      };
    }
  }

  close(): Promise<void> {
    return this.reconnector.close();
  }

  /** A retry goes to the group's own delay stream, so that no other consumer of the source sees it again. */
  private async remove({ received, sequence }: StoredDeadLetter, isRetried: boolean): Promise<void> {
    if (isRetried) {
      const userHeaders = received.userHeaders.filter(([name]) => !isHistory(name));
      const message = { ...received.message, timestamp: Date.now() };
      const headers = retryHeaders({ ...received, message, userHeaders }, FRESH);
      await this.publisher.retry({ body: message.body, headers }, 0);
    }
    await this.ask(({ api }) => api.streams.deleteMessage(this.deadStream, sequence, false));
  }

  private async findOwnSubject(): Promise<string> {
    const { stream, consumer } = this.source;
    const subjects = await this.ask(async (connection) => {
      const stored = await findStream(connection, stream);
      if (!stored) throw streamMissing(stream);
      const { config } = (await unlessMissing(connection.api.consumers.info(stream, consumer))) ?? {};
      const filter = config?.filter_subject ? [config.filter_subject] : config?.filter_subjects;
      return filter ?? this.source.subjects ?? stored.subjects ?? [];
    }, stream);
    const subject = subjects.find(isDestination);
    if (subject !== undefined) return subject;
    throw new ProblemError(
      'Unroutable',
      `The group takes ${subjects.join(' ') || 'no subject'}. Name one subject with --to.`,
    );
  }

  private async ask<T>(asking: (connection: Connection) => Promise<T>, stream = this.deadStream): Promise<T> {
    try {
      return await asking(await this.reconnector.connection());
    } catch (error) {
      throw requestProblem(error, `stream "${stream}"`);
    }
  }
}

function undeletable(stream: string): ProblemError {
  return new ProblemError(
    'BrokerRefused',
    `Stream "${stream}" has deny_delete set, so no dead letter can leave it. Name another in deadLetter.name.`,
  );
}
