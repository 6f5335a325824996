import { join, name, oneOf, sql, type Statement, type Value } from './statement.ts';

export type ColumnType =
  'id' | 'bytes' | 'key' | 'exactKey' | 'word' | 'text' | 'count' | 'time' | 'timeOfInsert';

export interface Index {
  name: string;
  columns: string[];
  unique: boolean;
}

/** An index that Drover wants. It never looks for a row that has NULL in the column `notNull`. */
export interface NewIndex extends Index {
  notNull: string;
  /** Gives the index an order that no other has, by which a query can lead a planner to it. */
  nullsFirst?: string;
}

/** How the databases' SQL differs. */
export interface Dialect {
  /** A `sequence` numbers the rows of a table whose ids do not. */
  types: Record<ColumnType, string> & { sequence?: string };
  tableName(table: string): Statement;
  /** A statement that has no values, for a person to run. */
  print(statement: Statement): string;
  /** The database's own time, in UTC. */
  now(plusMs: number): Statement;
  /** For a statement that is run often. */
  limit(rows: number): Statement;
  /** If not, a transaction locks the whole database. */
  locksRows: boolean;
  /** Ends a SELECT that locks its rows, and passes over those that are locked. */
  skipLocked: Statement;
  /** Has the rest of a transaction soon give up on a lock. */
  waitBriefly?: Statement;
  /** Without this, a query leads the planner to an index by asking for that index's order. */
  useIndex?(index: Statement): Statement;
  /** Follows a column. */
  oneOf(values: (Statement | Value)[]): Statement;
  /** Values for a table's column, as the rows of a FROM: `wanted.item`, and `wanted.place` from 1. */
  rowsOf?(values: Value[], table: Statement, column: Statement): Statement;
  /** Matches the types of column to which a body is sent as text. */
  textTypes: RegExp;
  /** A column of any type, for a function that takes text. */
  asText(column: Statement): Statement;
  readBytes(column: Statement): Statement;
  /** An id or a key, in a form that is only for `exact`, which gives a value that is equal to the column's. */
  readExact(column: Statement): Statement;
  exact(value: Value, type: string): Statement | Value;
  readTime(column: Statement, type: string): Statement;
  /** Seconds since 1970, of a time in the database's own zone with some hours added. */
  readLocalTime(column: Statement, plusHours: number, type: string): Statement;
  /** Matches a column's default that gives the time in UTC, whatever the publisher's zone. */
  utcDefault: RegExp;
  /** A time for a publisher's column, if its type shows what form that takes. */
  timeFor(type: string, plusMs: number): Statement | undefined;
  /** Ends an INSERT, which then leaves out a row that the unique index has already. `key` is one of its columns. */
  unlessDuplicate(index: Statement[], key: Statement): Statement;
  addColumns(table: Statement, definitions: Statement[]): Statement;
  createIndex(table: Statement, index: NewIndex, typeOf: (column: string) => string): Statement;
}

/** What at least two of the databases agree on. */
export const COMMON = {
  tableName: name,
  print: ({ text }) => text,
  limit: (rows) => sql`LIMIT ${rows}`,
  locksRows: true,
  skipLocked: sql`FOR UPDATE SKIP LOCKED`,
  oneOf,
  textTypes: /char|text|json|clob/i,
  asText: (column) => column,
  readBytes: (column) => column,
  readExact: (column) => column,
  readTime: (column) => column,
  unlessDuplicate: (index, key) => sql`ON CONFLICT (${join(index)}) WHERE ${key} IS NOT NULL DO NOTHING`,
  addColumns: (table, definitions) =>
    sql`ALTER TABLE ${table} ${join(definitions.map((definition) => sql`ADD ${definition}`))};`,
} satisfies Partial<Dialect>;

export function indexKind({ unique }: Index): Statement {
  return unique ? sql`UNIQUE INDEX` : sql`INDEX`;
}
