import { randomInt } from 'node:crypto';
import { sum } from '../../../common/numbers.ts';
import { ProblemError } from '../../../common/problem.ts';
import { misbehaves, mostSpecific } from '../../kit/connect-problems.ts';
import { addressOf } from '../../kit/connection-secret.ts';
import { Reconnector } from '../../kit/reconnector.ts';
import type { ClusterConfig, HostPort } from './config.ts';
import { KafkaConnection } from './connection.ts';
import { groupError, KafkaError, topicError } from './errors.ts';
import { metadataRequests } from './metadata.ts';
import { buildRequest, Code, type KafkaRequest, type Partition } from './protocol.ts';

/** For this long a topic's partitions are taken as known, and metadata is asked of the same broker. */
const METADATA_MAX_AGE_MS = 30_000;

const NO_LEADER = 'A partition has no leader. Start the brokers that hold its replicas.';
/** What one monitor takes on, whatever a cluster advertises. */
const LIMITED = { partitions: 20_000, connections: 512 };

/** A broker answers a connection's requests in turn, so each kind that can be slow has a connection of its own. */
type ConnectionKind = 'quick' | 'fetch' | 'produce' | 'join' | 'heartbeat';

/** Tells a topic from an earlier one of the same name. Kafka has it from 2.8 on. */
export type TopicId = [cluster: string, topic: string];

/** Commit metadata stores the ids at this length. */
const shorten = (id: string): string => id.slice(0, 8);

export function isReplaced(earlier: TopicId | undefined, present: TopicId | undefined): boolean {
  return earlier !== undefined && earlier[0] === present?.[0] && earlier[1] !== present[1];
}

export interface Topic {
  /** By partition. Undefined while it has none. */
  leaders: (HostPort | undefined)[];
  replicas: number;
  topicId: TopicId | undefined;
}

interface AskOptions {
  kind?: ConnectionKind;
  timeoutMs?: number;
}

/** The brokers of one cluster: which leads what, and the connections to them. */
export class KafkaCluster {
  private readonly config: ClusterConfig;
  private readonly reconnectors = new Map<string, Reconnector<KafkaConnection>>();
  private readonly topics = new Map<string, Topic & { at: number }>();
  private readonly lookups = new Map<string, Promise<Map<string, Topic | KafkaError>>>();
  private readonly coordinators = new Map<string, HostPort>();
  private brokers: HostPort[] = [];
  private metadataBroker: { connection: KafkaConnection; at: number } | undefined;
  private controller: HostPort | undefined;
  private isClosed = false;

  constructor(config: ClusterConfig) {
    this.config = config;
  }

  get isLimited(): boolean {
    return this.config.limited === true;
  }

  /** Asks afresh. It never has the broker create a topic. */
  async describe(names: string[]): Promise<Map<string, Topic | KafkaError>> {
    const connection = await this.anyBroker();
    const [best, old] = metadataRequests(names);
    const answer = await connection.ask(connection.takes(best) ? best : old);
    // Until it has heard from the controller, a broker knows of no others, and calls every topic unknown.
    if (answer.brokers.length === 0)
      throw new ProblemError('BrokerUnreachable', 'A Kafka broker is starting or stopping.');
    const described = answer.topicMetadata.filter(({ topic }) => names.includes(topic));
    const size = sum(described.map(({ partitionMetadata }) => partitionMetadata.length));
    if (this.isLimited && size > LIMITED.partitions)
      throw misbehaves('Kafka', `reported more than ${LIMITED.partitions} partitions for one group`);
    const brokers = new Map(answer.brokers.map(({ nodeId, host, port }) => [nodeId, { host, port }]));
    this.brokers = [...brokers.values()];
    if (this.isLimited) this.closeUnknownBrokers();
    this.controller = brokers.get(answer.controllerId);
    const found = new Map<string, Topic | KafkaError>();
    for (const { topic: name, id, topicErrorCode, partitionMetadata } of described) {
      const partitions = partitionMetadata.toSorted((a, b) => a.partitionId - b.partitionId);
      const topicId: TopicId | undefined = id ? [shorten(answer.clusterId), shorten(id)] : undefined;
      const topic = {
        leaders: partitions.map(({ leader }) => brokers.get(leader)),
        replicas: partitions[0]?.replicas.length ?? 1,
        topicId,
        at: performance.now(),
      };
      if (topicErrorCode === Code.none) this.topics.set(name, topic);
      else this.topics.delete(name);
      found.set(name, topicErrorCode === Code.none ? topic : topicError(topicErrorCode, name));
    }
    return found;
  }

  /** Callers get their answers in the order that they asked, so that records keep theirs. */
  async topic(name: string): Promise<Topic> {
    const known = this.topics.get(name);
    if (known && performance.now() - known.at < METADATA_MAX_AGE_MS && !this.lookups.has(name)) return known;
    const lookup = this.lookups.get(name) ?? this.describe([name]).finally(() => this.lookups.delete(name));
    this.lookups.set(name, lookup);
    const topic = (await lookup).get(name);
    if (!topic || topic instanceof KafkaError) throw topic ?? topicError(Code.unknownTopic, name);
    return topic;
  }

