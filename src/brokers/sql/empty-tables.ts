// Whether tables have no row to claim. The groups of a server share one statement.
import { batchedCheck } from '../kit/batched-check.ts';
import type { Database } from './database.ts';
import { join, name, sql, Statement } from './statement.ts';

/** `total` is an expression that is 0 for an empty table. */
export const isTableEmpty = batchedCheck<object, { db: Database; total: Statement }>(async (tables) => {
  const [{ db }] = tables as [(typeof tables)[number]];
  const { text, values } =
    sql`SELECT ${join(tables.map(({ total }, index) => sql`${total} AS ${name(`t${index}`)}`))}`;
  const [check, { waitBriefly }] = [new Statement(text, values, true), db.dialect];
  // To wait for one table while holding others could have the server end a user's migration as a deadlock.
  const [row] = await (waitBriefly
    ? db.transaction((session) => session.query(waitBriefly).then(() => session.query<string>(check)))
    : db.query<string>(check));
  return tables.map((_, index) => Number(row?.[`t${index}`] ?? NaN) === 0);
});
