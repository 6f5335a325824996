// Whether tables have no row to claim. The groups of a server share one statement.
import { batchedCheck } from '../kit/batched-check.ts';
import type { Database } from './database.ts';
import { join, name, sql, Statement } from './statement.ts';

interface IdleTable {
  db: Database;
  /** An expression that is 0 if no row can be claimed. */
  someClaimable: Statement;
}

export const isTableEmpty = batchedCheck<object, IdleTable>(async (tables) => {
  const [{ db }] = tables as [IdleTable];
  const columns = tables.map(({ someClaimable }, index) => sql`${someClaimable} AS ${name(`t${index}`)}`);
  const { text, values } = sql`SELECT ${join(columns)}`;
  const [check, { waitBriefly }] = [new Statement(text, values, true), db.dialect];
  // To wait for one table while holding others could have the server end a user's migration as a deadlock.
  const [row] = await (waitBriefly
    ? db.transaction((session) => session.query(waitBriefly).then(() => session.query<string>(check)))
    : db.query<string>(check));
  return tables.map((_, index) => Number(row?.[`t${index}`] ?? NaN) === 0);
});
