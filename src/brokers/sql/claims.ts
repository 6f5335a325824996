// Every statement that takes, keeps or settles a row. Each change after the claim is fenced by its lease.
import { randomBytes } from 'node:crypto';
import { problemOf } from '../../common/problem.ts';
import type { DeadLetterInfo, AttemptCounts } from '../contract.ts';
import type { Session } from './database.ts';
import { keyQueuesOf, unblock } from './keys.ts';
import { messageColumns, type MessageRow } from './rows.ts';
import { identityOf, oneOf, sql, type Statement, type Value } from './statement.ts';
import type { Table } from './table.ts';

export interface Claim {
  id: Value;
  key: Value;
  lease: string;
}

interface Claimed extends Claim {
  row: MessageRow;
  isCrashRedelivery: boolean;
}

interface ClaimRequest {
  count: number;
  /** How many rows to look at, of which those that have to wait for their key are marked as blocked. */
  window: number;
  /** The ranges take turns to go first, so that neither retries nor new rows starve. */
  turn: number;
}

type Candidate = Record<'id' | 'k' | 'state' | 'lease', Value>;

export async function claim(
  table: Table,
  request: ClaimRequest,
): Promise<{ claimed: Claimed[]; blocked: number }> {
  const lease = randomBytes(12).toString('hex');
  const { taken, blocked } = await table.db.transaction((session) => take(table, session, request, lease));
  const queues = await unblock(
    table,
    [...taken, ...blocked].map(({ k }) => k),
  );
  const claims = taken.map(({ id, k: key, lease: earlier }) => ({
    id,
    key,
    lease,
    isCrashRedelivery: earlier !== null,
  }));
  const isContested = ({ key }: Claim): boolean =>
    key !== null && queues.get(identityOf(key))?.contested === true;
  for (const loser of claims.filter(isContested)) await release(table, [loser], loser.isCrashRedelivery);

  const kept = claims.filter((candidate) => !isContested(candidate));
  const rows =
    kept.length === 0
      ? []
      : await table.db.query<keyof MessageRow>(
          sql`SELECT ${messageColumns(table)} FROM ${table.name} WHERE ${held(table, kept)}`,
        );
  const byId = new Map(rows.map((row) => [identityOf(row.id), row]));
  const claimed = kept.flatMap((one) => {
    const row = byId.get(identityOf(one.id));
    return row ? [{ ...one, row }] : [];
  });
  return { claimed, blocked: blocked.length };
}

async function take(
  table: Table,
  session: Session,
  request: ClaimRequest,
  lease: string,
): Promise<Record<'taken' | 'blocked', Candidate[]>> {
  const ranges = table.claimable();
  // The index has this order already. Told to sort, MariaDB would read and lock the whole range of new rows.
  const oldestFirst = table.layout.dueIndex === undefined ? sql`ORDER BY ${table.id}` : sql``;
  let candidates: Candidate[] = [];
  for (const range of [...ranges.splice(request.turn % ranges.length), ...ranges]) {
    if (candidates.length >= request.window) break;
    const found = await session.query<keyof Candidate>(
      sql`SELECT ${table.id} AS id, ${table.key} AS k, drover_state AS state, drover_lease AS lease FROM ${range}
        ${oldestFirst} LIMIT ${request.window - candidates.length} ${table.db.dialect.skipLocked}`,
    );
    candidates.push(...found);
  }
  const keys = new Set<string>();
  candidates = candidates.filter(
    ({ k }) =>
      k === null || keys.has(identityOf(k)) || (keys.size < table.keysAtOnce && keys.add(identityOf(k))),
  );
  const queues = await keyQueuesOf(
    table,
    session,
    candidates.map(({ k }) => k),
  );
  function mayRun({ id, k, state }: Candidate): boolean {
    const head = k === null || state === 'running' ? null : (queues.get(identityOf(k))?.head ?? null);
    return head === null || identityOf(head) === identityOf(id);
  }
  const taken = candidates.filter(mayRun).slice(0, request.count);
  const blocked = candidates.filter((candidate) => !mayRun(candidate));

  async function update(rows: Candidate[], changes: Statement): Promise<void> {
    if (rows.length > 0)
      await session.query(
        sql`UPDATE ${table.name} SET ${changes} WHERE ${table.id} ${oneOf(rows.map(({ id }) => id))}`,
      );
  }
  await update(blocked, sql`drover_state = 'blocked'`);
  await update(
    taken,
    sql`drover_state = 'running', drover_lease = ${lease}, drover_due_at = ${table.now(table.leaseMs)},
      drover_first_at = COALESCE(drover_first_at, ${table.now()})`,
  );
  return { taken, blocked };
}

