import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { createConnection, type Connection as Client, type ConnectionOptions } from 'mysql2';
import type { Connection as PromiseClient } from 'mysql2/promise';
import { MIB } from '../../../common/bytes.ts';
import type { Problem } from '../../../common/problem.ts';
import { succeedsWithin, withDeadline } from '../../../common/time.ts';
import { ResponseLimiter } from '../../kit/response-limiter.ts';
import { tlsOptions } from '../../kit/tls.ts';
import { REQUEST_TIMEOUT_MS, tooSlow, type PooledConnection } from '../connector.ts';
import { StatementRefused, type Row, type Session } from '../database.ts';
import { sql, type Statement } from '../statement.ts';
import { LOGIN_WILL_LAPSE, plainLoginOptions } from './login.ts';
import { nameOf, type MysqlServer } from './server.ts';
import { startTlsWith } from './tls.ts';

/** The driver's own timeout ends at the server's first byte. */
const TIMEOUT_MS = { firstByte: 5000, login: 10_000, close: 1000 };
const ANSWER_BYTES = 2 * MIB;
/** A NULL is one bit on the wire, and far more in memory. */
const CELL_BYTES = 16;
/** Below this, no server in use refuses a statement for its size. */
const LARGE_BYTES = MIB;

const SESSION_SETUP = [
  // No gap locks, so that a claim never makes a publisher's INSERT wait.
  'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
  // wait_timeout frees the rows of a worker that froze inside a transaction.
  // sql_safe_updates would refuse the check of the rights.
  'SET SESSION autocommit = 1, innodb_lock_wait_timeout = 5, lock_wait_timeout = 5, wait_timeout = 30, sql_safe_updates = 0',
];

export class MysqlConnection implements PooledConnection {
  isOpen = true;
  warning: Problem | undefined;
  private readonly server: MysqlServer;
  private readonly limiter: ResponseLimiter;
  private readonly socket: Socket;
  private readonly client: PromiseClient;
  private readonly loggedIn: Promise<unknown>;
  private readonly hungUp: Promise<void>;

  constructor(server: MysqlServer) {
    const { host, port, resolver, limited } = server;
    this.server = server;
    this.limiter = new ResponseLimiter(nameOf(server), limited ? ANSWER_BYTES : Infinity);
    this.socket = this.limiter.watch(() =>
      connect({ host, port, lookup: resolver?.lookup, noDelay: true, keepAlive: true }),
    );
    this.hungUp = new Promise((resolve) => this.socket.once('close', () => resolve()));
    const client = this.createClient();
    for (const event of ['error', 'end']) client.on(event, () => (this.isOpen = false));
    this.loggedIn = once(client, 'connect');
    this.client = client.promise();
  }

  async open(): Promise<void> {
    const setUp = async (): Promise<void> => {
      await this.limiter.answer(this.loggedIn);
      for (const statement of SESSION_SETUP) await this.limiter.answer(this.client.query(statement));
    };
    await withDeadline(setUp(), TIMEOUT_MS.login, () => new Error('No answer'));
  }

  answer<T>(asking: Promise<T>): Promise<T> {
    return this.limiter.answer(withDeadline(asking, REQUEST_TIMEOUT_MS, () => tooSlow(nameOf(this.server))));
  }

  async query<Column extends string>({ text, values, isOneOff }: Statement): Promise<Row<Column>[]> {
    // The driver would send a number as a double, which MySQL refuses in LIMIT and compares loosely with text.
    const bound = values.map((value) =>
      typeof value === 'number' || typeof value === 'bigint' ? String(value) : value,
    );
    await this.checkSize(bound);
    const [rows] = await this.client.execute(text, bound);
    if (isOneOff) this.client.unprepare(text);
    return Array.isArray(rows) ? (rows as Row<Column>[]) : [];
  }

  async transaction<T>(work: (session: Session) => Promise<T>): Promise<T> {
    await this.client.beginTransaction();
    const result = await work(this);
    await this.client.commit();
    return result;
  }

  rollback(): Promise<void> {
    return this.client.rollback();
  }

  ping(): Promise<void> {
    return this.client.ping();
  }

  /** This also rolls back whatever was left open. It says goodbye, or the server would log an aborted connection. */
  async close(): Promise<void> {
    if (this.isOpen) {
      this.isOpen = false;
      this.client.end().catch(() => {});
      await succeedsWithin(this.hungUp, TIMEOUT_MS.close);
    }
    this.limiter.hangUp();
    this.socket.destroy();
  }

  private createClient(): Client {
    const { host, port, username: user, password, database, tls, loginKey, limited } = this.server;
    const client = createConnection({
      host,
      port,
      user,
      password,
      database,
      stream: this.socket,
      // This has the driver ask for TLS. The options that count are given below.
      ssl: tls && { rejectUnauthorized: true, verifyIdentity: true },
      ...(!tls && plainLoginOptions(loginKey, () => (this.warning = LOGIN_WILL_LAPSE))),
      // Or a server could ask for this machine's files.
      flags: ['-LOCAL_FILES'],
      charset: 'utf8mb4',
      connectTimeout: TIMEOUT_MS.firstByte,
      maxPreparedStatements: 40,
      // The driver would capture a stack for each statement, in case it fails.
      trace: false,
      supportBigNumbers: true,
      dateStrings: true,
      jsonStrings: true,
      ...(limited && limitedOptions(this.limiter)),
    });
    if (tls) startTlsWith(client, tlsOptions(tls, host), nameOf(this.server));
    // The driver would print a line for each such packet.
    return Object.assign(client, { _warnPacketsOutOfOrder() {} });
  }

  /** The server hangs up on a statement that is too large, often before its reason has arrived. */
  private async checkSize(values: (string | Uint8Array | null)[]): Promise<void> {
    const bytes = values.reduce((sum, value) => sum + Buffer.byteLength(value ?? ''), 0);
    if (bytes < LARGE_BYTES) return;
    const [row] = await this.query<'most'>(sql`SELECT @@max_allowed_packet AS most`);
    if (bytes >= Number(row?.most))
      throw new StatementRefused(
        'BrokerRefused',
        `MySQL cannot take a statement of ${bytes} bytes. Raise the server's max_allowed_packet.`,
      );
  }
}

function limitedOptions(limiter: ResponseLimiter): ConnectionOptions {
  return {
    // The driver would compile a function from the names of the server's columns, and cache it for the process.
    disableEval: true,
    typeCast(_, read): unknown {
      limiter.charge(CELL_BYTES);
      return read();
    },
  };
}
