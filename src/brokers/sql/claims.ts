// Every statement that keeps or settles a claimed row. Each is fenced by the row's lease.
//
// A lease cannot be renewed while someone has its row locked. So a lapsed lease is not taken over at once: a
// worker marks it, and it can be claimed a little later. A holder that reads no mark has the row for that long.
import { problemOf } from '../../common/problem.ts';
import type { DeadLetterInfo, AttemptCounts } from '../contract.ts';
import { unlessRefused, writeEach, type Session } from './database.ts';
import { unblock } from './keys.ts';
import { errorCell } from './rows.ts';
import { cellText, identityOf, join, padded, sql, type Statement, type Value } from './statement.ts';
import type { Table } from './table.ts';

/** The mark, in a running row's `drover_reason`. */
export const LAPSED = 'lease-lapsed';
/** It also outlasts a handler that ignores its abort signal. */
export const TAKEOVER_DELAY_MS = 3000;
/** Less, since a mark's time runs from a moment before its commit. */
const KEPT_UNMARKED_MS = TAKEOVER_DELAY_MS - 500;
const RENEWAL_LOCK_WAIT_MS = 100;
/** Fits a VARCHAR(255). */
const SHORT_ERROR_LENGTH = 255;

export interface Claim {
  id: Value;
  key: Value;
  lease: string;
  /** It was claimed together with other rows of its key. */
  isInRun?: boolean;
}

export interface Requeue {
  claim: Claim;
  counts: AttemptCounts;
  delayMs: number;
  error: string | undefined;
}

/** Extends the leases. For each one that it cannot, it gives how long the row is still sure to be this worker's. */
export async function renew(table: Table, claims: Claim[]): Promise<Map<Claim, number | 'lost'>> {
  const left = new Set(claims);
  await writeEach(claims, async (some) => {
    const renewed = await table.db.transaction(
      (session) => renewFree(table, session, some),
      RENEWAL_LOCK_WAIT_MS,
    );
    for (const one of renewed) left.delete(one);
  }).catch((error: unknown) => {
    if (problemOf(error, '').reason !== 'DatabaseLocked') throw error;
  });
  if (left.size === 0) return new Map();
  const standing = await stillHeld(table, table.db, [...left]);
  return new Map(
    [...left].map((one) => {
      const row = standing.get(one);
      return [one, row ? (row.isMarked ? 0 : KEPT_UNMARKED_MS) : 'lost'];
    }),
  );
}

async function renewFree(table: Table, session: Session, claims: Claim[]): Promise<Claim[]> {
  const free = await lockFree(table, session, claims);
  if (free.length > 0)
    await session.query(
      sql`UPDATE ${table.name} SET drover_due_at = ${table.now(table.leaseMs)}, drover_reason = NULL
        WHERE ${held(table, free)}`,
    );
  return free;
}

/** Gives rows back unsettled. A lease that is left on a waiting row tells its next holder that a worker died with it. */
export async function release(table: Table, claims: Claim[], asCrashed: boolean): Promise<void> {
  const lease = asCrashed ? sql`drover_lease` : sql`NULL`;
  const changes = sql`drover_state = 'waiting', drover_due_at = ${table.now()}, drover_lease = ${lease}`;
  await writeEach(claims, (some) => change(table, some, changes));
}

export async function requeue(table: Table, { claim, counts, delayMs, error }: Requeue): Promise<void> {
  const changes = waiting(table.now(delayMs), counts);
  await (error === undefined
    ? change(table, [claim], changes)
    : changeWithError(table, claim, changes, { error }));
  await unblockRuns(table, [claim]);
}

/** Requeues many rows in one transaction. It gives those that it passed over, as someone has them locked. */
export async function requeueAll(table: Table, requeues: Requeue[]): Promise<Requeue[]> {
  const claims = requeues.map(({ claim }) => claim);
  const free = await table.db.transaction(async (session) => {
    const locked = new Set(await lockFree(table, session, claims));
    const alike = Map.groupBy(
      requeues.filter(({ claim }) => locked.has(claim)),
      ({ counts, error }) => JSON.stringify([counts.failures, counts.crashes, error]),
    );
    for (const some of alike.values()) await session.query(requeueing(table, some as [Requeue]));
    return locked;
  });
  await unblockRuns(table, claims);
  return requeues.filter(({ claim }) => !free.has(claim));
}

/** For rows that differ in nothing but their delays. */
function requeueing(table: Table, requeues: [Requeue, ...Requeue[]]): Statement {
  const [{ counts, delayMs, error }] = requeues;
  // A delay of 0 would have a text of its own, and there would be no end of statements to prepare.
  const choice = ({ claim, delayMs: own }: Requeue): Statement =>
    sql`WHEN ${table.exact('id', claim.id)} THEN ${table.now(Math.max(1, own))}`;
  const others = requeues.filter((other) => other.delayMs !== delayMs);
  const dueAt =
    others.length === 0
      ? table.now(delayMs)
      : sql`CASE ${table.id} ${join(padded(others).map(choice), ' ')} ELSE ${table.now(delayMs)} END`;
  const cause = error === undefined ? sql`` : sql`, drover_error = ${errorCell(error, undefined)}`;
  const claims = requeues.map(({ claim }) => claim);
  return sql`UPDATE ${table.name} SET ${waiting(dueAt, counts)} ${cause} WHERE ${held(table, claims)}`;
}

