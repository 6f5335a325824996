import type { Problem } from '../../common/problem.ts';
import type { Statement, Value } from './statement.ts';

export type Row<Column extends string> = Record<Column, Value>;

export interface Session {
  query<Column extends string>(statement: Statement): Promise<Row<Column>[]>;
}

/** What differs between MySQL and SQLite. Its methods fail with a ProblemError, within seconds. */
export interface Database extends Session {
  readonly dialect: Dialect;
  /** What is amiss with a connection that works. */
  readonly warning?: Problem | undefined;
  /** `work` is run again if the database picks it to end a deadlock. */
  transaction<T>(work: (session: Session) => Promise<T>): Promise<T>;
  /** Undefined if there is no such table. */
  describe(table: string): Promise<TableShape | undefined>;
  /** Where a table that `describe` did not find was looked for, as the end of a sentence. */
  whereNotFound(): string;
  createTable(table: string, columns: string[], indexes: Index[], mark: string): Promise<void>;
  close(): Promise<void>;
}

export type ColumnType = 'id' | 'bytes' | 'key' | 'word' | 'text' | 'count' | 'time' | 'timeOfInsert';

export interface Dialect {
  types: Record<ColumnType, string>;
  /** The database's own time, in UTC. */
  now(plusMs: number): Statement;
  /** Ends a SELECT that locks its rows, and passes over those that are locked. */
  skipLocked: Statement;
  useIndex(index: Statement): Statement;
  /** A column as a part of CREATE INDEX. */
  indexPart(column: string, type: string): string;
  readBytes(column: Statement): Statement;
  readTime(column: Statement, type: string): Statement;
  addColumns(table: string, definitions: string[]): string;
}

export interface Index {
  name: string;
  columns: string[];
}

/** Column names are in lower case, as neither database tells cases apart. */
export interface TableShape {
  /** Each column's type. */
  columns: Map<string, string>;
  indexes: (Index & { unique: boolean })[];
  /** Where a table of Drover's own has its mark. */
  comment: string;
  transactional: boolean;
}

/** Builds a shape from a catalogue's rows: one for each column, and one for each part of each index, in order. */
export function shapeOf(
  columns: Row<'name' | 'type'>[],
  indexParts: Row<'name' | 'isUnique' | 'part'>[],
  rest: Pick<TableShape, 'comment' | 'transactional'>,
): TableShape {
  const indexes = [...Map.groupBy(indexParts, (part) => String(part.name))].map(([name, parts]) => ({
    name,
    columns: parts.map(({ part }) => String(part).toLowerCase()),
    unique: parts.every(({ isUnique }) => Number(isUnique) === 1),
  }));
  return {
    ...rest,
    indexes,
    columns: new Map(columns.map(({ name, type }) => [String(name).toLowerCase(), String(type)])),
  };
}
