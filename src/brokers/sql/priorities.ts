// Finds the waiting rows that have a priority above 0. Each level has its own ranges of new and of due rows,
// so that no claim has to step over rows that are not due.
import { MAX_PRIORITY } from '../../api/priority.ts';
import type { Session } from './database.ts';
import { name, sql, type Statement, type Value } from './statement.ts';
import type { Table } from './table.ts';

/** How many entries of the index one step reads. With few that wait for a retry, one step passes all their levels. */
const STEP = 64;

/**
 * The next level under `above` that may have a row to claim, or NULL, as a subquery.
 * Undefined for a table that has no priorities.
 */
export function nextLevel(table: Table, above?: Value): Statement | undefined {
  const column = table.layout.columns.priority;
  if (column === undefined) return undefined;
  const priority = name(column);
  const isBelow = above === undefined ? sql`` : sql`AND ${priority} < ${above}`;
  // A step that is full may have seen only a part of its last level.
  return sql`(SELECT COALESCE(MAX(CASE WHEN ${table.isDue} THEN level END), CASE WHEN COUNT(*) = ${STEP} THEN MIN(level) END)
    FROM (SELECT ${priority} AS level, drover_due_at FROM ${table.rows('waiting', 'priorityIndex')}
      AND ${priority} > 0 ${isBelow} ORDER BY ${priority} DESC ${table.db.dialect.limit(STEP)}) AS highest)`;
}

/** The ranges of each level, with their order, from the highest level down. */
export async function* urgentRanges(
  table: Table,
  session: Session,
  except: Value[],
): AsyncGenerator<[fresh: Statement, due: Statement]> {
  let level: Value | undefined;
  // An INSERT can write any number, so the levels are counted.
  for (let left = MAX_PRIORITY; left > 0; left--) {
    const next = nextLevel(table, level);
    if (!next) return;
    level = (await session.query<'level'>(sql`SELECT ${next} AS level`))[0]?.level ?? null;
    if (level === null) return;
    const rows = sql`${table.rows('waiting', 'priorityIndex')} AND ${name(table.layout.columns.priority ?? '')} = ${level}
      AND ${table.isNoneOf(except)}`;
    const order = table.db.dialect.useIndex ? sql`` : sql`ORDER BY drover_due_at NULLS FIRST, ${table.id}`;
    yield [
      sql`${rows} AND drover_due_at IS NULL ${order}`,
      sql`${rows} AND drover_due_at <= ${table.now()} ${order}`,
    ];
  }
}
