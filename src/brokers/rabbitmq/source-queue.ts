// A group's queue as every monitor needs it: counted, and created and bound if the spec asks for that.
import type { Replies } from 'amqplib';
import type { RabbitSource } from '../../api/source.ts';
import { codeOf, ProblemError, type Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { MonitorDriver } from '../kit/checked-monitor.ts';
import { connectionSharer, type SharedConnection } from '../kit/shared-connection.ts';
import { Connection } from './connection.ts';
import { isQueueEmpty } from './empty-queues.ts';
import { countProblem, queueMissing, requestProblem } from './errors.ts';
import { readSettings, type QueueSettings } from './queue-settings.ts';
import { brokerAt, type Server } from './server.ts';
import { bind, declareSource } from './topology.ts';

export const READ_TIMEOUT_MS = 5000;
/** AMQP cannot list bindings, so the only way to notice a lost one is to make it again. */
const REBIND_INTERVAL_MS = 30_000;

const shareConnection = connectionSharer((server: Server) => Connection.open(server, 'drover supervisor'));

export class SourceQueue {
  readonly deadline: MonitorDriver['deadline'];
  private readonly server: Server;
  private readonly source: RabbitSource;
  private readonly shared: SharedConnection<Connection>;
  /** A queue's settings cannot change, so they are kept until it is found missing. */
  private readonly settings = new Map<string, QueueSettings>();
  private countedOn: Connection | undefined;
  private bound: { on: Connection; at: number } | undefined;

  constructor(server: Server, source: RabbitSource) {
    const message = `${brokerAt(server.addresses)} does not answer. Check the broker, the queue's node and the network.`;
    this.deadline = { ms: READ_TIMEOUT_MS, message };
    this.server = server;
    this.source = source;
    this.shared = shareConnection(server);
  }

  /** Empty until `settingsOf` has read them. */
  get knownSettings(): QueueSettings {
    return this.settings.get(this.source.queue) ?? {};
  }

  connection(): Promise<Connection> {
    return this.shared.connection();
  }

  async count(): Promise<Replies.AssertQueue> {
    const found = await this.find(this.source.queue);
    this.countedOn = found && (await this.connection());
    if (found) return found;
    this.bound = undefined;
    throw queueMissing(this.source.queue);
  }

  /** A new connection may lead to a broker that has lost its bindings, so it calls for a whole reading. */
  isStillEmpty(): Promise<boolean> {
    const { countedOn } = this;
    return countedOn?.isOpen ? isQueueEmpty(countedOn, this.source.queue) : Promise.resolve(false);
  }

  /** Counts any queue of the virtual host. */
  async find(queue: string): Promise<Replies.AssertQueue | undefined> {
    try {
      const found = await (await this.connection()).find((channel) => channel.checkQueue(queue));
      if (!found) this.settings.delete(queue);
      return found;
    } catch (error) {
      throw countProblem(error, queue);
    }
  }

  async settingsOf(queue: string): Promise<QueueSettings> {
    try {
      const settings = this.settings.get(queue) ?? (await readSettings(await this.connection(), queue));
      this.settings.set(queue, settings);
      return settings;
    } catch (error) {
      throw requestProblem(error, `queue "${queue}"`);
    }
  }

  async declare(): Promise<boolean> {
    if (!this.source.declare) return false;
    await serially(await this.shared.connection(), () => this.createQueue());
    return true;
  }

  async keepBound(): Promise<{ problem?: Problem }> {
    if (!this.source.bindings) return {};
    const [connection, now] = [await this.shared.connection(), performance.now()];
    if (this.bound?.on === connection && now - this.bound.at < REBIND_INTERVAL_MS) return {};
    const problem = await bind(connection, this.source);
    this.bound = problem ? undefined : { on: connection, at: now };
    return { problem };
  }

  close(): Promise<void> {
    return this.shared.release();
  }

  /** On a connection of its own, because RabbitMQ answers some declarations by closing the connection. */
  private async createQueue(): Promise<void> {
    const { queue, declare } = this.source;
    const connection = await Connection.open(this.server, 'drover supervisor');
    try {
      await declareSource(connection, this.source);
    } catch (error) {
      if (declare?.durable !== false || error instanceof ProblemError || typeof codeOf(error) === 'number')
        throw requestProblem(error, `queue "${queue}"`);
      throw new ProblemError(
        'BrokerRefused',
        `RabbitMQ would not create "${queue}". Since 4.3 it refuses queues that are not durable: remove durable.`,
      );
    } finally {
      void connection.close();
    }
  }
}

const lastDeclarations = new WeakMap<Connection, Promise<unknown>>();

/** Or a thousand groups that lack their queues would open a thousand connections at once. */
export function serially(shared: Connection, declare: () => Promise<void>): Promise<void> {
  const turn = lastDeclarations.get(shared) ?? Promise.resolve();
  const declaration = turn.then(declare);
  // One that hangs holds the others up only for a while.
  const ended = turn.then(() => succeedsWithin(declaration, READ_TIMEOUT_MS));
  lastDeclarations.set(shared, ended);
  return declaration;
}
