// How statements are sent. A pooler may hand each transaction to another of the server's sessions, so behind one
// nothing is set or prepared for the session: each request is a transaction that brings its own settings.
import type { Socket } from 'node:net';
import type { Client, QueryConfig, QueryResult } from 'pg';
import { REQUEST_TIMEOUT_MS } from '../connector.ts';
import type { Row, Session } from '../database.ts';
import type { Statement } from '../statement.ts';
import { textOf } from './dialect.ts';
import { readOnly } from './errors.ts';

const MAX_PREPARED = 40;
const MAX_NAMED = 1000;

const SETTINGS = [
  'lock_timeout = 5000',
  `statement_timeout = ${REQUEST_TIMEOUT_MS}`,
  // This frees the rows of a worker that froze inside a transaction.
  'idle_in_transaction_session_timeout = 30000',
  'datestyle = ISO',
  'bytea_output = hex',
  // A queue's statistics are always out of date, so the planner is left only the indexes, in their own order.
  'enable_seqscan = off',
  'enable_bitmapscan = off',
  'enable_sort = off',
  'jit = off',
];

/** The statements that set a session up, and that find out whether its server is fit. */
function routineOf(
  isReadOnly: string,
  planCacheMode: string,
): Record<'setUp' | 'check' | 'pooledBegin', string> {
  const check = `SELECT pg_backend_pid() AS pid, ${isReadOnly} AS transaction_read_only`;
  return {
    check,
    setUp: [
      ...SETTINGS,
      "default_transaction_isolation = 'read committed'",
      `plan_cache_mode = ${planCacheMode}`,
    ]
      .map((setting) => `SET ${setting}`)
      .join(';'),
    pooledBegin: [
      'BEGIN ISOLATION LEVEL READ COMMITTED',
      ...SETTINGS.map((setting) => `SET LOCAL ${setting}`),
      check,
    ].join(';'),
  };
}

const FOR_WRITING = routineOf("current_setting('transaction_read_only')", 'force_generic_plan');
/** Its user may be read-only. And only a plan for the filter's own values can use a partial index. */
const FOR_COUNTING = routineOf("CASE WHEN pg_is_in_recovery() THEN 'on' END", 'force_custom_plan');

export class PostgresSession implements Session {
  readonly client: Client;
  readonly stream: Socket;
  private readonly server: string;
  private readonly routine: typeof FOR_WRITING;
  private isPooled = true;
  /** By a statement's own text. */
  private readonly prepared = new Map<string, QueryConfig>();
  /** The driver remembers every name, so none is used twice. */
  private named = 0;

  constructor(client: Client, stream: Socket, server: string, countsOnly = false) {
    this.routine = countsOnly ? FOR_COUNTING : FOR_WRITING;
    this.client = client;
    this.stream = stream;
    this.server = server;
  }

  /** A pooler makes up the process id that it gives at the login. */
  async setUp(): Promise<void> {
    const [[row] = []] = await this.send(this.routine.check);
    this.isPooled = Number(row?.pid) !== (this.client as Client & { processID: number }).processID;
    if (!this.isPooled) await this.send(this.routine.setUp);
  }

  async query<Column extends string>(statement: Statement): Promise<Row<Column>[]> {
    if (!this.isPooled) return (await this.send(statement))[0] ?? [];
    return (await this.send(this.routine.pooledBegin, statement, 'COMMIT'))[1] ?? [];
  }

  async transaction<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const opening = [this.isPooled ? this.routine.pooledBegin : 'BEGIN'];
    const result = await work({
      query: async (statement) => (await this.send(...opening.splice(0), statement)).at(-1) ?? [],
    });
    if (opening.length === 0) await this.send('COMMIT');
    return result;
  }

  /** It also forgets what is prepared, which would fail for ever once a column has changed its type. */
  async rollback(): Promise<void> {
    if (this.named > MAX_NAMED) throw new Error('The pool is to replace this connection');
    if (this.client.getTransactionStatus() !== 'I') await this.send('ROLLBACK');
    if (this.prepared.size > 0) await this.send('DEALLOCATE ALL');
    this.prepared.clear();
  }

  async ping(): Promise<void> {
    await this.send(this.routine.check);
  }

  /** Takes one round trip, and gives the rows of each. After a failure the server skips the rest of a transaction. */
  private async send(...statements: (Statement | string)[]): Promise<Row<string>[][]> {
    this.stream.cork();
    const asking = statements.map((statement): Promise<QueryResult | QueryResult[]> =>
      this.client.query(typeof statement === 'string' ? { text: statement } : this.configOf(statement)),
    );
    this.stream.uncork();
    return (await Promise.allSettled(asking)).map((result) => {
      if (result.status === 'rejected') throw result.reason;
      const rows = ([result.value].flat().at(-1)?.rows ?? []) as Row<string>[];
      // A standby would answer a read, with rows that are out of date.
      if (rows[0]?.transaction_read_only === 'on') throw readOnly(this.server);
      return rows;
    });
  }

  private configOf(statement: Statement): QueryConfig {
    const { text, values } = statement;
    if (
      !this.isPooled &&
      !statement.isOneOff &&
      !this.prepared.has(text) &&
      this.prepared.size < MAX_PREPARED
    )
      this.prepared.set(text, { name: `s${this.named++}`, text: textOf(statement) });
    return { ...(this.prepared.get(text) ?? { text: textOf(statement) }), values };
  }
}
