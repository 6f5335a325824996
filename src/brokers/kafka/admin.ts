import type { KafkaSource } from '../../api/source.ts';
import { ProblemError } from '../../common/problem.ts';
import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { deadLetterFrom, FRESH, isHistory, itemsOf, PAGE } from '../dead-letter.ts';
import { receive } from './consumer/message.ts';
import { Publisher } from './consumer/publisher.ts';
import { readPositions, type Position } from './group/positions.ts';
import { deadLetterTopic } from './topics.ts';
import { batchesIn, fetchRequest } from './wire/batches.ts';
import type { Cluster } from './wire/cluster.ts';
import { isMissing, nameOf, Refusal, topicRefusal } from './wire/errors.ts';
import { Producer } from './wire/producer.ts';
import { byTopic, Code, idOf, partitionsOf, request, type Partition } from './wire/protocol.ts';
import { recordsIn, type LogRecord } from './wire/records.ts';

const DELETE_TIMEOUT_MS = 5000;

/**
 * Reads dead letters with no consumer group. Kafka can delete only the start of a partition, so the letters
 * that are to stay, and lie before one that goes, are first written to its end again.
 */
export class KafkaAdmin implements AdminClient {
  private readonly cluster: Cluster;
  private readonly source: KafkaSource;
  private readonly deadTopic: string;
  private readonly publisher: Publisher;
  private readonly producer: Producer;

  constructor(cluster: Cluster, source: KafkaSource, deadLetterName: string | undefined) {
    this.cluster = cluster;
    this.source = source;
    this.deadTopic = deadLetterTopic(source, deadLetterName);
    this.publisher = new Publisher(cluster, source, () => {});
    this.producer = new Producer(cluster);
  }

  async send(messages: OutgoingMessage[]): Promise<void> {
    const [first = ''] = this.source.topics;
    await Promise.all(
      messages.map((message) => this.publisher.send({ ...message, destination: message.to ?? first })),
    );
  }

  async *deadLetters(): AsyncGenerator<DeadLetterPage> {
    const topic = (await this.cluster.describe([this.deadTopic])).get(this.deadTopic);
    if (!topic || isMissing(topic)) return;
    if (topic instanceof Refusal) throw topic;
    const { found, fault } = await readPositions(
      this.cluster,
      partitionsOf(this.deadTopic, topic.leaders.length),
    );
    if (fault) throw fault;
    for (const position of found) yield* this.pagesIn(position);
  }

  close(): Promise<void> {
    return this.cluster.close();
  }

  private async *pagesIn(position: Position): AsyncGenerator<DeadLetterPage> {
    const origin = { id: idOf(position), terms: { kind: 'none' } } as const;
    let { start } = position;
    for await (const records of this.read(position, start, position.end)) {
      const page = new Map(
        records.map((record) => [deadLetterFrom(receive(origin, record, Date.now()).message), record]),
      );
      yield {
        letters: [...page.keys()],
        settle: async (chosen, fate) => {
          // This deletes nothing, but shows a refusal before any copy has been made.
          await this.deleteBefore(position, start);
          if (fate === 'retry') await Promise.all(chosen.map((letter) => this.retry(letter, page)));
          start = await this.cutOut(
            position,
            start,
            new Set(itemsOf(page, chosen).map(({ offset }) => offset)),
          );
        },
      };
    }
  }

  /** Through the group's own delay topic: in the source, every other consumer would see the record again. */
  private async retry(letter: DeadLetter, page: Map<DeadLetter, LogRecord>): Promise<void> {
    const now = Date.now();
    const ticket = { dueAt: now, id: letter.message.id, timestamp: now, ...FRESH };
    for (const { key, value, headers } of itemsOf(page, [letter])) {
      const contents = { key, value, headers: headers.filter(([name]) => !isHistory(name)) };
      await this.publisher.delay({ ticket, contents });
    }
  }

  /** Gives the partition's new start. */
  private async cutOut(place: Partition, start: number, offsets: Set<number>): Promise<number> {
    const end = [...offsets].reduce((last, offset) => Math.max(last, offset + 1), start);
    for await (const records of this.read(place, start, end)) {
      const staying = records.filter(({ offset }) => !offsets.has(offset));
      await Promise.all(staying.map((record) => this.producer.produce(place.topic, record, place.partition)));
    }
    await this.deleteBefore(place, end);
    return end;
  }

  private async *read(
    { topic, partition }: Partition,
    from: number,
    to: number,
  ): AsyncGenerator<LogRecord[]> {
    for (let fetchOffset = from; fetchOffset < to;) {
      const wanted = { topic, partition, fetchOffset, maxBytes: PAGE.bytes };
      const question = fetchRequest([wanted], { maxBytes: PAGE.bytes, maxWaitTime: 1000 });
      const fetched = (await this.cluster.ask(this.cluster.leaderOf(wanted), question)).get(idOf(wanted));
      if (fetched?.errorCode !== Code.none)
        throw topicRefusal(fetched?.errorCode ?? Code.unknownTopic, topic);
      const batches = [...batchesIn(fetched)];
      const nextOffset = batches.at(-1)?.nextOffset ?? fetchOffset;
      // To end here in silence would have the rest deleted unread.
      if (nextOffset <= fetchOffset) throw topicRefusal(Code.offsetOutOfRange, topic);
      yield batches
        .flatMap((batch) => [...recordsIn(batch, fetchOffset)])
        .filter(({ offset }) => offset < to);
      fetchOffset = nextOffset;
    }
  }

  private async deleteBefore({ topic, partition }: Partition, offset: number): Promise<void> {
    const wanted = { topic, partition, offset };
    const question = request('DeleteRecords', { topics: byTopic([wanted]), timeout: DELETE_TIMEOUT_MS });
    const { topics } = await this.cluster.ask(this.cluster.leaderOf(wanted), question);
    const code = topics[0]?.partitions[0]?.errorCode ?? Code.unknownTopic;
    if (code === Code.none) return;
    throw new ProblemError(
      'BrokerRefused',
      `Kafka would not delete from topic "${topic}" (${nameOf(code)}). That takes the Delete right on the topic, and cleanup.policy delete.`,
    );
  }
}
