// The drivers' own pools serve requests in order, so one locked table would fill them. They also fail a request when
// the server refuses one more connection, though another is about to come free.
import type { Problem, ProblemError } from '../../common/problem.ts';
import { DeadlineTimer } from '../../common/time.ts';
import { REQUEST_TIMEOUT_MS, tooSlow, type Connector, type PooledConnection } from './connector.ts';
import { StatementRefused } from './database.ts';

const CONNECTIONS = { usual: 4, forOneClient: 4, most: 64 };
/** A distant server needs more connections for the same groups. */
const WAITERS_FOR_ONE_MORE = 25;
/** After this, a request no longer counts among the usual connections. */
const SLOW_MS = 250;
const IDLE_MS = 5000;
const REFUSAL_STANDS_MS = 1000;
/** After these, as in a failover, the other connections may lead to the wrong server too. */
const AFFECTS_ALL = new Set(['DatabaseReadOnly', 'BrokerUnreachable']);

/** Whatever tells the pool's clients apart, such as a table's name. */
export type ClientId = string | symbol;

interface Waiter<Connection> extends PromiseWithResolvers<Connection> {
  timer: NodeJS.Timeout;
}

/** Connections to one server. Its clients take turns, and a slow one keeps no other waiting. */
export class Pool<Connection extends PooledConnection> {
  isOpen = true;
  warning: Problem | undefined;
  private readonly connector: Connector<Connection>;
  /** The last to be used comes last. */
  private idle: { connection: Connection; since: number }[] = [];
  private readonly busy = new Map<Connection, { client: ClientId; since: number }>();
  /** In the order of the clients' turns. */
  private readonly waiters = new Map<ClientId, Set<Waiter<Connection>>>();
  private answeredAt = -Infinity;
  private opening: Connection | undefined;
  private refusal: { error: unknown; until: number } | undefined;
  private readonly timer = new DeadlineTimer(() => this.tidy());

  constructor(connector: Connector<Connection>) {
    this.connector = connector;
  }

  async use<T>(client: ClientId, work: (connection: Connection) => Promise<T>): Promise<T> {
    const connection = await this.acquire(client);
    try {
      const result = await connection.answer(work(connection));
      this.answeredAt = performance.now();
      this.release(connection);
      return result;
    } catch (error) {
      void this.recover(connection, this.connector.problemOf(error)).then(() => this.release(connection));
      throw error;
    }
  }

  async close(): Promise<void> {
    this.isOpen = false;
    this.timer.stop();
    this.failWaiters(new Error('Closed'));
    const all = [...this.idle.map(({ connection }) => connection), ...this.busy.keys(), this.opening];
    await Promise.all(all.map(async (connection) => connection?.close()));
  }

  /** A connection stays busy meanwhile, since it counts against the server's limit until it is closed. */
  private async recover(connection: Connection, problem: ProblemError): Promise<void> {
    if (AFFECTS_ALL.has(problem.reason))
      for (const other of this.idle.splice(0)) void other.connection.close();
    // Other faults may end only on a new connection, as when a right has been granted.
    const isSound = problem instanceof StatementRefused || problem.reason === 'DatabaseLocked';
    if (isSound) await connection.answer(connection.rollback()).catch(() => connection.close());
    else await connection.close();
  }

  private acquire(client: ClientId): Promise<Connection> {
    if (!this.isOpen) return Promise.reject(new Error('Closed'));
    const giveUp = (): void => {
      // To fail those in a line that moves would only have them ask again, and for more.
      const isMoving = performance.now() - this.answeredAt < REQUEST_TIMEOUT_MS / 2;
      if (isMoving && this.heldBy(client) < CONNECTIONS.forOneClient) return void waiter.timer.refresh();
      this.dequeue(client, waiter);
      waiter.reject(this.refusal?.error ?? tooSlow(this.connector.name));
    };
    const waiter: Waiter<Connection> = {
      ...Promise.withResolvers(),
      timer: setTimeout(giveUp, REQUEST_TIMEOUT_MS),
    };
    this.waiters.set(client, (this.waiters.get(client) ?? new Set<Waiter<Connection>>()).add(waiter));
    this.dispatch();
    return waiter.promise;
  }

