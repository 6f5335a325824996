import { durationMs } from '../../api/duration.ts';
import type { TableSource } from '../../api/source.ts';
import { counted, SourceMissing } from '../kit/checked-monitor.ts';
import type { Database } from './database.ts';
import { layoutOf, type Layout } from './format.ts';
import { join, name, sql, type Statement } from './statement.ts';

const DEFAULT_LEASE = '30s';
/** So that an index that someone adds is put to use. */
const REINSPECT_MS = 30_000;

export type State = 'waiting' | 'running' | 'blocked' | 'done' | 'dead';

/** One group's share of a table that has been found fit. */
export class Table {
  readonly db: Database;
  readonly layout: Layout;
  readonly name: Statement;
  readonly id: Statement;
  /** NULL in a table that has no keys. */
  readonly key: Statement;
  readonly leaseMs: number;
  /** How long a finished row stays. */
  readonly keepMs: number;
  private readonly share: Statement[];

  constructor(db: Database, source: TableSource, layout: Layout) {
    this.db = db;
    this.layout = layout;
    this.name = name(source.table);
    this.id = name(layout.columns.id);
    this.key = layout.columns.key === undefined ? sql`NULL` : name(layout.columns.key);
    this.leaseMs = durationMs(source.lease ?? DEFAULT_LEASE);
    this.keepMs =
      source.keepFinished === undefined
        ? layout.isDroversOwn
          ? 0
          : Infinity
        : durationMs(source.keepFinished);
    this.share = Object.entries(source.filter ?? {}).map(
      ([column, value]) => sql`${name(column)} = ${value}`,
    );
  }

  /** With no index for keys, each one costs scans of the table, so few are looked up at a time. */
  get keysAtOnce(): number {
    return this.layout.keyIndex === undefined ? 2 : Infinity;
  }

  now(plusMs = 0): Statement {
    return this.db.dialect.now(plusMs);
  }

  /**
   * `table WHERE ...` for the group's rows in one state. The index is named because a planner that
   * sees ORDER BY id may walk the primary key instead, through every dead and delayed row.
   */
  rows(state: State, by: 'dueIndex' | 'keyIndex'): Statement {
    const index = this.layout[by];
    const hint = index === undefined ? sql`` : this.db.dialect.useIndex(name(index));
    return sql`${this.name} ${hint} WHERE ${join([...this.share, sql`drover_state = ${state}`], ' AND ')}`;
  }

  /** The rows that can be claimed, as three ranges of the index: new, fallen due, and with a lapsed lease. */
  claimable(): Statement[] {
    return [
      sql`${this.rows('waiting', 'dueIndex')} AND drover_due_at IS NULL`,
      sql`${this.rows('waiting', 'dueIndex')} AND drover_due_at <= ${this.now()}`,
      sql`${this.rows('running', 'dueIndex')} AND drover_due_at <= ${this.now()}`,
    ].map((range) => sql`${range} AND ${this.id} IS NOT NULL`);
  }

  /** Stops at `limit` in each range, so that the cost does not grow with the table. */
  async count(ranges: Statement[], limit: number): Promise<number> {
    const counts = ranges.map(
      (range) => sql`(SELECT COUNT(*) FROM (SELECT 1 FROM ${range} LIMIT ${limit}) AS counted)`,
    );
    const [row] = await this.db.query<'total'>(sql`SELECT ${join(counts, ' + ')} AS total`);
    return Math.min(limit, counted(Number(row?.total ?? NaN)));
  }
}

/** Finds a source's table, and looks again after any failure, since someone may have changed it. */
export class TableFinder {
  readonly db: Database;
  private readonly source: TableSource;
  private found: { table: Table; at: number } | undefined;

  constructor(db: Database, source: TableSource) {
    this.db = db;
    this.source = source;
  }

  async use<T>(work: (table: Table) => Promise<T>): Promise<T> {
    try {
      if (!this.found || performance.now() - this.found.at > REINSPECT_MS) {
        this.found = { table: await this.inspect(), at: performance.now() };
      }
      return await work(this.found.table);
    } catch (error) {
      this.found = undefined;
      throw error;
    }
  }

  private async inspect(): Promise<Table> {
    const { db, source } = this;
    const shape = await db.describe(source.table);
    if (!shape) {
      const cure = "Create it, or set the source's declare to have Drover do so.";
      throw new SourceMissing(
        'TableNotFound',
        `Table "${source.table}" does not exist${db.whereNotFound()}. ${cure}`,
      );
    }
    const table = new Table(db, source, layoutOf(source, shape, db.dialect));
    // These change nothing, but show a missing right before any message has been run.
    await db.query(sql`UPDATE ${table.name} SET drover_lease = NULL WHERE 1 = 0`);
    if (table.keepMs !== Infinity) await db.query(sql`DELETE FROM ${table.name} WHERE 1 = 0`);
    return table;
  }
}
