import { durationMs } from '../../api/duration.ts';
import type { TableSource } from '../../api/source.ts';
import { counted, SourceMissing } from '../kit/checked-monitor.ts';
import type { Database, TableShape } from './database.ts';
import type { Dialect } from './dialect.ts';
import { layoutOf, type Layout } from './format.ts';
import { cellText, join, name, sql, type Statement, type Value } from './statement.ts';

const DEFAULT_LEASE = '30s';
/** So that an index that someone adds is put to use. */
export const REINSPECT_MS = 30_000;

export type State = 'waiting' | 'running' | 'blocked' | 'done' | 'dead';

/** One group's share of a table that has been found fit. */
export class Table {
  readonly db: Database;
  readonly layout: Layout;
  readonly name: Statement;
  readonly id: Statement;
  /** NULL in a table that has no keys. */
  readonly key: Statement;
  /** These two are selected to be passed to `hasId` and `exact`. */
  readonly exactId: Statement;
  readonly exactKey: Statement;
  readonly dueAt: Statement;
  /** Orders one range of the due index. Told to sort, MariaDB would read and lock the whole range of new rows. */
  readonly oldestFirst: Statement;
  readonly leaseMs: number;
  /** How long a finished row stays. */
  readonly keepMs: number;
  private readonly share: Statement[];
  /** Leads a planner that takes no hints to the due index. */
  private readonly byDueIndex: Statement;

  constructor(db: Database, source: TableSource, layout: Layout) {
    this.db = db;
    this.layout = layout;
    this.name = db.dialect.tableName(source.table);
    this.id = name(layout.order);
    this.key = layout.columns.key === undefined ? sql`NULL` : name(layout.columns.key);
    this.exactId = db.dialect.readExact(this.id);
    this.exactKey = db.dialect.readExact(this.key);
    this.dueAt = db.dialect.readTime(sql`drover_due_at`, db.dialect.types.time);
    this.byDueIndex =
      db.dialect.useIndex || layout.dueIndex === undefined ? sql`` : sql`ORDER BY drover_due_at, ${this.id}`;
    this.oldestFirst = layout.dueIndex === undefined ? sql`ORDER BY ${this.id}` : this.byDueIndex;
    this.leaseMs = durationMs(source.lease ?? DEFAULT_LEASE);
    this.keepMs =
      source.keepFinished === undefined
        ? layout.isDroversOwn
          ? 0
          : Infinity
        : durationMs(source.keepFinished);
    this.share = layout.filter.map(([column, value]) => sql`${name(column)} = ${value}`);
  }

  /** With no index for keys, each one costs scans of the table, so few are looked up at a time. */
  get keysAtOnce(): number {
    return this.layout.keyIndex === undefined ? 2 : Infinity;
  }

  now(plusMs = 0): Statement {
    return this.db.dialect.now(plusMs);
  }

  exact(role: 'id' | 'key', value: Value): Statement | Value {
    return this.db.dialect.exact(value, this.layout.types[role]);
  }

  /** The state is hidden from the planner, or SQLite would go through all rows in that state to find these few. */
  hasId(ids: Value[], state?: State): Statement {
    const among = sql`${this.id} ${this.db.dialect.oneOf(ids.map((id) => this.exact('id', id)))}`;
    return state ? sql`${among} AND COALESCE(drover_state, '') = ${state}` : among;
  }

  isNoneOf(ids: Value[]): Statement {
    return ids.length > 0 ? sql`NOT (${this.hasId(ids)})` : sql`${this.id} IS NOT NULL`;
  }

  /** Holds for a waiting or blocked row that is new, or whose delay is over. */
  get isDue(): Statement {
    return isDue(this.db.dialect);
  }

  /** An exact id, as a message has it. */
  async idText(id: Value): Promise<string> {
    const [row] = await this.db.query<'id'>(
      sql`SELECT ${this.db.dialect.readBytes(name(this.layout.columns.id))} AS id FROM ${this.name} WHERE ${this.hasId([id])}`,
    );
    return cellText(row?.id ?? id) ?? '';
  }

  /** The id of one of the rows that is there, and that the group's filter no longer takes. */
  async findLeftFilter(ids: Value[]): Promise<Value | undefined> {
    if (this.share.length === 0) return undefined;
    const isTaken = sql`COALESCE(${join(this.share, ' AND ')}, FALSE)`;
    const [row] = await this.db.query<'id'>(
      sql`SELECT ${this.exactId} AS id FROM ${this.name} WHERE ${this.hasId(ids)} AND NOT ${isTaken}`,
    );
    return row?.id;
  }

