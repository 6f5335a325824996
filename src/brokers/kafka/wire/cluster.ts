import { randomInt } from 'node:crypto';
import { sum } from '../../../common/numbers.ts';
import { ProblemError } from '../../../common/problem.ts';
import { misbehaves, mostTelling } from '../../connect-problems.ts';
import { addressOf } from '../../connection-secret.ts';
import { Reconnector } from '../../reconnector.ts';
import { Connection } from './connection.ts';
import { groupRefusal, Refusal, topicRefusal } from './errors.ts';
import { metadataRequests } from './metadata.ts';
import { Code, request, type Partition, type Request } from './protocol.ts';
import type { Address, Servers } from './servers.ts';

/** For this long a topic's partitions are taken as known, and one broker's view of the cluster is trusted. */
const TRUSTED_FOR_MS = 30_000;
const ID_LENGTH = 8;
/** What one monitor takes on, whatever a cluster advertises. */
const LIMITED = { partitions: 20_000, reconnectors: 512 };

/** A broker answers a connection's requests in turn, so each kind that can be slow has a connection of its own. */
export type Lane = 'quick' | 'fetch' | 'produce' | 'join' | 'heartbeat';

/** Tells a topic from an earlier one of the same name. Kafka has it from 2.8 on. */
export type LogId = [cluster: string, topic: string];

export function isReplaced(earlier: LogId | undefined, present: LogId | undefined): boolean {
  return earlier !== undefined && earlier[0] === present?.[0] && earlier[1] !== present[1];
}

export interface Topic {
  /** By partition. Undefined while it has none. */
  leaders: (Address | undefined)[];
  replicas: number;
  log: LogId | undefined;
}

export interface Route {
  lane?: Lane;
  timeoutMs?: number;
}

/** The brokers of one cluster: which leads what, and the connections to them. */
export class Cluster {
  private readonly servers: Servers;
  private readonly reconnectors = new Map<string, Reconnector<Connection>>();
  private readonly topics = new Map<string, Topic & { at: number }>();
  private readonly lookups = new Map<string, Promise<Map<string, Topic | Refusal>>>();
  private readonly coordinators = new Map<string, Address>();
  private brokers: Address[] = [];
  private informant: { connection: Connection; at: number } | undefined;
  private controller: Address | undefined;
  private isClosed = false;

  constructor(servers: Servers) {
    this.servers = servers;
  }

  get isLimited(): boolean {
    return this.servers.limited === true;
  }

  /** Asks afresh. It never has the broker create a topic. */
  async describe(names: string[]): Promise<Map<string, Topic | Refusal>> {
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
    if (this.isLimited) this.dropStrayConnections();
    this.controller = brokers.get(answer.controllerId);
    const found = new Map<string, Topic | Refusal>();
    for (const { topic: name, id, topicErrorCode, partitionMetadata } of described) {
      const partitions = partitionMetadata.toSorted((a, b) => a.partitionId - b.partitionId);
      const topic = {
        leaders: partitions.map(({ leader }) => brokers.get(leader)),
        replicas: partitions[0]?.replicas.length ?? 1,
        log: id
          ? ([answer.clusterId.slice(0, ID_LENGTH), id.slice(0, ID_LENGTH)] satisfies LogId)
          : undefined,
        at: performance.now(),
      };
      if (topicErrorCode === Code.none) this.topics.set(name, topic);
      else this.topics.delete(name);
      found.set(name, topicErrorCode === Code.none ? topic : topicRefusal(topicErrorCode, name));
    }
    return found;
  }

  /** Callers get their answers in the order that they asked, so that records keep theirs. */
  async topic(name: string): Promise<Topic> {
    const known = this.topics.get(name);
    if (known && performance.now() - known.at < TRUSTED_FOR_MS && !this.lookups.has(name)) return known;
    const lookup = this.lookups.get(name) ?? this.describe([name]).finally(() => this.lookups.delete(name));
    this.lookups.set(name, lookup);
    const topic = (await lookup).get(name);
    if (!topic || topic instanceof Refusal) throw topic ?? topicRefusal(Code.unknownTopic, name);
    return topic;
  }

  logOf(topic: string): LogId | undefined {
    return this.topics.get(topic)?.log;
  }

