import { statSync } from 'node:fs';
import { DatabaseSync, type StatementSync } from 'node:sqlite';
import { setImmediate } from 'node:timers/promises';
import type { TableSource } from '../../api/source.ts';
import { messageOf, ProblemError } from '../../common/problem.ts';
import { sleep } from '../../common/time.ts';
import type { Broker } from '../contract.ts';
import { openTable } from './broker.ts';
import {
  shapeOf,
  StatementRefused,
  type Database,
  type Row,
  type Session,
  type TableShape,
} from './database.ts';
import { COMMON, indexKind, type Dialect, type NewIndex } from './dialect.ts';
import { join, name, sql, Statement, type Value } from './statement.ts';

/** SQLite's calls block the thread, so it waits for a lock only briefly, and this class goes on waiting. */
const BLOCKING_WAIT_MS = 20;
const LOCK_WAIT_MS = 5000;
const MAX_PREPARED = 200;
/** Ends the name of the only partial index that is known to have every row that is wanted. */
const PARTIAL = '_drover_priority';
const TIME_FORMAT = "'%Y-%m-%d %H:%M:%f'";
const [BUSY, LOCKED, READONLY, IOERR, CORRUPT, FULL, CANTOPEN, NOTADB] = [5, 6, 8, 10, 11, 13, 14, 26];

const dialect: Dialect = {
  ...COMMON,
  types: {
    id: 'INTEGER PRIMARY KEY AUTOINCREMENT',
    bytes: 'BLOB NOT NULL',
    key: 'TEXT',
    exactKey: 'TEXT',
    word: 'TEXT',
    text: 'TEXT',
    count: 'INTEGER',
    time: 'TEXT',
    timeOfInsert: `TEXT NOT NULL DEFAULT (strftime(${TIME_FORMAT}, 'now'))`,
  },
  now: (plusMs) =>
    sql`strftime(${new Statement(TIME_FORMAT)}, 'now', ${`${(plusMs / 1000).toFixed(3)} seconds`})`,
  // With a bare value there, SQLite would compile the statement again at each run.
  limit: (rows) => sql`LIMIT CAST(${rows} AS INTEGER)`,
  locksRows: false,
  skipLocked: sql``,
  useIndex: (index) => sql`INDEXED BY ${index}`,
  // Read as text, bytes that are not UTF-8 would be replaced. The letter shows the file's encoding.
  readBytes: (column) =>
    sql`IIF(typeof(${column}) <> 'integer' AND CAST('a' AS BLOB) = x'61', CAST(${column} AS BLOB), ${column})`,
  readExact: (column) => sql`IIF(typeof(${column}) = 'text', hex(${column}), ${column})`,
  // The plus keeps the cast from changing how the column is compared.
  exact: (value) => (typeof value === 'string' ? sql`+CAST(${Buffer.from(value, 'hex')} AS TEXT)` : value),
  readLocalTime: (column, plusHours) => sql`unixepoch(${column}, ${`${plusHours} hours`}, 'utc', 'subsec')`,
  utcDefault: /^(?!.*localtime).*(?:current_timestamp|'now')/is,
  timeFor: (type, plusMs) => (/datetime|text/i.test(type) ? dialect.now(plusMs) : undefined),
  addColumns: (table, definitions) =>
    join(
      definitions.map((definition) => sql`ALTER TABLE ${table} ADD ${definition};`),
      ' ',
    ),
  createIndex: (table, index) =>
    sql`CREATE ${indexKind(index)} ${name(index.name)} ON ${table} ${contentsOf(index)};`,
};

/** A row with no priority costs that index nothing. The others are whole, as a released worker expects. */
function contentsOf(index: NewIndex): Statement {
  const columns = sql`(${join(index.columns.map(name))})`;
  return index.name.endsWith(PARTIAL) ? sql`${columns} WHERE ${name(index.notNull)} IS NOT NULL` : columns;
}

interface OpenFile {
  connection: DatabaseSync;
  inode: number | undefined;
  prepared: Map<string, { statement: StatementSync; columns: string[] }>;
}

export function open(source: TableSource & { path: string }): Broker {
  return openTable(source, () => new Sqlite(source.path));
}

export class Sqlite implements Database {
  readonly dialect = dialect;
  private readonly path: string;
  private file: OpenFile | undefined;
  private lastRequest: Promise<unknown> = Promise.resolve();

  constructor(path: string) {
    this.path = path;
  }

  query<Column extends string>(statement: Statement): Promise<Row<Column>[]> {
    return this.serially((session) => session.query(statement));
  }

  transaction<T>(work: (session: Session) => Promise<T>, fileLockWaitMs?: number): Promise<T> {
    return this.serially(async (session) => {
      await session.query(sql`BEGIN IMMEDIATE`);
      const result = await work(session);
      await session.query(sql`COMMIT`);
      return result;
    }, fileLockWaitMs);
  }

  async describe(table: string): Promise<TableShape | undefined> {
    if (this.inode() === undefined) return undefined;
    const [found] = await this.query<'sql'>(
      sql`SELECT sql FROM sqlite_schema WHERE type IN ('table', 'view') AND name = ${table} COLLATE NOCASE`,
    );
    if (!found) return undefined;
    const columns = await this.query<'name' | 'type' | 'preset' | 'pk'>(
      sql`SELECT name, type, dflt_value AS preset, pk FROM pragma_table_xinfo(${table})`,
    );
    const parts = await this.query<'name' | 'isUnique' | 'part'>(
      sql`SELECT list.name, list."unique" AS isUnique, info.name AS part
        FROM pragma_index_list(${table}) AS list, pragma_index_info(list.name) AS info
        WHERE NOT list.partial OR list.name GLOB ${`*${PARTIAL}`} ORDER BY info.seqno`,
    );
    // An INTEGER PRIMARY KEY has no index of its own.
    const primary = columns
      .filter(({ pk }) => Number(pk) > 0)
      .map((column) => ({ name: '', isUnique: 1, part: column.name }));
    return shapeOf(columns, [...primary, ...parts], { comment: String(found.sql), transactional: true });
  }