/** Extends the leases, and gives the claims that still stand. */
export function renew(table: Table, claims: Claim[]): Promise<Claim[]> {
  return table.db.transaction(async (session) => {
    // A locked row cannot be claimed meanwhile, so it needs no renewal.
    const free = await lockFree(table, session, claims);
    if (free.length > 0)
      await session.query(
        sql`UPDATE ${table.name} SET drover_due_at = ${table.now(table.leaseMs)} WHERE ${held(table, free)}`,
      );
    return stillHeld(table, session, claims);
  });
}

/** Gives rows back unsettled. A lease that is left on a waiting row tells its next holder that a worker died with it. */
export function release(table: Table, claims: Claim[], asCrashed: boolean): Promise<void> {
  const lease = asCrashed ? sql`drover_lease` : sql`NULL`;
  return change(
    table,
    claims,
    sql`drover_state = 'waiting', drover_due_at = ${table.now()}, drover_lease = ${lease}`,
  );
}

export function requeue(table: Table, one: Claim, counts: AttemptCounts, delayMs: number): Promise<void> {
  return change(
    table,
    [one],
    sql`drover_state = 'waiting', drover_due_at = ${table.now(delayMs)}, ${settled(counts)}`,
  );
}

/** Finishes many rows in one transaction. It gives the claims that it passed over, as someone has them locked. */
export async function finishAll(table: Table, claims: Claim[]): Promise<Claim[]> {
  const free = await table.db.transaction(async (session) => {
    const locked = await lockFree(table, session, claims);
    if (locked.length > 0)
      await session.query(table.keepMs === 0 ? deletion(table, locked) : markAsDone(table, locked));
    return new Set(locked);
  });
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
      if (problemOf(error, '').reason !== 'BrokerRefused') throw error;
      return keep();
    });
  else await keep();
  await unblock(table, [one.key]);
}

export async function markDead(
  table: Table,
  one: Claim,
  { reason, error, group, counts }: DeadLetterInfo,
): Promise<void> {
  const history = sql`drover_reason = ${reason}, drover_error = ${error}, drover_group = ${group}`;
  await change(
    table,
    [one],
    sql`drover_state = 'dead', drover_due_at = ${table.now()}, ${history}, ${settled(counts)}`,
  );
  await unblock(table, [one.key]);
}

function deletion(table: Table, claims: Claim[]): Statement {
  return sql`DELETE FROM ${table.name} WHERE ${held(table, claims)}`;
}

function markAsDone(table: Table, claims: Claim[]): Statement {
  return sql`UPDATE ${table.name} SET drover_state = 'done', drover_due_at = ${table.now()}, drover_lease = NULL
    WHERE ${held(table, claims)}`;
}

/** A row that someone has locked must not hold up the others. */
function lockFree(table: Table, session: Session, claims: Claim[]): Promise<Claim[]> {
  return stillHeld(table, session, claims, table.db.dialect.skipLocked);
}

async function stillHeld(table: Table, session: Session, claims: Claim[], locking = sql``): Promise<Claim[]> {
  const rows = await session.query<'id'>(
    sql`SELECT ${table.id} AS id FROM ${table.name} WHERE ${held(table, claims)} ${locking}`,
  );
  const ids = new Set(rows.map(({ id }) => identityOf(id)));
  return claims.filter(({ id }) => ids.has(identityOf(id)));
}

function settled({ failures, crashes }: AttemptCounts): Statement {
  return sql`drover_lease = NULL, drover_attempts = ${failures}, drover_crashes = ${crashes}`;
}

async function change(table: Table, claims: Claim[], changes: Statement): Promise<void> {
  await table.db.query(sql`UPDATE ${table.name} SET ${changes} WHERE ${held(table, claims)}`);
}

function held(table: Table, claims: Claim[]): Statement {
  const leases = [...new Set(claims.map(({ lease }) => lease))];
  return sql`${table.id} ${oneOf(claims.map(({ id }) => id))} AND drover_lease ${oneOf(leases)}`;
}
