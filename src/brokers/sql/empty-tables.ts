// Whether tables have no row to claim. The groups of a server share one statement.
import { batchedCheck } from '../kit/batched-check.ts';
import type { Database } from './database.ts';
import { join, name, sql, Statement } from './statement.ts';

/** `total` is an expression that counts a table's rows. */
export const isTableEmpty = batchedCheck<object, { db: Database; total: Statement }>(async (tables) => {
  const [{ db }] = tables as [(typeof tables)[number]];
  const { text, values } =
    sql`SELECT ${join(tables.map(({ total }, index) => sql`${total} AS ${name(`t${index}`)}`))}`;
  const [row] = await db.query<string>(new Statement(text, values, true));
  return tables.map((_, index) => Number(row?.[`t${index}`] ?? NaN) === 0);
});
