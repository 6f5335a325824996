import type { KafkaSource } from '../../api/source.ts';
import { KIB, MIB } from '../../common/bytes.ts';
import { ProblemError } from '../../common/problem.ts';
import type { AdminClient, DeadLetter, DeadLetterPage, OutgoingMessage } from '../contract.ts';
import { deadLetterFrom, FRESH, isHistory, itemsOf } from '../kit/dead-letter.ts';
import { decodeMessage } from './consumer/message.ts';
import { KafkaPublisher } from './consumer/publisher.ts';
import { readTopicOffsets, type PartitionOffsets } from './group/offsets.ts';
import { deadLetterTopic } from './topics.ts';
import type { KafkaCluster } from './wire/cluster.ts';
import { errorName, topicError } from './wire/errors.ts';
import { buildRequest, byTopic, Code, idOf, type Partition } from './wire/protocol.ts';
import {
  batchesIn,
  fetchRequest,
  loadCodecsFor,
  recordsIn,
  type LogRecord,
  type RecordBatch,
} from './wire/records.ts';

const DELETE_TIMEOUT_MS = 5000;
const FETCH_BYTES = { min: 32 * KIB, max: MIB };
/** Longer than a quota's window. A batch that gets no turn in that time is too large for it. */
const THROTTLED_MS = 30_000;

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
          if (start === offsets.start) await this.deleteBefore(offsets, start);
          // One fetch at a time, so that an interruption doubles no more than that.
          for await (const passedOver of this.read(offsets, start, records[0]?.offset ?? start))
            await this.remove(offsets, passedOver, new Set());
          if (action === 'retry') await Promise.all(chosen.map((letter) => this.retry(letter, page)));
          const leaving = new Set(itemsOf(page, chosen));
          const end = records.findLastIndex((record) => leaving.has(record)) + 1;
          start = (await this.remove(offsets, records.slice(0, end), leaving)) ?? start;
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

  /** Deletes the partition's first records, having written those that stay to its end. Gives its new start. */
  private async remove(
    from: Partition,
    first: LogRecord[],
    leaving: Set<LogRecord>,
  ): Promise<number | undefined> {
    const last = first.at(-1);
    if (!last) return undefined;
    const staying = first.filter((record) => !leaving.has(record));
    await Promise.all(
      staying.map((record) => this.publisher.producer.produce(from.topic, record, from.partition)),
    );
    await this.deleteBefore(from, last.offset + 1);
    return last.offset + 1;
  }

  private async *read(partition: Partition, from: number, to: number): AsyncGenerator<LogRecord[]> {
    for (let fetchOffset = from; fetchOffset < to;) {
      const batches = await this.fetch({ ...partition, fetchOffset });
      const nextOffset = batches.at(-1)?.nextOffset ?? fetchOffset;
      // To end here in silence would have the rest deleted unread.
      if (nextOffset <= fetchOffset) throw topicError(Code.offsetOutOfRange, partition.topic);
      yield batches
        .flatMap((batch) => [...recordsIn(batch, fetchOffset)])
        .filter(({ offset }) => offset < to);
      fetchOffset = nextOffset;
    }
  }

  /** Kafka sends nothing of an answer that would pass a quota, so each further try asks for less. */
  private async fetch(wanted: Partition & { fetchOffset: number }): Promise<RecordBatch[]> {
    const { throttles } = this.cluster;
    const deadline = performance.now() + THROTTLED_MS;
    for (let maxBytes = FETCH_BYTES.max; ; maxBytes = Math.max(FETCH_BYTES.min, maxBytes / 2)) {
      const request = fetchRequest([{ ...wanted, maxBytes }], { maxBytes, maxWaitTime: 1000 });
      const answers = await this.cluster.askLeader(wanted, request);
      const fetched = answers.get(idOf(wanted));
      if (fetched?.errorCode === Code.none) {
        await loadCodecsFor(fetched);
        return [...batchesIn(fetched)];
      }
      if (answers.size > 0 || !throttles.isActive('fetch'))
        throw topicError(fetched?.errorCode ?? Code.unknownTopic, wanted.topic);
      if (maxBytes === FETCH_BYTES.min && performance.now() > deadline)
        throw new ProblemError(
          'BrokerRefused',
          `Kafka's quota leaves no room to read topic "${wanted.topic}" at offset ${wanted.fetchOffset}. Raise consumer_byte_rate, or pause the group meanwhile.`,
        );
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