  private release(connection: Connection): void {
    const now = performance.now();
    this.busy.delete(connection);
    this.idle.push({ connection, since: now });
    this.timer.setBy(now + IDLE_MS);
    this.dispatch();
  }

  private dispatch(): void {
    for (let next = this.nextInTurn(); next; next = this.nextInTurn()) {
      // Even if there are idle connections, or those that a slow spell has left would never be closed.
      if (this.isFull) return this.timer.setBy(performance.now() + SLOW_MS);
      const { connection } = this.idle.pop() ?? {};
      if (!connection) return this.grow();
      if (!connection.isOpen) {
        void connection.close();
        continue;
      }
      const [client, waiter] = next;
      this.dequeue(client, waiter);
      this.busy.set(connection, { client, since: performance.now() });
      waiter.resolve(connection);
    }
  }

  private nextInTurn(): [ClientId, Waiter<Connection>] | undefined {
    for (const [client, [first]] of this.waiters) {
      if (first && this.heldBy(client) < CONNECTIONS.forOneClient) return [client, first];
    }
    return undefined;
  }

  private heldBy(client: ClientId): number {
    return [...this.busy.values()].filter((use) => use.client === client).length;
  }

  /** The client goes to the back. */
  private dequeue(client: ClientId, waiter: Waiter<Connection>): void {
    clearTimeout(waiter.timer);
    const queue = this.waiters.get(client);
    queue?.delete(waiter);
    this.waiters.delete(client);
    if (queue?.size) this.waiters.set(client, queue);
  }

  private get isFull(): boolean {
    const now = performance.now();
    const prompt = [...this.busy.values()].filter(({ since }) => now - since < SLOW_MS).length;
    const wanted = CONNECTIONS.usual + Math.floor(this.waiters.size / WAITERS_FOR_ONE_MORE);
    return prompt >= wanted || this.busy.size >= CONNECTIONS.most;
  }

  /** One at a time, so that a server that is down or refuses the login is not hammered. */
  private grow(): void {
    if (this.opening) return;
    const refusedUntil = this.refusal?.until ?? 0;
    if (this.busy.size > 0 && performance.now() < refusedUntil) this.timer.setBy(refusedUntil);
    else void this.open();
  }

  private async open(): Promise<void> {
    try {
      const connection = (this.opening = this.connector.create());
      await connection.open();
      [this.opening, this.refusal] = [undefined, undefined];
      this.warning ??= connection.warning;
      this.release(connection);
    } catch (error) {
      void this.opening?.close();
      this.opening = undefined;
      this.refusal = { error, until: performance.now() + REFUSAL_STANDS_MS };
      // At the server's limit, the connections that there are have to do.
      if (this.busy.size === 0) this.failWaiters(error);
      else this.dispatch();
    }
  }

  private failWaiters(error: unknown): void {
    for (const { timer, reject } of this.waiters.values().flatMap((queue) => queue)) {
      clearTimeout(timer);
      reject(error);
    }
    this.waiters.clear();
  }

  /** The last connection is kept. At the server's limit, a worker could get no other to renew its leases. */
  private tidy(): void {
    const now = performance.now();
    const isStale = ({ since }: { since: number }): boolean => now - since >= IDLE_MS;
    const last = this.busy.size === 0 ? this.idle.findLast(({ connection }) => connection.isOpen) : undefined;
    const closed = new Set(this.idle.filter((one) => one !== last && isStale(one)));
    for (const { connection } of closed) void connection.close();
    this.idle = this.idle.filter((one) => !closed.has(one));
    if (last && isStale(last)) this.use(Symbol('ping'), (connection) => connection.ping()).catch(() => {});
    if (this.idle[0]) this.timer.setBy(this.idle[0].since + IDLE_MS);
    this.dispatch();
  }
}