  whereNotFound(): string {
    return this.inode() === undefined ? `, as there is no file ${this.path}` : ` in ${this.path}`;
  }

  async createTable(table: string, columns: Statement[], indexes: NewIndex[], mark: string): Promise<void> {
    // The mode is stored in the file, so it is set only in one that Drover makes. It lets readers and a writer overlap.
    if (!statSync(this.path, { throwIfNoEntry: false })?.size)
      await this.query(sql`PRAGMA journal_mode = WAL`);
    await this.transaction(async (session) => {
      await session.query(
        new Statement(
          `CREATE TABLE IF NOT EXISTS ${name(table).text} ( /* ${mark} */\n  ${join(columns, ',\n  ').text}\n)`,
        ),
      );
      for (const index of indexes) {
        await session.query(
          sql`CREATE ${indexKind(index)} IF NOT EXISTS ${name(index.name)} ON ${name(table)} ${contentsOf(index)}`,
        );
      }
    });
  }

  async close(): Promise<void> {
    await this.lastRequest;
    this.disconnect();
  }

  /** There is one connection, so nothing else may use it in the middle of a transaction. */
  private serially<T>(work: (session: Session) => Promise<T>, lockWaitMs = LOCK_WAIT_MS): Promise<T> {
    const deadline = performance.now() + lockWaitMs;
    const turn = this.lastRequest.then(() => this.retryWhileBusy(work, deadline));
    // Its calls never wait on the event loop, so a run of them would starve timers and signals.
    this.lastRequest = turn.catch(() => {}).then(() => setImmediate());
    return turn;
  }

  private async retryWhileBusy<T>(work: (session: Session) => Promise<T>, deadline: number): Promise<T> {
    for (;;) {
      try {
        const file = this.connect();
        return await work({ query: async (statement) => run(file, statement) });
      } catch (error) {
        const code = resultCode(error);
        if (this.file?.connection.isTransaction) this.file.connection.exec('ROLLBACK');
        const isBusy = code === BUSY || code === LOCKED;
        if (!isBusy) this.disconnect();
        if (!isBusy || performance.now() > deadline) throw problemFrom(error, this.path);
        await sleep(Math.random() * BLOCKING_WAIT_MS);
      }
    }
  }

  private connect(): OpenFile {
    // A file that was deleted or replaced would otherwise be used for ever, unseen.
    if (this.file && this.file.inode === this.inode()) return this.file;
    this.disconnect();
    const connection = new DatabaseSync(this.path, { timeout: BLOCKING_WAIT_MS, readBigInts: true });
    this.file = { connection, inode: this.inode(), prepared: new Map() };
    // In WAL mode, a power cut can then undo the last changes, in order: a repeat, but no loss.
    if (connection.prepare('PRAGMA journal_mode').get()?.journal_mode === 'wal')
      connection.exec('PRAGMA synchronous = NORMAL');
    return this.file;
  }

  private disconnect(): void {
    this.file?.connection.close();
    this.file = undefined;
  }

  private inode(): number | undefined {
    return statSync(this.path, { throwIfNoEntry: false })?.ino;
  }
}

function run<Column extends string>(
  { connection, prepared }: OpenFile,
  { text, values }: Statement,
): Row<Column>[] {
  if (prepared.size > MAX_PREPARED) prepared.clear();
  const { statement, columns } = prepared.get(text) ?? prepare(connection, text);
  prepared.set(text, { statement, columns });
  // A number would be bound as 7.0, which a TEXT column does not take for 7.
  const rows = statement.all(
    ...values.map((value) => (typeof value === 'number' && Number.isInteger(value) ? BigInt(value) : value)),
  ) as unknown as Value[][];
  return rows.map((cells) => {
    const row: Row<string> = {};
    for (let at = 0; at < cells.length; at++) row[columns[at] as string] = cells[at] as Value;
    return row;
  });
}

/** Node's own objects for rows are slow to make and to read. */
function prepare(connection: DatabaseSync, text: string): { statement: StatementSync; columns: string[] } {
  const statement = connection.prepare(text);
  statement.setReturnArrays(true);
  return { statement, columns: statement.columns().map((column) => column.name) };
}

function resultCode(error: unknown): number | undefined {
  return error instanceof Error && 'errcode' in error ? Number(error.errcode) % 256 : undefined;
}

function problemFrom(error: unknown, path: string): ProblemError {
  const known: [codes: number[], reason: string, message: string][] = [
    [
      [BUSY, LOCKED],
      'DatabaseLocked',
      `${path} is locked. End the other program's open transaction; Drover keeps trying.`,
    ],
    [[READONLY], 'DatabaseReadOnly', `${path} is read-only. Make the file and its folder writable.`],
    [[FULL, IOERR], 'DiskFull', `Cannot write to ${path}: its disk is full or failing. Free some space.`],
    [[CANTOPEN], 'BrokerUnreachable', `Cannot open ${path}. Check that its folder exists and is writable.`],
    [
      [CORRUPT, NOTADB],
      'BrokerRefused',
      `${path} is damaged, or is not a SQLite database. Check the source's path.`,
    ],
  ];
  const [, reason, message] = known.find(([codes]) => codes.includes(resultCode(error) ?? 0)) ?? [];
  if (reason && message) return new ProblemError(reason, message);
  const refusal = `SQLite refused a statement: ${messageOf(error)}. Check the table's constraints and triggers.`;
  return new StatementRefused('BrokerRefused', refusal);
}
