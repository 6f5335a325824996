import type { RabbitSource } from '../../api/source.ts';
import { codeOf, ProblemError, type Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { SourceReading } from '../contract.ts';
import type { MonitorDriver } from '../kit/checked-monitor.ts';
import { addressOf } from '../kit/connection-secret.ts';
import { connectionSharer, type SharedConnection } from '../kit/shared-connection.ts';
import { Connection } from './connection.ts';
import { queueMissing, requestProblem } from './errors.ts';
import type { Server } from './server.ts';
import { bind, deadLetterQueue, declareSource } from './topology.ts';

const READ_TIMEOUT_MS = 5000;
/** AMQP cannot list bindings, so the only way to notice a lost one is to make it again. */
const REBIND_INTERVAL_MS = 30_000;

const shareConnection = connectionSharer((server: Server) => Connection.open(server, 'drover supervisor'));

export class RabbitMonitor implements MonitorDriver {
  readonly deadline: MonitorDriver['deadline'];
  private readonly server: Server;
  private readonly source: RabbitSource;
  private readonly deadLetterQueue: string;
  private readonly shared: SharedConnection<Connection>;
  private bound: { on: Connection; at: number } | undefined;

  constructor(server: Server, source: RabbitSource, deadLetterName: string | undefined) {
    const message = `RabbitMQ at ${addressOf(server)} does not answer. Check the broker, the queue's node and the network.`;
    this.deadline = { ms: READ_TIMEOUT_MS, message };
    this.server = server;
    this.source = source;
    this.deadLetterQueue = deadLetterQueue(source.queue, deadLetterName);
    this.shared = shareConnection(server);
  }

  async read(): Promise<SourceReading> {
    const ready = await this.depth(this.source.queue);
    if (ready !== undefined) return { ready };
    this.bound = undefined;
    throw queueMissing(this.source.queue);
  }

  async deadLetters(): Promise<number> {
    return (await this.depth(this.deadLetterQueue)) ?? 0;
  }

  async declare(): Promise<boolean> {
    if (!this.source.declare) return false;
    await serially(await this.shared.connection(), () => this.createQueue());
    return true;
  }

  async upkeep(): Promise<{ problem?: Problem }> {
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

  private async depth(queue: string): Promise<number | undefined> {
    try {
      const connection = await this.shared.connection();
      return (await connection.find((channel) => channel.checkQueue(queue)))?.messageCount;
    } catch (error) {
      throw requestProblem(error, `queue "${queue}"`);
    }
  }

  /** On a connection of its own, because RabbitMQ answers some declarations by closing the connection. */
  private async createQueue(): Promise<void> {
    const { queue, declare } = this.source;
    const connection = await Connection.open(this.server, 'drover supervisor');
    try {
      await declareSource(connection, this.source);
    } catch (error) {
      if (declare?.durable !== false || typeof codeOf(error) === 'number')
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
function serially(shared: Connection, declare: () => Promise<void>): Promise<void> {
  const turn = lastDeclarations.get(shared) ?? Promise.resolve();
  const declaration = turn.then(declare);
  // One that hangs holds the others up only for a while.
  const ended = turn.then(() => succeedsWithin(declaration, READ_TIMEOUT_MS));
  lastDeclarations.set(shared, ended);
  return declaration;
}
