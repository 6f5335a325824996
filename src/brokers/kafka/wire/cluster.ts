import { randomInt } from 'node:crypto';
import { sum } from '../../../common/numbers.ts';
import { ProblemError } from '../../../common/problem.ts';
import { misbehaves, mostSpecific } from '../../kit/connect-problems.ts';
import { addressOf } from '../../kit/connection-secret.ts';
import { serverAt, type ClusterConfig, type HostPort } from './config.ts';
import { closedProblem, groupError, KafkaError, topicError } from './errors.ts';
import { BrokerLink } from './link.ts';
import { metadataRequest } from './metadata.ts';
import { buildRequest, Code, type KafkaRequest, type Partition } from './protocol.ts';
import { Throttles } from './throttles.ts';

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
  /** By partition. Kafka gives them with the topic's id. */
  leaderEpochs: (number | undefined)[];
  replicas: number;
  topicId: TopicId | undefined;
}

interface AskOptions {
  kind?: ConnectionKind;
  timeoutMs?: number;
}

/** The brokers of one cluster: which leads what, and the connections to them. */
export class KafkaCluster {
  /** The broker that takes requests to change the cluster. */
  controller: HostPort | undefined;
  controllerId = -1;
  readonly throttles = new Throttles();
  readonly config: ClusterConfig;
  private readonly links = new Map<string, BrokerLink>();
  private readonly topics = new Map<string, Topic & { at: number }>();
  private readonly lookups = new Map<string, Promise<Map<string, Topic | KafkaError>>>();
  private readonly coordinators = new Map<string, HostPort>();
  private brokers: HostPort[] = [];
  private metadataBroker: { address: HostPort; at: number } | undefined;
  private isClosed = false;

  constructor(config: ClusterConfig) {
    this.config = config;
  }

  get isLimited(): boolean {
    return this.config.limited === true;
  }

  /** Asks afresh. It never has the broker create a topic. */
  async describe(names: string[]): Promise<Map<string, Topic | KafkaError>> {
    const answer = await this.askAnyBroker(metadataRequest(names));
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
    [this.controller, this.controllerId] = [brokers.get(answer.controllerId), answer.controllerId];
    const found = new Map<string, Topic | KafkaError>();
    for (const { topic: name, id, topicErrorCode, partitionMetadata } of described) {
      const partitions = partitionMetadata.toSorted((a, b) => a.partitionId - b.partitionId);
      const topicId: TopicId | undefined = id ? [shorten(answer.clusterId), shorten(id)] : undefined;
      const topic = {
        leaders: partitions.map(({ leader }) => brokers.get(leader)),
        leaderEpochs: partitions.map(({ leaderEpoch }) => leaderEpoch),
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

  leaderEpochOf({ topic, partition }: Partition): number | undefined {
    return this.topics.get(topic)?.leaderEpochs[partition];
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
    const isFirstContact = this.brokers.length === 0;
    return this.link(address, options.kind).ask(request, { ...options, isFirstContact });
  }

  /** Whether the broker knows the request. With no broker, that is left for the request to show. */
  async takes(address: HostPort | undefined, request: KafkaRequest<unknown>): Promise<boolean> {
    return !address || this.link(address).takes(request);
  }

  askLeader<Answer>(
    partition: Partition,
    request: KafkaRequest<Answer>,
    options?: AskOptions,
  ): Promise<Answer> {
    return this.ask(this.leaderOf(partition), request, options);
  }

  async askController<Answer>(request: KafkaRequest<Answer>): Promise<Answer> {
    return this.controller ? this.ask(this.controller, request) : this.askAnyBroker(request);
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
    await Promise.all([...this.links.values()].map((link) => link.close()));
  }

  private leaderOf({ topic, partition }: Partition): HostPort | undefined {
    return this.topics.get(topic)?.leaders[partition];
  }

  /** Or there would be one for every address that was ever advertised. */
  private closeUnknownBrokers(): void {
    const known = new Set(
      [...this.config.bootstrap, ...this.brokers, ...this.coordinators.values()].map(addressOf),
    );
    for (const [key, link] of this.links) {
      if (known.has(key.slice(0, key.lastIndexOf(' ')))) continue;
      this.links.delete(key);
      void link.close();
    }
  }

  private async findCoordinator(groupId: string): Promise<HostPort> {
    const { errorCode, coordinator } = await this.askAnyBroker(buildRequest('GroupCoordinator', { groupId }));
    if (errorCode !== Code.none) throw groupError(errorCode, groupId);
    this.coordinators.set(groupId, coordinator);
    return coordinator;
  }

  private async askAnyBroker<Answer>(request: KafkaRequest<Answer>): Promise<Answer> {
    try {
      return await this.ask(await this.anyBroker(), request);
    } catch (error) {
      this.metadataBroker = undefined;
      throw error;
    }
  }

  /** The Secret's addresses are only a way in: the one broker that it names may be the one that is down. */
  private async anyBroker(): Promise<HostPort> {
    const last = this.metadataBroker;
    const isRecent = last && performance.now() - last.at < METADATA_MAX_AGE_MS;
    if (isRecent && this.link(last.address).isConnected) return last.address;
    const firstOf = (addresses: HostPort[]): Promise<HostPort> =>
      Promise.any(
        addresses.map(async (address) =>
          this.link(address)
            .connect()
            .then(() => address),
        ),
      );
    const from = randomInt(this.brokers.length + 1);
    const twoKnown = [...this.brokers.slice(from), ...this.brokers.slice(0, from)].slice(0, 2);
    const address = await firstOf(twoKnown)
      .catch(() => firstOf(this.config.bootstrap))
      .catch(({ errors }: { errors: ProblemError[] }) => {
        throw mostSpecific(errors);
      });
    this.metadataBroker = { address, at: performance.now() };
    return address;
  }

  private link(address: HostPort, kind: ConnectionKind = 'quick'): BrokerLink {
    if (this.isClosed) throw closedProblem();
    const key = `${addressOf(address)} ${kind}`;
    if (this.isLimited && !this.links.has(key) && this.links.size >= LIMITED.connections)
      throw misbehaves('Kafka', `advertised more brokers than ${LIMITED.connections} connections reach`);
    const link = this.links.get(key) ?? new BrokerLink(serverAt(this.config, address), this.throttles);
    this.links.set(key, link);
    return link;
  }
}
