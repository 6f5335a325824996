import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { MIB } from '../../../common/bytes.ts';
import type { ProblemError } from '../../../common/problem.ts';
import { succeedsWithin, withDeadline } from '../../../common/time.ts';
import { mostSpecific } from '../../kit/connect-problems.ts';
import { ResponseLimiter } from '../../kit/response-limiter.ts';
import { REQUEST_TIMEOUT_MS, tooSlow, type PooledConnection } from '../connector.ts';
import type { Row, Session } from '../database.ts';
import { name, sql, type Statement } from '../statement.ts';
import { postgresProblem } from './errors.ts';
import { logIn, negotiateTls } from './login.ts';
import { nameOf, type Host, type PostgresServer } from './server.ts';
import { PostgresSession } from './session.ts';

const TIMEOUT_MS = { connect: 4000, login: 10_000, close: 1000 };
const ANSWER_BYTES = 2 * MIB;

/** One connection, to the first of the hosts that takes writes. */
export class PostgresConnection implements PooledConnection {
  private readonly server: PostgresServer;
  private readonly limiter: ResponseLimiter;
  private socket: Socket | undefined;
  private session: PostgresSession | undefined;
  private isClosed = false;

  constructor(server: PostgresServer) {
    this.server = server;
    this.limiter = new ResponseLimiter(nameOf(server), server.limited ? ANSWER_BYTES : Infinity);
  }

  get isOpen(): boolean {
    return !this.isClosed && this.session?.stream.readyState === 'open';
  }

  async open(): Promise<void> {
    const problems: ProblemError[] = [];
    for (const host of this.server.hosts) {
      if (this.isClosed) break;
      try {
        return await withDeadline(this.openAt(host), TIMEOUT_MS.login, () => new Error('No answer'));
      } catch (error) {
        await this.hangUp();
        problems.push(postgresProblem(error, nameOf({ hosts: [host] })));
      }
    }
    // That the others are standbys is no news.
    const faults = problems.filter(({ reason }) => reason !== 'DatabaseReadOnly');
    throw mostSpecific(faults) ?? problems[0] ?? new Error('Closed');
  }

  answer<T>(asking: Promise<T>): Promise<T> {
    return this.limiter.answer(withDeadline(asking, REQUEST_TIMEOUT_MS, () => tooSlow(nameOf(this.server))));
  }

  query<Column extends string>(statement: Statement): Promise<Row<Column>[]> {
    return this.current.query(statement);
  }

  transaction<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.current.transaction(work);
  }

  rollback(): Promise<void> {
    return this.current.rollback();
  }

  ping(): Promise<void> {
    return this.current.ping();
  }

  /** Not for a connection in a pool. */
  async listen(channel: string, onNotify: () => void): Promise<void> {
    // The server cuts a long name short.
    this.session?.client.on('notification', (heard) => channel.startsWith(heard.channel) && onNotify());
    await this.answer(this.query(sql`LISTEN ${name(channel)}`));
  }

  onEnd(listener: () => void): void {
    this.session?.stream.once('close', listener);
  }

  close(): Promise<void> {
    this.isClosed = true;
    return this.hangUp();
  }

  private get current(): PostgresSession {
    if (!this.session) throw new Error('Closed');
    return this.session;
  }

  private async openAt(host: Host): Promise<void> {
    const options = { ...host, lookup: host.resolver?.lookup, noDelay: true, keepAlive: true };
    const socket = (this.socket = this.limiter.watch(() => connect(options)).on('error', () => {}));
    const ended = Promise.withResolvers<never>();
    socket.once('close', () => ended.reject(new Error('Closed')));
    const greet = async (): Promise<void> => {
      // A host that is gone must leave the request time for the next.
      const patienceMs = host === this.server.hosts.at(-1) ? TIMEOUT_MS.login : TIMEOUT_MS.connect;
      await withDeadline(once(socket, 'connect'), patienceMs, () => new Error('No answer'));
      const stream = await negotiateTls(socket, host, this.server);
      this.session = new PostgresSession(
        await logIn(stream, this.server, this.limiter),
        stream,
        nameOf({ hosts: [host] }),
        this.server.countsOnly,
      );
    };
    await this.limiter.answer(Promise.race([greet(), ended.promise]));
    await this.limiter.answer(this.current.setUp());
  }

  /** It says goodbye, or the server would log a broken connection. */
  private async hangUp(): Promise<void> {
    const { session, socket } = this;
    [this.session, this.socket] = [undefined, undefined];
    if (session) await succeedsWithin(session.client.end(), TIMEOUT_MS.close);
    this.limiter.hangUp();
    socket?.destroy();
  }
}