  /**
   * `table WHERE ...` for the group's rows in one state. The index is named because a planner that
   * sees ORDER BY id may walk the primary key instead, through every dead and delayed row.
   */
  rows(state: State, by: 'dueIndex' | 'keyIndex' | 'priorityIndex'): Statement {
    const index = this.layout[by];
    const hint = (index !== undefined && this.db.dialect.useIndex?.(name(index))) || sql``;
    const hasKey = by === 'keyIndex' ? [sql`${this.key} IS NOT NULL`] : [];
    return sql`${this.name} ${hint} WHERE ${join([...this.share, sql`drover_state = ${state}`, ...hasKey], ' AND ')}`;
  }

  /** The rows that can be claimed, as three ranges of the index: new, fallen due, and with a lapsed lease. */
  claimable(except: Value[] = []): [fresh: Statement, due: Statement, lapsed: Statement] {
    const wanted = this.isNoneOf(except);
    return [
      sql`${this.rows('waiting', 'dueIndex')} AND drover_due_at IS NULL AND ${wanted}`,
      sql`${this.rows('waiting', 'dueIndex')} AND drover_due_at <= ${this.now()} AND ${wanted}`,
      sql`${this.rows('running', 'dueIndex')} AND drover_due_at <= ${this.now()} AND ${wanted}`,
    ];
  }

  /** A subquery that is NULL if a range of the due index has no row. */
  anyIn(range: Statement): Statement {
    return sql`(SELECT 1 FROM ${range} ${this.byDueIndex} LIMIT 1)`;
  }

  /** Stops at `limit` in each range of the due index, so that the cost does not grow with the table. */
  count(ranges: Statement[], limit: number): Promise<number> {
    return countUpTo(
      this.db,
      ranges.map((range) => sql`${range} ${this.byDueIndex}`),
      limit,
    );
  }

  /** An expression that is 0 if no row can be claimed. */
  someClaimable(): Statement {
    return sql`COALESCE(${join(this.claimable().map((range) => this.anyIn(range)))}, 0)`;
  }
}

export function isDue(dialect: Dialect): Statement {
  return sql`(drover_due_at IS NULL OR drover_due_at <= ${dialect.now(0)})`;
}

/** Each range is what follows a FROM. */
export async function countUpTo(db: Database, ranges: Statement[], limit: number): Promise<number> {
  const counts = ranges.map(
    (range) => sql`(SELECT COUNT(*) FROM (SELECT 1 FROM ${range} ${db.dialect.limit(limit)}) AS counted)`,
  );
  const [row] = await db.query<'total'>(sql`SELECT ${join(counts, ' + ')} AS total`);
  return Math.min(limit, counted(Number(row?.total ?? NaN)));
}

/** Finds a source's table, and looks again after any failure, since someone may have changed it. */
export class Finder<Found> {
  readonly db: Database;
  private readonly source: TableSource;
  private readonly fit: (shape: TableShape) => Promise<Found>;
  private found: { table: Found; at: number } | undefined;

  constructor(db: Database, source: TableSource, fit: (shape: TableShape) => Promise<Found>) {
    this.db = db;
    this.source = source;
    this.fit = fit;
  }

  async use<T>(work: (table: Found) => Promise<T>): Promise<T> {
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

  private async inspect(): Promise<Found> {
    const { db, source } = this;
    const shape = await db.describe(source.table);
    if (!shape) {
      const cure = "Create it, or set the source's declare to have Drover do so.";
      throw new SourceMissing(
        'TableNotFound',
        `Table "${source.table}" does not exist${db.whereNotFound()}. ${cure}`,
      );
    }
    return this.fit(shape);
  }
}

/** Finds a table that is fit for Drover's workers. */
export class TableFinder extends Finder<Table> {
  /** In SQLite, the check of the rights waits for any other writer. */
  constructor(db: Database, source: TableSource, { checksRights = true } = {}) {
    super(db, source, async (shape) => {
      const table = new Table(db, source, layoutOf(source, shape, db.dialect));
      if (!checksRights) return table;
      // These change nothing, but show a missing right before any message has been run.
      await db.query(sql`UPDATE ${table.name} SET drover_lease = NULL WHERE 1 = 0`);
      if (table.keepMs !== Infinity) await db.query(sql`DELETE FROM ${table.name} WHERE 1 = 0`);
      return table;
    });
  }
}
