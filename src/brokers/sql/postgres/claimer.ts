// Claims rows in one statement, as long as they have no key, no earlier holder and no priority. Any others are left to Claimer.
import { randomBytes } from 'node:crypto';
import { Claimer, type Claimed } from '../claimer.ts';
import { StatementRefused, type Row } from '../database.ts';
import { nextLevel } from '../priorities.ts';
import { messageColumns, type MessageRow } from '../rows.ts';
import { join, sql, type Statement, type Value } from '../statement.ts';
import type { Table, TableFinder } from '../table.ts';

/** A look from the start of the index is repeated after this, or after ten times as long as it took. */
const LOOK_BACK_MS = { least: 250, most: 5000 };

/**
 * A condition that always holds, and lets its own statement commit without waiting for the disk. If the server
 * crashes and forgets a claim or a finish, the message only runs again.
 */
export const UNFLUSHED = sql`(SELECT set_config('synchronous_commit', 'off', true)) IS NOT NULL`;

/**
 * Until a vacuum, the index keeps an entry for each row that has gone, and a claim from the start steps over them all.
 * So while there is a backlog, a claim goes on from where the last one ended. That misses a row that commits late,
 * and a lapsed lease, so the position is soon dropped.
 */
interface Position {
  id: Value;
  dueAt: Value;
  until: number;
}

type Summary = Row<'seen' | 'lastId' | 'lastDueAt'>;

export class PostgresClaimer extends Claimer {
  private position: Position | undefined;
  private dueGoesFirst = false;
  /** The leases of claims whose answer was lost. No handler has seen their rows. */
  private readonly unanswered = new Set<string>();
  private releasing: Promise<void> | undefined;

  override async claim(table: Table, count: number): Promise<Claimed[]> {
    const claimed = this.isRoutine ? await this.claimAtOnce(table, count) : [];
    return this.isRoutine || claimed.length > 0 ? claimed : super.claim(table, count);
  }

  override async giveBack(finder: TableFinder): Promise<void> {
    await super.giveBack(finder);
    if (this.unanswered.size === 0) return;
    const leases = [...this.unanswered];
    await (this.releasing ??= finder
      .use((table) => table.db.query(releaseOf(table, leases)))
      .then(() => leases.forEach((lease) => this.unanswered.delete(lease)))
      .catch(() => {})
      .finally(() => (this.releasing = undefined)));
  }

  private async claimAtOnce(table: Table, count: number): Promise<Claimed[]> {
    const [startedAt, lease] = [performance.now(), randomBytes(12).toString('hex')];
    const from = this.position && startedAt < this.position.until ? this.position : undefined;
    const ranges = rangesFrom(table, from, (this.dueGoesFirst = !this.dueGoesFirst));
    let rows: (MessageRow & Summary)[];
    try {
      rows = await table.db.query(claimOf(table, ranges, count, lease));
    } catch (error) {
      if (!(error instanceof StatementRefused)) {
        this.unanswered.add(lease);
        throw error;
      }
      [this.isRoutine, this.last] = [false, 'some'];
      return [];
    }
    const { seen = 0, lastId = null, lastDueAt = null } = rows[0] ?? {};
    const taken = rows.filter(({ exactId }) => exactId !== null);
    const now = performance.now();
    const until =
      from?.until ?? now + Math.min(LOOK_BACK_MS.most, Math.max(LOOK_BACK_MS.least, 10 * (now - startedAt)));
    this.position =
      taken.length === count
        ? { id: lastId ?? from?.id ?? null, dueAt: lastDueAt ?? from?.dueAt ?? null, until }
        : undefined;
    this.isRoutine = Number(seen) === taken.length;
    this.last = taken.length === count || !this.isRoutine || from ? 'some' : 'empty';
    return taken.map((row) => ({
      claim: { id: row.exactId, key: null, lease, isCrashRedelivery: false, followsInRun: false },
      row,
    }));
  }
}

function rangesFrom(table: Table, from: Position | undefined, dueGoesFirst: boolean): Statement[] {
  const [fresh, due, lapsed] = table.claimable();
  const { id = null, dueAt = null } = from ?? {};
  const waiting = [
    id === null ? fresh : sql`${fresh} AND ${table.id} > ${id}`,
    dueAt === null ? due : sql`${due} AND drover_due_at >= ${dueAt}`,
  ];
  return [...(from ? [] : [lapsed]), ...(dueGoesFirst ? waiting.toReversed() : waiting)];
}

/** Each row has the summary, and there is one even if nothing is taken. A range is read only as far as it is needed. */
function claimOf(table: Table, ranges: Statement[], count: number, lease: string): Statement {
  const level = nextLevel(table);
  const noneIsUrgent = level ? sql`AND ${level} IS NULL` : sql``;
  const locking = ranges.map(
    (range) => sql`SELECT * FROM (SELECT ${table.id} AS drover_id, drover_due_at,
        ${table.key} IS NULL AND drover_lease IS NULL AND drover_state = 'waiting' AS routine
      FROM ${range} ${table.oldestFirst} LIMIT ${count} FOR UPDATE SKIP LOCKED) AS locked`,
  );
  return sql`WITH drover_found AS MATERIALIZED (${join(locking, ' UNION ALL ')} LIMIT ${count}),
    drover_taken AS (
      UPDATE ${table.name} SET drover_state = 'running', drover_lease = ${lease}, drover_reason = NULL,
        drover_due_at = ${table.now(table.leaseMs)}, drover_first_at = COALESCE(drover_first_at, ${table.now()})
      WHERE ${table.id} = ANY(ARRAY(SELECT drover_id FROM drover_found WHERE routine ${noneIsUrgent})) AND ${UNFLUSHED}
      RETURNING ${messageColumns(table)})
    SELECT * FROM (
      SELECT count(*) AS seen, max(drover_due_at) AS lastDueAt,
        (array_agg(drover_id ORDER BY drover_id DESC) FILTER (WHERE drover_due_at IS NULL))[1] AS lastId
      FROM drover_found) AS summary
    LEFT JOIN drover_taken ON true ORDER BY "exactId"`;
}

function releaseOf(table: Table, leases: string[]): Statement {
  return sql`UPDATE ${table.name} SET drover_state = 'waiting', drover_due_at = ${table.now()}, drover_lease = NULL
    WHERE ${table.id} = ANY(ARRAY(SELECT ${table.id} FROM ${table.rows('running', 'dueIndex')}
      AND drover_lease ${table.db.dialect.oneOf(leases)} FOR UPDATE))`;
}
