import type { RabbitSource } from '../../api/source.ts';
import { codeOf, ProblemError, type Problem } from '../../common/problem.ts';
import { succeedsWithin, withDeadline } from '../../common/time.ts';
import { addressOf } from '../connection-secret.ts';
import type { Monitor } from '../contract.ts';
import { connectionSharer, type SharedConnection } from '../shared-connection.ts';
import { Connection } from './connection.ts';
import { queueMissing, requestProblem } from './errors.ts';
import type { Server } from './server.ts';
import { bind, deadLetterQueue, declareSource } from './topology.ts';

const READ_TIMEOUT_MS = 5000;
/** AMQP cannot list bindings, so the only way to notice a lost one is to make it again. */
const REBIND_INTERVAL_MS = 30_000;

const shareConnection = connectionSharer((server: Server) => Connection.open(server, 'drover supervisor'));

export class RabbitMonitor implements Monitor {
  problem: Problem | undefined;
  private readonly server: Server;
  private readonly source: RabbitSource;
  private readonly deadLetterQueue: string;
  private readonly shared: SharedConnection<Connection>;
  private readonly pending = new Map<string, Promise<number>>();
  private bound: { on: Connection; at: number } | undefined;

  constructor(server: Server, source: RabbitSource, deadLetterName: string | undefined) {
    this.server = server;
    this.source = source;
    this.deadLetterQueue = deadLetterQueue(source.queue, deadLetterName);
    this.shared = shareConnection(server);
  }

  waiting(): Promise<number> {
    return this.read(this.source.queue, async (connection) => {
      const waiting =
        (await depth(connection, this.source.queue)) ?? (await serially(connection, () => this.declare()));
      await this.keepBound(connection);
      return waiting;
    });
  }

  deadLetters(): Promise<number> {
    return this.read(
      this.deadLetterQueue,
      async (connection) => (await depth(connection, this.deadLetterQueue)) ?? 0,
    );
  }

  close(): Promise<void> {
    return this.shared.release();
  }

  /** On a connection of its own, because RabbitMQ answers some declarations by closing the connection. */
  private async declare(): Promise<number> {
    const { queue, declare } = this.source;
    this.bound = undefined;
    if (!declare) throw queueMissing(queue);
    const connection = await Connection.open(this.server, 'drover supervisor');
    try {
      return await declareSource(connection, this.source);
    } catch (error) {
      if (declare.durable !== false || typeof codeOf(error) === 'number') throw error;
      throw new ProblemError(
        'BrokerRefused',
        `RabbitMQ would not create "${queue}". Since 4.3 it refuses queues that are not durable: remove durable.`,
      );
    } finally {
      void connection.close();
    }
  }

  private async keepBound(connection: Connection): Promise<void> {
    const now = performance.now();
    if (this.bound?.on === connection && now - this.bound.at < REBIND_INTERVAL_MS) return;
    this.problem = await bind(connection, this.source);
    this.bound = this.problem ? undefined : { on: connection, at: now };
  }

  /** A reading that hangs is waited for again, not repeated, so that it uses up one channel at most. */
  private async read(queue: string, reading: (connection: Connection) => Promise<number>): Promise<number> {
    const answer =
      this.pending.get(queue) ??
      this.shared
        .connection()
        .then(reading)
        .finally(() => this.pending.delete(queue));
    this.pending.set(queue, answer);
    const silence = `RabbitMQ at ${addressOf(this.server)} does not answer. Check the broker, the queue's node and the network.`;
    try {
      return await withDeadline(
        answer,
        READ_TIMEOUT_MS,
        () => new ProblemError('BrokerUnreachable', silence),
      );
    } catch (error) {
      throw requestProblem(error, `queue "${queue}"`);
    }
  }
}

const lastDeclarations = new WeakMap<Connection, Promise<unknown>>();

/** Or a thousand groups that lack their queues would open a thousand connections at once. */
function serially(shared: Connection, declare: () => Promise<number>): Promise<number> {
  const turn = lastDeclarations.get(shared) ?? Promise.resolve();
  const declaration = turn.then(declare);
  // One that hangs holds the others up only for a while.
  const ended = turn.then(() => succeedsWithin(declaration, READ_TIMEOUT_MS));
  lastDeclarations.set(shared, ended);
  return declaration;
}

async function depth(connection: Connection, queue: string): Promise<number | undefined> {
  return (await connection.find((channel) => channel.checkQueue(queue)))?.messageCount;
}
