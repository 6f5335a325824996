import type { EventEmitter } from 'node:events';
import { connect, type Socket } from 'node:net';
import { createPool, type Pool, type PoolConnection, type PoolOptions } from 'mysql2/promise';
import type { TableSource } from '../../api/source.ts';
import { MIB } from '../../common/bytes.ts';
import type { Problem } from '../../common/problem.ts';
import { sleep, succeedsWithin, withDeadline } from '../../common/time.ts';
import type { Access, Broker } from '../contract.ts';
import { addressOf } from '../kit/connection-secret.ts';
import { ResponseLimiter } from '../kit/response-limiter.ts';
import { openTable } from './broker.ts';
import {
  shapeOf,
  type Database,
  type Dialect,
  type Index,
  type Row,
  type Session,
  type TableShape,
} from './database.ts';
import { LOGIN_WILL_LAPSE, plainLoginOptions } from './mysql-login.ts';
import { errorNumberOf, mysqlProblem, readMysqlServer, tooSlow, type MysqlServer } from './mysql-server.ts';
import { join, name, sql, Statement } from './statement.ts';

const CONNECTIONS = 4;
const CONNECT_TIMEOUT_MS = 5000;
const REQUEST_TIMEOUT_MS = 15_000;
const ANSWER_BYTES = 2 * MIB;
/** A NULL is one bit on the wire, and far more in memory. */
const CELL_BYTES = 16;
const DEADLOCK = 1213;
const DEADLOCK_RETRIES = 10;

const SESSION_SETUP = [
  // No gap locks, so that a claim never makes a publisher's INSERT wait.
  'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
  // wait_timeout frees the rows of a worker that froze inside a transaction.
  'SET SESSION autocommit = 1, innodb_lock_wait_timeout = 5, lock_wait_timeout = 5, wait_timeout = 30',
];

const dialect: Dialect = {
  types: {
    id: 'BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY',
    bytes: 'LONGBLOB NOT NULL',
    key: 'VARCHAR(255)',
    word: 'VARCHAR(24)',
    text: 'TEXT CHARSET utf8mb4',
    count: 'BIGINT',
    time: 'DATETIME(3)',
    // With NOT NULL, MySQL before 8.0.24 refuses every later ALTER TABLE.
    timeOfInsert: 'DATETIME(3) DEFAULT (UTC_TIMESTAMP(3))',
  },
  now: (plusMs) =>
    plusMs === 0
      ? sql`UTC_TIMESTAMP(3)`
      : sql`UTC_TIMESTAMP(3) + INTERVAL ${Math.ceil(plusMs) * 1000} MICROSECOND`,
  skipLocked: sql`FOR UPDATE SKIP LOCKED`,
  useIndex: (index) => sql`FORCE INDEX (${index})`,
  indexPart: (column, type) => (/text|blob/.test(type) ? `${column}(191)` : column),
  readBytes: (column) => column,
  // The session keeps the server's time zone, for the sake of the user's own defaults and triggers.
  readTime: (column, type) => (type === 'timestamp' ? sql`UNIX_TIMESTAMP(${column})` : column),
  addColumns: (table, definitions) =>
    `ALTER TABLE ${table} ${definitions.map((definition) => `ADD ${definition}`).join(', ')};`,
};

export function open(source: TableSource, access: Access): Broker {
  const server = readMysqlServer(access);
  return openTable(
    source,
    () => new Mysql(server),
    () => new Mysql({ ...server, limited: true }),
  );
}

class Mysql implements Database {
  readonly dialect = dialect;
  warning: Problem | undefined;
  private readonly server: MysqlServer;
  private readonly pool: Pool;
  private readonly limiter: ResponseLimiter;
  private readonly isSetUp = new WeakSet<object>();

  constructor(server: MysqlServer) {
    const { host, port, username: user, password, database, tls } = server;
    this.server = server;
    this.limiter = new ResponseLimiter(
      `MySQL at ${addressOf(server)}`,
      server.limited ? ANSWER_BYTES : Infinity,
    );
    this.pool = createPool({
      host,
      port,
      user,
      password,
      database,
      stream: (): Socket => this.openSocket(),
      ssl: tls && { ...tls, rejectUnauthorized: true, verifyIdentity: true },
      ...(!tls && plainLoginOptions(server.loginKey, () => (this.warning = LOGIN_WILL_LAPSE))),
      // Or a server could ask for this machine's files.
      flags: ['-LOCAL_FILES'],
      charset: 'utf8mb4',
      connectTimeout: CONNECT_TIMEOUT_MS,
      connectionLimit: CONNECTIONS,
      maxIdle: 1,
      idleTimeout: 10_000,
      maxPreparedStatements: 40,
      supportBigNumbers: true,
      dateStrings: true,
      jsonStrings: true,
      ...(server.limited && limitedOptions(this.limiter)),
    });
  }

  query<Column extends string>(statement: Statement): Promise<Row<Column>[]> {
    return this.request((connection) => execute(connection, statement));
  }

