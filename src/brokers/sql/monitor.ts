import type { TableSource } from '../../api/source.ts';
import { problemOf, type Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { Monitor } from '../contract.ts';
import type { Database } from './database.ts';
import { sweep } from './keys.ts';
import { oneOf, sql, type Value } from './statement.ts';
import { TableFinder, type Table } from './table.ts';

const MAX_DEAD_COUNTED = 10_000;
const PURGE_ROWS = 1024;
const PURGE_BATCHES = 16;
const CLOSE_TIMEOUT_MS = 5000;

/** Reads a table's depth. It also does the upkeep, since that has to go on with no worker. */
export class SqlMonitor implements Monitor {
  capped = false;
  private readonly db: Database;
  private readonly finder: TableFinder;
  private indexWarning: Problem | undefined;
  private upkeepFault: Problem | undefined;
  private upkeep: Promise<void> | undefined;
  private sweptTo: Value = null;

  constructor(db: Database, source: TableSource) {
    this.db = db;
    this.finder = new TableFinder(db, source, true);
  }

  get warning(): Problem | undefined {
    return this.upkeepFault ?? this.db.warning ?? this.indexWarning;
  }

  waiting(enough: number): Promise<number> {
    return this.finder.use(async (table) => {
      const waiting = await table.count(table.claimable(), enough);
      this.capped = waiting >= enough;
      this.indexWarning = table.layout.warning;
      this.upkeep ??= this.keepUp(table).finally(() => (this.upkeep = undefined));
      return waiting;
    });
  }

  deadLetters(): Promise<number> {
    return this.finder.use((table) => table.count([table.rows('dead', 'dueIndex')], MAX_DEAD_COUNTED));
  }

  async close(): Promise<void> {
    if (this.upkeep) await succeedsWithin(this.upkeep, CLOSE_TIMEOUT_MS);
    await this.db.close();
  }

  private async keepUp(table: Table): Promise<void> {
    try {
      this.sweptTo = await sweep(table, this.sweptTo);
      for (let batch = 0; batch < PURGE_BATCHES; batch++) if ((await purge(table)) < PURGE_ROWS) break;
      this.upkeepFault = undefined;
    } catch (error) {
      this.upkeepFault = problemOf(error, 'BrokerUnreachable');
    }
  }
}

/** Deletes a batch of the finished rows whose time is up, and gives their number. */
async function purge(table: Table): Promise<number> {
  if (table.keepMs === Infinity) return 0;
  const rows = await table.db.query<'id'>(
    sql`SELECT ${table.id} AS id FROM ${table.rows('done', 'dueIndex')} AND drover_due_at <= ${table.now(-table.keepMs)} LIMIT ${PURGE_ROWS}`,
  );
  if (rows.length > 0)
    await table.db.query(
      sql`DELETE FROM ${table.name} WHERE ${table.id} ${oneOf(rows.slice(0, PURGE_ROWS).map(({ id }) => id))} AND drover_state = 'done'`,
    );
  return rows.length;
}
