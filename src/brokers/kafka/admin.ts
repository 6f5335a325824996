import type { KafkaSource } from '../../api/source.ts';
import { ProblemError } from '../../common/problem.ts';
import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { deadLetterFrom, FRESH, isHistory, itemsOf, PAGE } from '../kit/dead-letter.ts';
import { decodeMessage } from './consumer/message.ts';
import { KafkaPublisher } from './consumer/publisher.ts';
import { readTopicOffsets, type PartitionOffsets } from './group/offsets.ts';
import { deadLetterTopic } from './topics.ts';
import type { KafkaCluster } from './wire/cluster.ts';
import { errorName, topicError } from './wire/errors.ts';
import { buildRequest, byTopic, Code, idOf, type Partition } from './wire/protocol.ts';
import { batchesIn, fetchRequest, recordsIn, type LogRecord } from './wire/records.ts';

const DELETE_TIMEOUT_MS = 5000;

/**
 * Reads dead letters with no consumer group. Kafka can delete only the start of a partition, so the letters
 * that are to stay, and lie before one that goes, are first written to its end again.
 */
export class KafkaAdmin implements AdminClient {
  private readonly cluster: KafkaCluster;
  private readonly source: KafkaSource;
  private readonly deadTopic: string;
  private readonly publisher: KafkaPublisher;

  constructor(cluster: KafkaCluster, source: KafkaSource, deadLetterName: string | undefined) {
    this.cluster = cluster;
    this.source = source;
    this.deadTopic = deadLetterTopic(source, deadLetterName);
    this.publisher = new KafkaPublisher(cluster, source, () => {});
  }

  async send(messages: OutgoingMessage[]): Promise<void> {
    const [first = ''] = this.source.topics;
    await Promise.all(
      messages.map((message) => this.publisher.send({ ...message, destination: message.to ?? first })),
    );
  }

  async *deadLetters(): AsyncGenerator<DeadLetterPage> {
    for (const offsets of await readTopicOffsets(this.cluster, this.deadTopic)) yield* this.pagesIn(offsets);
  }

  close(): Promise<void> {
    return this.cluster.close();
  }

  private async *pagesIn(offsets: PartitionOffsets): AsyncGenerator<DeadLetterPage> {
    const id = idOf(offsets);
    let { start } = offsets;
    for await (const records of this.read(offsets, start, offsets.end)) {
      const page = new Map(
        records.map((record) => [deadLetterFrom(decodeMessage(id, record, false).message), record]),
      );
      yield {
        letters: [...page.keys()],
        settle: async (chosen, action) => {
          // This deletes nothing, but shows a refusal before any copy has been made.
          await this.deleteBefore(offsets, start);
          if (action === 'retry') await Promise.all(chosen.map((letter) => this.retry(letter, page)));
          const removed = new Set(itemsOf(page, chosen).map(({ offset }) => offset));
          start = await this.remove(offsets, start, removed);
        },
      };
    }
  }

  /** Through the group's own delay topic: in the source, every other consumer would see the record again. */
  private async retry(letter: DeadLetter, page: Map<DeadLetter, LogRecord>): Promise<void> {
    const now = Date.now();
    const header = { dueAt: now, id: letter.message.id, timestamp: now, ...FRESH };
    for (const { key, value, headers } of itemsOf(page, [letter])) {
      const contents = { key, value, headers: headers.filter(([name]) => !isHistory(name)) };
      await this.publisher.delay({ header, contents });
    }
  }

  /** Gives the partition's new start. */
  private async remove(from: Partition, start: number, removed: Set<number>): Promise<number> {
    const { producer } = this.publisher;
    const end = [...removed].reduce((last, offset) => Math.max(last, offset + 1), start);
    for await (const records of this.read(from, start, end)) {
      const staying = records.filter(({ offset }) => !removed.has(offset));
      await Promise.all(staying.map((record) => producer.produce(from.topic, record, from.partition)));
    }
    await this.deleteBefore(from, end);
    return end;
  }

  private async *read(partition: Partition, from: number, to: number): AsyncGenerator<LogRecord[]> {
    for (let fetchOffset = from; fetchOffset < to;) {
      const wanted = { ...partition, fetchOffset, maxBytes: PAGE.bytes };
      const request = fetchRequest([wanted], { maxBytes: PAGE.bytes, maxWaitTime: 1000 });
      const fetched = (await this.cluster.askLeader(wanted, request)).get(idOf(wanted));
      if (fetched?.errorCode !== Code.none)
        throw topicError(fetched?.errorCode ?? Code.unknownTopic, wanted.topic);
      const batches = [...batchesIn(fetched)];
      const nextOffset = batches.at(-1)?.nextOffset ?? fetchOffset;
      // To end here in silence would have the rest deleted unread.
      if (nextOffset <= fetchOffset) throw topicError(Code.offsetOutOfRange, wanted.topic);
      yield batches
        .flatMap((batch) => [...recordsIn(batch, fetchOffset)])
        .filter(({ offset }) => offset < to);
      fetchOffset = nextOffset;
    }
  }

  private async deleteBefore({ topic, partition }: Partition, offset: number): Promise<void> {
    const wanted = { topic, partition, offset };
    const request = buildRequest('DeleteRecords', { topics: byTopic([wanted]), timeout: DELETE_TIMEOUT_MS });
    const { topics } = await this.cluster.askLeader(wanted, request);
    const code = topics[0]?.partitions[0]?.errorCode ?? Code.unknownTopic;
    if (code === Code.none) return;
    throw new ProblemError(
      'BrokerRefused',
      `Kafka would not delete from topic "${topic}" (${errorName(code)}). That takes the Delete right on the topic, and cleanup.policy delete.`,
    );
  }
}