  transaction<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.request(async (connection) => {
      await connection.beginTransaction();
      const result = await work({ query: (statement) => execute(connection, statement) });
      await connection.commit();
      return result;
    });
  }

  async describe(table: string): Promise<TableShape | undefined> {
    const ofTable = sql`WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = ${table}`;
    const [found] = await this.query<'remark' | 'engine'>(
      sql`SELECT TABLE_COMMENT AS remark, ENGINE AS engine FROM information_schema.TABLES ${ofTable}`,
    );
    if (!found) return undefined;
    const columns = await this.query<'name' | 'type'>(
      sql`SELECT COLUMN_NAME AS name, DATA_TYPE AS type FROM information_schema.COLUMNS ${ofTable} ORDER BY ORDINAL_POSITION`,
    );
    const statistics = await this.query<
      'INDEX_NAME' | 'NON_UNIQUE' | 'COLUMN_NAME' | 'IS_VISIBLE' | 'IGNORED'
    >(sql`SELECT * FROM information_schema.STATISTICS ${ofTable} ORDER BY SEQ_IN_INDEX`);
    // MySQL and MariaDB each have their own column for an index that is switched off.
    const parts = statistics
      .filter((part) => part.IS_VISIBLE !== 'NO' && part.IGNORED !== 'YES')
      .map((part) => ({
        name: part.INDEX_NAME,
        isUnique: 1 - Number(part.NON_UNIQUE),
        part: part.COLUMN_NAME,
      }));
    return shapeOf(columns, parts, {
      comment: String(found.remark),
      transactional: found.engine === 'InnoDB',
    });
  }

  whereNotFound(): string {
    return ` in database "${this.server.database}", or the user has no right to it`;
  }

  async createTable(table: string, columns: string[], indexes: Index[], mark: string): Promise<void> {
    const keys = indexes.map(
      (index) => sql`INDEX ${name(index.name)} (${join(index.columns.map(name))})`.text,
    );
    const options = `ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin COMMENT='${mark}'`;
    await this.query(
      new Statement(
        `CREATE TABLE IF NOT EXISTS ${name(table).text} (${[...columns, ...keys].join(', ')}) ${options}`,
      ),
    );
  }

  async close(): Promise<void> {
    await succeedsWithin(this.pool.end(), CONNECT_TIMEOUT_MS);
    this.limiter.hangUp();
  }

  private openSocket(): Socket {
    const { host, port, resolver } = this.server;
    const options = { host, port, lookup: resolver?.lookup, noDelay: true, keepAlive: true };
    const socket = this.limiter.watch(() => connect(options));
    // By then the pool lists the connection that it is making.
    queueMicrotask(() => silenceErrors(this.pool));
    // For an IP address the driver gives TLS no name, and Node would check the certificate against "localhost".
    return Object.assign(socket, { _host: host });
  }

  private async request<T>(work: (connection: PoolConnection) => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.withConnection(work);
      } catch (error) {
        if (errorNumberOf(error) !== DEADLOCK || tries > DEADLOCK_RETRIES)
          throw mysqlProblem(error, this.server);
        await sleep(Math.random() * 10 * tries);
      }
    }
  }

  private async withConnection<T>(work: (connection: PoolConnection) => Promise<T>): Promise<T> {
    // The driver's own timeout ends at the server's first byte.
    const connecting = this.limiter.answer(this.pool.getConnection());
    const connection = await withDeadline(connecting, REQUEST_TIMEOUT_MS, () => {
      connecting.then(
        (late) => late.release(),
        () => {},
      );
      return new Error('No answer');
    });
    try {
      const working = this.setUp(connection).then(() => work(connection));
      const result = await this.limiter.answer(
        withDeadline(working, REQUEST_TIMEOUT_MS, () => tooSlow(this.server)),
      );
      connection.release();
      return result;
    } catch (error) {
      // This also rolls back whatever was left open.
      connection.destroy();
      throw error;
    }
  }

  private async setUp(connection: PoolConnection): Promise<void> {
    if (this.isSetUp.has(connection.connection)) return;
    for (const statement of SESSION_SETUP) await connection.query(statement);
    this.isSetUp.add(connection.connection);
  }
}

function limitedOptions(limiter: ResponseLimiter): PoolOptions {
  return {
    // The driver would compile a function from the names of the server's columns, and cache it for the process.
    disableEval: true,
    typeCast(_, read): unknown {
      limiter.charge(CELL_BYTES);
      return read();
    },
  };
}

/**
 * The pool listens for a connection's first error only, so a second would end the process, and the driver prints
 * a line for each packet that is out of order. Both can happen before the pool shows the connection.
 */
function silenceErrors({ pool }: Pool): void {
  const { _allConnections: all } = pool as unknown as {
    _allConnections: { length: number; get(index: number): EventEmitter };
  };
  for (let index = 0; index < all.length; index++)
    Object.assign(all.get(index).off('error', ignore).on('error', ignore), {
      _warnPacketsOutOfOrder: ignore,
    });
}

function ignore(): void {}

async function execute<Column extends string>(
  connection: PoolConnection,
  { text, values }: Statement,
): Promise<Row<Column>[]> {
  // The driver would send a number as a double, which MySQL refuses in LIMIT and compares loosely with text.
  const bound = values.map((value) =>
    typeof value === 'number' || typeof value === 'bigint' ? String(value) : value,
  );
  const [rows] = await connection.execute(text, bound);
  return Array.isArray(rows) ? (rows as Row<Column>[]) : [];
}
