import { ProblemError, type Problem } from '../../common/problem.ts';
import type { Dialect, Index, NewIndex } from './dialect.ts';
import type { Statement, Value } from './statement.ts';

export type Row<Column extends string> = Record<Column, Value>;

export interface Session {
  query<Column extends string>(statement: Statement): Promise<Row<Column>[]>;
}

/** A statement that had no effect, for a cause that may lie with one row: a trigger, a constraint, a type or a size. */
export class StatementRefused extends ProblemError {}

export function unlessRefused(error: unknown): void {
  if (!(error instanceof StatementRefused)) throw error;
}

/** Has `write` done for all the items but those for which the database refuses it. Gives the refusals. */
export async function writeEach<Item>(
  items: Item[],
  write: (some: Item[]) => Promise<unknown>,
): Promise<{ item: Item; error: StatementRefused }[]> {
  try {
    if (items.length > 0) await write(items);
    return [];
  } catch (error) {
    if (!(error instanceof StatementRefused)) throw error;
    if (items.length === 1) return items.map((item) => ({ item, error }));
    const half = items.length >> 1;
    return [
      ...(await writeEach(items.slice(0, half), write)),
      ...(await writeEach(items.slice(half), write)),
    ];
  }
}

/** What differs between the databases. Its methods fail with a ProblemError, within seconds. */
export interface Database extends Session {
  readonly dialect: Dialect;
  /** What is amiss with a connection that works. */
  readonly warning?: Problem | undefined;
  /** The same for all that share their connections, once a statement has run. */
  readonly pool?: object | undefined;
  /** `work` is run again if the database picks it to end a deadlock. `fileLockWaitMs` is for SQLite. */
  transaction<T>(work: (session: Session) => Promise<T>, fileLockWaitMs?: number): Promise<T>;
  /** Undefined if there is no such table. */
  describe(table: string): Promise<TableShape | undefined>;
  /** Where a table that `describe` did not find was looked for, as the end of a sentence. */
  whereNotFound(): string;
  createTable(table: string, columns: Statement[], indexes: NewIndex[], mark: string): Promise<void>;
  /** What keeps the database from clearing the table's old rows away, if that slows the table down. */
  bloatWarning?(table: string): Promise<Problem | undefined>;
  close(): Promise<void>;
}

/** Column names are in lower case, so that a manifest may spell them in any. */
export interface TableShape {
  /** Each column's type. */
  columns: Map<string, string>;
  /** Each column's default, as SQL. */
  defaults: Map<string, string>;
  /** Each column's name as the table has it, which PostgreSQL insists on. */
  spellings: Map<string, string>;
  indexes: Index[];
  /** Where a table of Drover's own has its mark. */
  comment: string;
  transactional: boolean;
}

export function spelled({ spellings }: TableShape, column: string): string {
  return spellings.get(column.toLowerCase()) ?? column;
}

/** Builds a shape from a catalogue's rows: one for each column, and one for each part of each index, in order. */
export function shapeOf(
  columns: Row<'name' | 'type' | 'preset'>[],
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
    spellings: new Map(columns.map(({ name }) => [String(name).toLowerCase(), String(name)])),
    defaults: new Map(columns.map(({ name, preset }) => [String(name).toLowerCase(), String(preset)])),
  };
}