  topicIdOf(topic: string): TopicId | undefined {
    return this.topics.get(topic)?.topicId;
  }

  /** Those with no leader are under `undefined`. */
  byLeader<Item extends Partition>(items: Item[]): [HostPort | undefined, Item[]][] {
    const groups = Map.groupBy(items, (item) => {
      const leader = this.leaderOf(item);
      return leader && addressOf(leader);
    });
    return [...groups.values()].map((group) => [group[0] && this.leaderOf(group[0]), group]);
  }

  async ask<Answer>(
    address: HostPort | undefined,
    request: KafkaRequest<Answer>,
    options: AskOptions = {},
  ): Promise<Answer> {
    if (!address) throw new KafkaError(Code.leaderNotAvailable, 'PartitionOffline', NO_LEADER);
    return (await this.connection(address, options.kind)).ask(request, options.timeoutMs);
  }

  askLeader<Answer>(
    partition: Partition,
    request: KafkaRequest<Answer>,
    options?: AskOptions,
  ): Promise<Answer> {
    return this.ask(this.leaderOf(partition), request, options);
  }

  async askController<Answer>(request: KafkaRequest<Answer>): Promise<Answer> {
    return this.controller ? this.ask(this.controller, request) : (await this.anyBroker()).ask(request);
  }

  async askCoordinator<Answer extends object>(
    group: string,
    request: KafkaRequest<Answer>,
    options?: AskOptions,
  ): Promise<Answer> {
    const address = this.coordinators.get(group) ?? (await this.findCoordinator(group));
    try {
      const answer = await this.ask(address, request, options);
      if ('errorCode' in answer) this.forgetCoordinatorIfMoved(group, answer.errorCode);
      return answer;
    } catch (error) {
      this.coordinators.delete(group);
      throw error;
    }
  }

  forgetCoordinatorIfMoved(group: string, code: unknown): void {
    if (code === Code.notCoordinator || code === Code.coordinatorNotAvailable)
      this.coordinators.delete(group);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.reconnectors.values()].map((reconnector) => reconnector.close()));
  }

  private leaderOf({ topic, partition }: Partition): HostPort | undefined {
    return this.topics.get(topic)?.leaders[partition];
  }

  /** Or there would be one for every address that was ever advertised. */
  private closeUnknownBrokers(): void {
    const known = new Set(
      [...this.config.bootstrap, ...this.brokers, ...this.coordinators.values()].map(addressOf),
    );
    for (const [key, reconnector] of this.reconnectors) {
      if (known.has(key.slice(0, key.lastIndexOf(' ')))) continue;
      this.reconnectors.delete(key);
      void reconnector.close();
    }
  }

  private async findCoordinator(groupId: string): Promise<HostPort> {
    const broker = await this.anyBroker();
    const { errorCode, coordinator } = await broker.ask(buildRequest('GroupCoordinator', { groupId }));
    if (errorCode !== Code.none) throw groupError(errorCode, groupId);
    this.coordinators.set(groupId, coordinator);
    return coordinator;
  }

  /** The Secret's addresses are only a way in: the one broker that it names may be the one that is down. */
  private async anyBroker(): Promise<KafkaConnection> {
    const { metadataBroker } = this;
    if (metadataBroker?.connection.isOpen && performance.now() - metadataBroker.at < METADATA_MAX_AGE_MS)
      return metadataBroker.connection;
    const firstOf = (addresses: HostPort[]): Promise<KafkaConnection> =>
      Promise.any(addresses.map((address) => this.connection(address)));
    const from = randomInt(this.brokers.length + 1);
    const twoKnown = [...this.brokers.slice(from), ...this.brokers.slice(0, from)].slice(0, 2);
    const connection = await firstOf(twoKnown)
      .catch(() => firstOf(this.config.bootstrap))
      .catch(({ errors }: { errors: ProblemError[] }) => {
        throw mostSpecific(errors);
      });
    this.metadataBroker = { connection, at: performance.now() };
    return connection;
  }

  private async connection(address: HostPort, kind: ConnectionKind = 'quick'): Promise<KafkaConnection> {
    if (this.isClosed) throw new ProblemError('Closed', 'The connections to Kafka have been closed.');
    const key = `${addressOf(address)} ${kind}`;
    if (this.isLimited && !this.reconnectors.has(key) && this.reconnectors.size >= LIMITED.connections)
      throw misbehaves('Kafka', `advertised more brokers than ${LIMITED.connections} connections reach`);
    const reconnector =
      this.reconnectors.get(key) ??
      new Reconnector(() => KafkaConnection.open(address, this.config, this.brokers.length === 0));
    this.reconnectors.set(key, reconnector);
    return reconnector.connection();
  }
}
