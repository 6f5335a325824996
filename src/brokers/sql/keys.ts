// Rows with one key run in order, one at a time. A row that is not its key's first is marked as blocked,
// which takes it out of the range that claims read, and it is unblocked when its turn comes.
//
// No lock spans a key. Instead, whoever changes a keyed row commits and then looks at the key again, so of
// two workers that race, at least one sees what the other did.
import type { Session } from './database.ts';
import { identityOf, join, oneOf, padded, sql, type Statement, type Value } from './statement.ts';
import type { State, Table } from './table.ts';

/** SQLite allows 500 terms in a UNION. */
const KEYS_AT_ONCE = 64;
const SWEEP_ROWS = 256;

interface KeyQueue {
  /** The row that runs, or else the first that is not finished. */
  head: Value;
  headState: State | undefined;
  /** More than one row runs, which a row that commits later than its successor can bring about. */
  contested: boolean;
}

/** The state of each key's queue, by the key's identity. Each costs four steps into the index. */
export async function keyQueuesOf(
  table: Table,
  session: Session,
  keys: Value[],
): Promise<Map<string, KeyQueue>> {
  const distinct = [...new Map(keys.filter((key) => key !== null).map((key) => [identityOf(key), key]))];
  const queues = new Map<string, KeyQueue>();
  for (let start = 0; start < distinct.length; start += KEYS_AT_ONCE) {
    const batch = distinct.slice(start, start + KEYS_AT_ONCE);
    const selects = padded(batch).map(([, key], position) => {
      const among = (state: State): Statement =>
        sql`${table.rows(state, 'keyIndex')} AND ${table.key} = ${key}`;
      const first = (state: State): Statement =>
        sql`(SELECT ${table.id} FROM ${among(state)} ORDER BY ${table.id} LIMIT 1)`;
      return sql`SELECT ${position} AS place, (SELECT COUNT(*) FROM ${among('running')}) AS runners,
        ${first('running')} AS running, ${first('waiting')} AS waiting, ${first('blocked')} AS blocked`;
    });
    // The database compares the ids, since only it knows their order.
    const rows = await session.query<
      'place' | 'runners' | 'running' | 'waiting' | 'blocked' | 'blockedFirst'
    >(
      sql`SELECT found.*, CASE WHEN waiting IS NULL OR blocked < waiting THEN 1 ELSE 0 END AS blockedFirst
        FROM (${join(selects, ' UNION ALL ')}) AS found`,
    );
    for (const row of rows) {
      const [identity] = batch[Number(row.place)] ?? [];
      const order = Number(row.blockedFirst)
        ? (['running', 'blocked'] as const)
        : (['running', 'waiting'] as const);
      const headState = order.find((state) => row[state] !== null);
      if (identity !== undefined)
        queues.set(identity, {
          head: headState ? row[headState] : null,
          headState,
          contested: Number(row.runners) > 1,
        });
    }
  }
  return queues;
}

/** Lets each key's first row be claimed, if it is blocked with nothing ahead of it. */
export async function unblock(table: Table, keys: Value[]): Promise<Map<string, KeyQueue>> {
  const queues = await keyQueuesOf(table, table.db, keys);
  const heads = [...queues.values()]
    .filter(({ headState }) => headState === 'blocked')
    .map(({ head }) => head);
  if (heads.length > 0) {
    await table.db.query(
      sql`UPDATE ${table.name} SET drover_state = 'waiting' WHERE ${table.id} ${oneOf(heads)} AND drover_state = 'blocked'`,
    );
  }
  return queues;
}

/**
 * Unblocks some of the keys after `cursor`, and gives the next cursor. This is for a key whose first row was
 * deleted by hand, or finished by a worker that died before it could unblock the next.
 */
export async function sweep(table: Table, cursor: Value): Promise<Value> {
  if (table.layout.columns.key === undefined) return null;
  const limit = Math.min(SWEEP_ROWS, table.keysAtOnce);
  const after = cursor === null ? sql`` : sql`AND ${table.key} > ${cursor}`;
  const rows = await table.db.query<'k'>(
    sql`SELECT ${table.key} AS k FROM ${table.rows('blocked', 'keyIndex')} ${after} ORDER BY ${table.key} LIMIT ${limit}`,
  );
  await unblock(
    table,
    rows.slice(0, limit).map(({ k }) => k),
  );
  return rows.length < limit ? null : (rows.at(-1)?.k ?? null);
}