  leaderOf({ topic, partition }: Partition): Address | undefined {
    return this.topics.get(topic)?.leaders[partition];
  }

  /** Those with no leader are under `undefined`. */
  byLeader<Item extends Partition>(items: Item[]): [Address | undefined, Item[]][] {
    const groups = Map.groupBy(items, (item) => {
      const leader = this.leaderOf(item);
      return leader && addressOf(leader);
    });
    return [...groups.values()].map((group) => [group[0] && this.leaderOf(group[0]), group]);
  }

  async ask<Answer>(
    address: Address | undefined,
    question: Request<Answer>,
    route: Route = {},
  ): Promise<Answer> {
    if (!address) {
      throw new Refusal(
        Code.leaderNotAvailable,
        'PartitionOffline',
        'A partition has no leader. Start the brokers that hold its replicas.',
      );
    }
    return (await this.connection(address, route.lane)).ask(question, route.timeoutMs);
  }

  async askController<Answer>(question: Request<Answer>): Promise<Answer> {
    return this.controller ? this.ask(this.controller, question) : (await this.anyBroker()).ask(question);
  }

  async askCoordinator<Answer extends object>(
    group: string,
    question: Request<Answer>,
    route?: Route,
  ): Promise<Answer> {
    const address = this.coordinators.get(group) ?? (await this.findCoordinator(group));
    try {
      const answer = await this.ask(address, question, route);
      if ('errorCode' in answer) this.noteCoordinatorCode(group, answer.errorCode);
      return answer;
    } catch (error) {
      this.coordinators.delete(group);
      throw error;
    }
  }

  noteCoordinatorCode(group: string, code: unknown): void {
    if (code === Code.notCoordinator || code === Code.coordinatorNotAvailable)
      this.coordinators.delete(group);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await Promise.all([...this.reconnectors.values()].map((reconnector) => reconnector.close()));
  }

  /** Or there would be one for every address that was ever advertised. */
  private dropStrayConnections(): void {
    const known = new Set(
      [...this.servers.bootstrap, ...this.brokers, ...this.coordinators.values()].map(addressOf),
    );
    for (const [key, reconnector] of this.reconnectors) {
      if (known.has(key.slice(0, key.lastIndexOf(' ')))) continue;
      this.reconnectors.delete(key);
      void reconnector.close();
    }
  }

  private async findCoordinator(groupId: string): Promise<Address> {
    const { errorCode, coordinator } = await (
      await this.anyBroker()
    ).ask(request('GroupCoordinator', { groupId }));
    if (errorCode !== Code.none) throw groupRefusal(errorCode, groupId);
    this.coordinators.set(groupId, coordinator);
    return coordinator;
  }

  /** The Secret's addresses are only a way in: the one broker that it names may be the one that is down. */
  private async anyBroker(): Promise<Connection> {
    const { informant } = this;
    if (informant?.connection.isOpen && performance.now() - informant.at < TRUSTED_FOR_MS)
      return informant.connection;
    const firstOf = (addresses: Address[]): Promise<Connection> =>
      Promise.any(addresses.map((address) => this.connection(address)));
    const from = randomInt(this.brokers.length + 1);
    const connection = await firstOf(
      [...this.brokers.slice(from), ...this.brokers.slice(0, from)].slice(0, 2),
    )
      .catch(() => firstOf(this.servers.bootstrap))
      .catch(({ errors }: { errors: ProblemError[] }) => {
        throw mostTelling(errors);
      });
    this.informant = { connection, at: performance.now() };
    return connection;
  }

  private async connection(address: Address, lane: Lane = 'quick'): Promise<Connection> {
    if (this.isClosed) throw new ProblemError('Closed', 'The connections to Kafka have been closed.');
    const key = `${addressOf(address)} ${lane}`;
    if (this.isLimited && !this.reconnectors.has(key) && this.reconnectors.size >= LIMITED.reconnectors)
      throw misbehaves('Kafka', `advertised more brokers than ${LIMITED.reconnectors} connections reach`);
    const reconnector =
      this.reconnectors.get(key) ??
      new Reconnector(() => Connection.open(address, this.servers, this.brokers.length === 0));
    this.reconnectors.set(key, reconnector);
    return reconnector.connection();
  }
}
