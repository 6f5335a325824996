import type { KafkaSource } from '../../../api/source.ts';
import { problemOf, ProblemError } from '../../../common/problem.ts';
import type { SendRequest } from '../../contract.ts';
import {
  createTopic,
  DEAD_LETTER_SETTINGS,
  deadLetterTopic,
  DELAY_SETTINGS,
  delayTopic,
  type TopicSettings,
} from '../topics.ts';
import type { KafkaCluster, Topic } from '../wire/cluster.ts';
import { isMissing, isTransient, KafkaError } from '../wire/errors.ts';
import { Producer } from '../wire/producer.ts';
import { Code } from '../wire/protocol.ts';
import type { Contents } from '../wire/records.ts';
import { partitionFor, wrap, type Delayed } from './delays.ts';
import { contentsOf } from './message.ts';

/** How long a delayed send that its topic refuses waits before the next try. */
const UNDELIVERABLE_WAIT_MS = 60_000;
const MAX_TOPIC_LENGTH = 249;

/** All that a worker writes: sends, dead letters and delayed records. */
export class KafkaPublisher {
  readonly producer: Producer;
  private readonly cluster: KafkaCluster;
  private readonly source: KafkaSource;
  private readonly onCreated: () => void;
  private readonly creations = new Map<string, Promise<void>>();

  constructor(cluster: KafkaCluster, source: KafkaSource, onCreated: () => void) {
    this.cluster = cluster;
    this.source = source;
    this.producer = new Producer(cluster);
    this.onCreated = onCreated;
  }

  async send(message: SendRequest): Promise<void> {
    const { destination: topic, delayMs } = message;
    if (typeof topic !== 'string' || topic.length > MAX_TOPIC_LENGTH)
      throw new ProblemError('Unroutable', "On Kafka the destination must be a topic's name.");
    const contents = contentsOf(message);
    try {
      await (delayMs > 0 ? this.cluster.topic(topic) : this.producer.produce(topic, contents));
    } catch (error) {
      if (!isMissing(error) && !(error instanceof KafkaError && error.code === Code.invalidTopic))
        throw error;
      if (message.allowUnrouted) return;
      throw new ProblemError(
        'Unroutable',
        `There is no topic "${topic}" to send to. Create it, or correct the name.`,
      );
    }
    if (delayMs > 0)
      await this.delay({ contents, header: { topic, dueAt: Math.ceil(Date.now() + delayMs) } });
  }

  async deadLetter(name: string | undefined, contents: Contents): Promise<void> {
    const topic = deadLetterTopic(this.source, name);
    await this.ensure(topic, DEAD_LETTER_SETTINGS);
    await this.producer.produce(topic, contents);
  }

  async delay(delayed: Delayed): Promise<void> {
    const topic = delayTopic(this.source);
    const { leaders } = await this.ensure(topic, DELAY_SETTINGS);
    const partition = Math.min(partitionFor(delayed.header.dueAt - Date.now()), leaders.length - 1);
    await this.producer.produce(topic, wrap(delayed), partition);
  }

  /** Sends a delayed record that is due, or else delays it again. Gives the reason if its topic refused it. */
  async forward({ header, contents }: Delayed): Promise<ProblemError | undefined> {
    if (!('topic' in header) || header.dueAt > Date.now())
      return this.delay({ header, contents }).then(() => undefined);
    try {
      await this.producer.produce(header.topic, contents);
      return undefined;
    } catch (error) {
      if (isTransient(error)) throw error;
      await this.delay({ contents, header: { ...header, dueAt: Date.now() + UNDELIVERABLE_WAIT_MS } });
      const { reason, message } = problemOf(error, 'BrokerRefused');
      return new ProblemError(reason, `A delayed send is kept, and tried again each minute. ${message}`);
    }
  }

  private async ensure(name: string, settings: TopicSettings): Promise<Topic> {
    try {
      return await this.cluster.topic(name);
    } catch (error) {
      if (!isMissing(error)) throw error;
    }
    const creation =
      this.creations.get(name) ?? this.create(name, settings).finally(() => this.creations.delete(name));
    this.creations.set(name, creation);
    await creation;
    return this.cluster.topic(name);
  }

  /** A copy is kept as safe as the source was. The broker's default is often one replica. */
  private async create(name: string, settings: TopicSettings): Promise<void> {
    const sources = [...(await this.cluster.describe(this.source.topics)).values()];
    const replicas = Math.max(...sources.map((topic) => (topic instanceof KafkaError ? 1 : topic.replicas)));
    await createTopic(this.cluster, { ...settings, name, replicas });
    this.onCreated();
  }
}
