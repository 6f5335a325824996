import type { TableSource } from '../../api/source.ts';
import { problemOf, type Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { SourceDetails, SourceReading } from '../contract.ts';
import type { MonitorDriver } from '../kit/checked-monitor.ts';
import type { Database } from './database.ts';
import { countDead, detailsOf } from './details.ts';
import { isTableEmpty } from './empty-tables.ts';
import { MARK, newTable } from './format.ts';
import { sweep } from './keys.ts';
import { sql, type Statement, type Value } from './statement.ts';
import { TableFinder, type Table } from './table.ts';

const PURGE_ROWS = 1024;
const PURGE_BATCHES = 16;
const CLOSE_TIMEOUT_MS = 5000;

export class SqlMonitor implements MonitorDriver {
  private readonly db: Database;
  private readonly source: TableSource;
  private readonly finder: TableFinder;
  private pruning: Promise<void> | undefined;
  private pruneFault: Problem | undefined;
  private someClaimable: Statement | undefined;
  private sweptTo: Value = null;

  constructor(db: Database, source: TableSource) {
    this.db = db;
    this.source = source;
    this.finder = new TableFinder(db, source);
  }

  read(enough: number): Promise<SourceReading> {
    return this.finder.use(async (table) => {
      const ready = await table.count(table.claimable(), enough);
      this.someClaimable = ready === 0 ? table.someClaimable() : undefined;
      return { ready, capped: ready >= enough, warning: this.db.warning ?? table.layout.warning };
    });
  }

  /** While a sweep of the keys is under way, each reading takes it a step on. */
  isStillEmpty(): Promise<boolean> {
    const { db, someClaimable } = this;
    if (this.sweptTo !== null || this.pruneFault || !someClaimable || !db.pool) return Promise.resolve(false);
    return isTableEmpty(db.pool, { db, someClaimable });
  }

  deadLetters(): Promise<number> {
    return this.finder.use(countDead);
  }

  async details(): Promise<SourceDetails> {
    const details = await this.finder.use(detailsOf);
    return { ...details, warning: (await this.db.bloatWarning?.(this.source.table)) ?? details.warning };
  }

  declare(): Promise<boolean> {
    return declareTable(this.db, this.source);
  }

  /** It goes on behind the readings, so its fault shows in a later one. */
  upkeep(): Promise<{ warning?: Problem }> {
    return this.finder.use(async (table) => {
      this.pruning ??= this.prune(table).finally(() => (this.pruning = undefined));
      return this.pruneFault ? { warning: this.pruneFault } : {};
    });
  }

  async close(): Promise<void> {
    if (this.pruning) await succeedsWithin(this.pruning, CLOSE_TIMEOUT_MS);
    await this.db.close();
  }

  private async prune(table: Table): Promise<void> {
    try {
      this.sweptTo = await sweep(table, this.sweptTo);
      for (let batch = 0; batch < PURGE_BATCHES; batch++) if ((await purge(table)) < PURGE_ROWS) break;
      this.pruneFault = undefined;
    } catch (error) {
      this.pruneFault = problemOf(error, 'BrokerUnreachable');
    }
  }
}

/** Gives false if the source has no `declare`. */
export async function declareTable(db: Database, source: TableSource): Promise<boolean> {
  if (!source.declare) return false;
  const { columns, indexes } = newTable(source, db.dialect);
  await db.createTable(source.table, columns, indexes, MARK);
  return true;
}

/** Deletes a batch of the finished rows whose time is up, and gives their number. */
async function purge(table: Table): Promise<number> {
  if (table.keepMs === Infinity) return 0;
  const rows = await table.db.query<'id'>(
    sql`SELECT ${table.exactId} AS id FROM ${table.rows('done', 'dueIndex')} AND drover_due_at <= ${table.now(-table.keepMs)} LIMIT ${PURGE_ROWS}`,
  );
  if (rows.length > 0)
    await table.db.query(
      sql`DELETE FROM ${table.name} WHERE ${table.hasId(
        rows.slice(0, PURGE_ROWS).map(({ id }) => id),
        'done',
      )}`,
    );
  return rows.length;
}
