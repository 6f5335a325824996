// A run is a key's first row and those that follow it, claimed together. Whoever has the first row locked may
// take the others, since no worker takes a row that has an unfinished one before it.
import type { Row, Session } from './database.ts';
import { howManyFit, KEYS_AT_ONCE, rowsOfKey } from './keys.ts';
import { identityOf, join, padded, sql, type Statement, type Value } from './statement.ts';
import type { Table } from './table.ts';

type Follower = Row<'id' | 'lease'>;
type Head = Follower & Row<'k'>;
type Run = [Head, ...Follower[]];

interface RunLimits {
  /** Of the rows in all runs together. */
  count: number;
  maxRun: number;
  /** A run ends before any of these. */
  passedOver: Value[];
}

/** The first heads, which are locked, each with as many rows of its key as are due and can be locked too. */
export async function lockRuns(
  table: Table,
  session: Session,
  heads: Head[],
  limits: RunLimits,
): Promise<Run[]> {
  const { count, maxRun, passedOver } = limits;
  if (maxRun === 1 || heads.length >= count || heads.every(({ k }) => k === null))
    return heads.slice(0, count).map((head) => [head]);
  const planned = await planRuns(table, session, heads, limits);
  const ids = [...planned.values()].flat();
  if (ids.length === 0) return [...planned.keys()].map((head) => [head]);
  const rows = await session.query<keyof Follower>(
    sql`SELECT ${table.exactId} AS id, drover_lease AS lease FROM ${table.name}
      WHERE ${table.hasId(ids)} AND COALESCE(drover_state, '') IN ('waiting', 'blocked') AND ${table.isDue}
      AND ${table.isNoneOf(passedOver)} ${table.db.dialect.skipLocked}`,
  );
  const locked = new Map(rows.map((row) => [identityOf(row.id), row]));
  return [...planned].map(([head, followers]) => {
    const run: Run = [head];
    for (const id of followers) {
      const row = locked.get(identityOf(id));
      if (!row) break;
      run.push(row);
    }
    return run;
  });
}

/**
 * The ids that follow each head. Runs are as long as they can be, since a short one keeps its key from the next
 * claim just the same. One key may fill the claim, so twice as many are asked for each time.
 */
async function planRuns(
  table: Table,
  session: Session,
  heads: Head[],
  { count, maxRun }: RunLimits,
): Promise<Map<Head, Value[]>> {
  const planned = new Map<Head, Value[]>();
  const most = howManyFit(Math.max(...heads.map(({ k }) => identityOf(k).length)), KEYS_AT_ONCE);
  let room = count;
  while (room > 0 && planned.size < heads.length) {
    const some = heads.slice(planned.size, planned.size + Math.min(most, planned.size + 1));
    const queues = await unfinishedOf(table, session, some, Math.min(maxRun, room));
    for (const head of some) {
      if (room === 0) break;
      const [first = null, ...rest] = queues.get(head) ?? [];
      // A row that has committed late may now be ahead of it.
      const followers =
        identityOf(first) === identityOf(head.id) ? rest.slice(0, Math.min(maxRun, room) - 1) : [];
      planned.set(head, followers);
      room -= 1 + followers.length;
    }
  }
  return planned;
}

/** The ids of each key's waiting and blocked rows, in order. Only the first `limit` of a key are sure to have no gap. */
async function unfinishedOf(
  table: Table,
  session: Session,
  heads: Head[],
  limit: number,
): Promise<Map<Head, Value[]>> {
  const keyed = heads.filter(({ k }) => k !== null);
  if (keyed.length === 0) return new Map();
  const { dialect } = table.db;
  const rowsFor = (place: Statement | number, key: Statement | Value): Statement[] =>
    (['waiting', 'blocked'] as const).map(
      (state) => sql`SELECT ${place} AS place, drover_id
        FROM (SELECT ${table.id} AS drover_id FROM ${rowsOfKey(table, state, key)} ${table.db.dialect.limit(limit)}) AS firsts`,
    );
  const keys = keyed.map(({ k }) => k);
  const wanted = dialect.rowsOf?.(keys, table.name, table.key);
  const found = wanted
    ? sql`SELECT own.* FROM ${wanted}, LATERAL (${join(rowsFor(sql`wanted.place`, sql`wanted.item`), ' UNION ALL ')}) AS own`
    : join(
        // The keys that pad the list are NULL, so they find nothing.
        padded(keys).flatMap((_, index) => rowsFor(index + 1, table.exact('key', keys[index] ?? null))),
        ' UNION ALL ',
      );
  const rows = await session.query<'place' | 'id'>(
    sql`SELECT place, ${dialect.readExact(sql`drover_id`)} AS id FROM (${found}) AS found ORDER BY drover_id`,
  );
  const byPlace = Map.groupBy(rows, ({ place }) => Number(place));
  return new Map(keyed.map((head, index) => [head, byPlace.get(index + 1)?.map(({ id }) => id) ?? []]));
}