function waiting(dueAt: Statement, counts: AttemptCounts): Statement {
  return sql`drover_state = 'waiting', drover_due_at = ${dueAt}, drover_reason = NULL, ${settled(counts)}`;
}

/** An earlier row of a run is blocked if it falls due while a later one is still held. */
function unblockRuns(table: Table, claims: Claim[]): Promise<void> {
  return unblock(
    table,
    claims.filter(({ isInRun }) => isInRun).map(({ key }) => key),
  );
}

/** Finishes many rows in one transaction. It gives the claims that it passed over, as someone has them locked. */
export async function finishAll(table: Table, claims: Claim[]): Promise<Claim[]> {
  const { db } = table;
  async function finishFree(session: Session): Promise<Set<Claim>> {
    const locked = db.dialect.locksRows ? await lockFree(table, session, claims) : claims;
    if (locked.length > 0) await session.query(finishing(table, locked));
    return new Set(locked);
  }
  const free = await (db.dialect.locksRows ? db.transaction(finishFree) : finishFree(db));
  await unblock(
    table,
    claims.map(({ key }) => key),
  );
  return claims.filter((one) => !free.has(one));
}

export async function finish(table: Table, one: Claim): Promise<void> {
  const keep = (): Promise<unknown> => table.db.query(markAsDone(table, [one]));
  // A foreign key can forbid the deletion. The row is done all the same, and the purge reports the cause.
  if (table.keepMs === 0)
    await table.db.query(deletion(table, [one])).catch((error: unknown) => {
      unlessRefused(error);
      return keep();
    });
  else await keep();
  await unblock(table, [one.key]);
}

export async function markDead(table: Table, one: Claim, info: DeadLetterInfo): Promise<void> {
  const changes = sql`drover_state = 'dead', drover_due_at = ${table.now()}, drover_reason = ${info.reason},
    drover_group = ${info.group}, ${settled(info.counts)}`;
  await changeWithError(table, one, changes, info);
  await unblock(table, [one.key]);
}

/** A user's column may be too short for the text, or lack its characters. The row is then settled with less. */
async function changeWithError(
  table: Table,
  one: Claim,
  changes: Statement,
  { error, stack }: Pick<DeadLetterInfo, 'error' | 'stack'>,
): Promise<void> {
  const whole = errorCell(error, stack);
  const ascii = whole.replace(/[^\n -~]/gu, '?');
  const write = (text: string | null): Promise<void> =>
    change(table, [one], sql`${changes}, drover_error = ${text}`);
  for (const text of new Set([whole, ascii, ascii.slice(0, SHORT_ERROR_LENGTH)])) {
    try {
      return await write(text);
    } catch (refusal) {
      unlessRefused(refusal);
    }
  }
  await write(null);
}

export function finishing(table: Table, claims: Claim[]): Statement {
  return table.keepMs === 0 ? deletion(table, claims) : markAsDone(table, claims);
}

function deletion(table: Table, claims: Claim[]): Statement {
  return sql`DELETE FROM ${table.name} WHERE ${held(table, claims)}`;
}

function markAsDone(table: Table, claims: Claim[]): Statement {
  return sql`UPDATE ${table.name} SET drover_state = 'done', drover_due_at = ${table.now()}, drover_lease = NULL,
    drover_reason = NULL, drover_error = NULL WHERE ${held(table, claims)}`;
}

/** A row that someone has locked must not hold up the others. */
async function lockFree(table: Table, session: Session, claims: Claim[]): Promise<Claim[]> {
  return [...(await stillHeld(table, session, claims, table.db.dialect.skipLocked)).keys()];
}

async function stillHeld(
  table: Table,
  session: Session,
  claims: Claim[],
  locking = sql``,
): Promise<Map<Claim, { isMarked: boolean }>> {
  const rows = await session.query<'id' | 'lease' | 'reason'>(
    sql`SELECT ${table.exactId} AS id, drover_lease AS lease, drover_reason AS reason FROM ${table.name}
      WHERE ${held(table, claims)} ${locking}`,
  );
  const byId = new Map(rows.map((row) => [identityOf(row.id), row]));
  const standing = new Map<Claim, { isMarked: boolean }>();
  for (const one of claims) {
    const row = byId.get(identityOf(one.id));
    // This worker may have lost a row and claimed it again.
    if (row && cellText(row.lease) === one.lease)
      standing.set(one, { isMarked: cellText(row.reason) === LAPSED });
  }
  return standing;
}

function settled({ failures, crashes }: AttemptCounts): Statement {
  return sql`drover_lease = NULL, drover_attempts = ${failures}, drover_crashes = ${crashes}`;
}

async function change(table: Table, claims: Claim[], changes: Statement): Promise<void> {
  await table.db.query(sql`UPDATE ${table.name} SET ${changes} WHERE ${held(table, claims)}`);
}

export function held(table: Table, claims: Claim[]): Statement {
  const leases = [...new Set(claims.map(({ lease }) => lease))];
  return sql`${table.hasId(claims.map(({ id }) => id))} AND drover_lease ${table.db.dialect.oneOf(leases)}`;
}
