// Counts the rows of a table or view whose consumers are not Drover's. It only ever selects, but for `declare`.
import type { TableSource } from '../../api/source.ts';
import { ProblemError } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import type { MonitorDriver } from '../kit/checked-monitor.ts';
import { spelled, type Database, type TableShape } from './database.ts';
import { declareTable } from './monitor.ts';
import { join, name, sql, type Statement } from './statement.ts';
import { countUpTo, Finder, isDue } from './table.ts';

const CONSUMERS = { isHeldInReady: true, whyUncounted: 'a table does not count finished rows' };

export function scaleOnlyDriver(db: Database, source: TableSource): MonitorDriver {
  const finder = new Finder(db, source, async (shape) => rowsOf(db, source, shape));
  return {
    async read(enough) {
      const ready = await finder.use((rows) => countUpTo(db, [rows], enough)).catch(withLeastRights);
      return { ready, capped: ready >= enough, consumers: CONSUMERS, warning: db.warning };
    },
    deadLetters: () => Promise.resolve(0),
    declare: () => declareTable(db, source),
    close: () => db.close(),
  };
}

/** `table WHERE ...` for the rows that are work. */
function rowsOf({ dialect }: Database, { table, filter = {} }: TableSource, shape: TableShape): Statement {
  const filtered = Object.keys(filter).map((column) => column.toLowerCase());
  const missing = filtered.find((column) => !shape.columns.has(column));
  if (missing !== undefined) {
    const others = oneLine([...shape.columns.keys()].join(', '), 500);
    throw new ProblemError(
      'ColumnNotFound',
      `Table "${table}" has no column "${missing}" that the user can see. Correct the filter to one of: ${others}.`,
    );
  }
  const conditions = Object.entries(filter).map(
    ([column, value]) => sql`${name(spelled(shape, column))} = ${value}`,
  );
  // Finished rows and dead letters that Drover's workers have left would keep the workload running for good.
  if (
    shape.columns.has('drover_state') &&
    shape.columns.has('drover_due_at') &&
    !filtered.includes('drover_state')
  )
    conditions.push(
      sql`(drover_state = 'running' OR drover_state IN ('waiting', 'blocked') AND ${isDue(dialect)})`,
    );
  return sql`${dialect.tableName(table)} WHERE ${join([sql`1 = 1`, ...conditions], ' AND ')}`;
}

/** The databases' advice names all the rights that a worker needs. */
function withLeastRights(error: unknown): never {
  if (!(error instanceof ProblemError) || error.reason !== 'AccessRefused') throw error;
  throw new ProblemError(error.reason, `${error.message} A scale-only group needs only SELECT on the table.`);
}
