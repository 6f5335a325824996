// Takes rows for a worker, and recovers from a claim that fails.
import { randomBytes } from 'node:crypto';
import { ProblemError } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import type { PullHost } from '../kit/pull-driver.ts';
import { held, LAPSED, release, TAKEOVER_DELAY_MS, type Claim } from './claims.ts';
import { StatementRefused, type Session } from './database.ts';
import { keyQueuesOf, unblockHeads } from './keys.ts';
import { nextLevel, urgentRanges } from './priorities.ts';
import { messageColumns, type MessageRow } from './rows.ts';
import { lockRuns } from './runs.ts';
import { cellText, identityOf, sql, type Statement, type Value } from './statement.ts';
import type { Table, TableFinder } from './table.ts';

/** The most rows that one claim takes or looks at. */
export const MAX_ROWS = 512;
const PASS_OVER_MS = 30_000;
/** With more, it is the table that is at fault. */
const MAX_PASSED_OVER = 1024;

interface Taken extends Claim {
  isCrashRedelivery: boolean;
  followsInRun: boolean;
}

export interface Claimed {
  claim: Taken;
  row: MessageRow;
}

type Candidate = Record<'id' | 'k' | 'state' | 'lease' | 'reason', Value>;

/** Where there may be rows to claim. */
interface Waiting {
  /** For each range of `Table.claimable`. */
  inRange: boolean[];
  isUrgent: boolean;
}
const ANYWHERE: Waiting = { inRange: [true, true, true], isUrgent: true };

/** One claim, and how far it has come. */
interface Attempt {
  count: number;
  /** How many rows to look at, of which those that have to wait for their key are marked as blocked. */
  window: number;
  maxRun: number;
  turn: number;
  passedOver: Value[];
  waiting: Waiting;
  lease: string;
  /** It has looked at rows that have a priority. */
  hasMetPriority: boolean;
  candidates: Candidate[];
  taken: Taken[];
}

/** What a claim has left behind. */
type Outcome = 'empty' | 'some' | 'blocked';

type Host = Pick<PullHost<Claim>, 'faults' | 'maxRun'>;

export class Claimer {
  private readonly host: Host;
  /** The ranges take turns to go first, so that neither retries nor new rows starve. */
  private turn = 0;
  protected last: Outcome = 'empty';
  /** The last claim met only rows with no key, no priority, no earlier holder and no fault. */
  protected isRoutine = true;
  /** Halved by each failure, until a row that causes them is alone. */
  private maxWindow = MAX_ROWS;
  /** Rows that the database does not let a worker change. */
  private passedOver: { id: Value; until: number }[] = [];
  /** Rows that a failed claim may have taken. No handler has seen them. */
  private readonly undelivered = new Set<Taken>();
  private givingBack: Promise<void> | undefined;

  constructor(host: Host) {
    this.host = host;
  }

  /** Whole runs, since what a claim left of one would be a short run of its own. */
  get maxCount(): number {
    return MAX_ROWS - (MAX_ROWS % Math.min(MAX_ROWS, this.host.maxRun()));
  }

  get mayHaveMore(): boolean {
    return this.last !== 'empty';
  }

  async claim(table: Table, count: number): Promise<Claimed[]> {
    this.passedOver = this.passedOver.filter(({ until }) => until > performance.now());
    const passedOver = this.passedOver.map(({ id }) => id);
    const waiting = this.last === 'empty' ? await findWaiting(table, passedOver) : ANYWHERE;
    if (!waiting.inRange.includes(true)) return [];
    const attempt: Attempt = {
      count,
      window: Math.min(this.maxWindow, this.last === 'blocked' ? MAX_ROWS : count),
      // After a failure, any row of a run may be the cause.
      maxRun: this.maxWindow < MAX_ROWS ? 1 : this.host.maxRun(),
      turn: this.turn,
      passedOver,
      waiting,
      lease: randomBytes(12).toString('hex'),
      hasMetPriority: false,
      candidates: [],
      taken: [],
    };
    try {
      await table.db.transaction((session) => take(table, session, attempt));
      const claimed = await readTaken(table, attempt);
      this.maxWindow = Math.min(MAX_ROWS, this.maxWindow * 2);
      this.turn++;
      this.isRoutine =
        this.passedOver.length === 0 &&
        !attempt.hasMetPriority &&
        attempt.candidates.every(({ k, lease }) => k === null && lease === null);
      this.last = outcomeOf(attempt, claimed.length, this.isRoutine);
      return claimed;
    } catch (error) {
      for (const one of attempt.taken) this.undelivered.add(one);
      if (!(await this.narrowDown(table, attempt, error))) throw error;
      this.last = 'some';
      return [];
    }
  }

  /** Never fails: what cannot be given back now is kept for the next call. */
  giveBack(finder: TableFinder): Promise<void> | undefined {
    if (this.undelivered.size === 0) return undefined;
    const some = [...this.undelivered].slice(0, MAX_ROWS);
    return (this.givingBack ??= finder
      .use((table) => releaseUnseen(table, some))
      .then(() => some.forEach((one) => this.undelivered.delete(one)))
      .catch(() => {})
      .finally(() => (this.givingBack = undefined)));
  }

  /** Gives whether the fault may lie with one row, so that the next claim can get further. */
  private async narrowDown(table: Table, { candidates, taken }: Attempt, error: unknown): Promise<boolean> {
    const [first] = candidates;
    if (!first) return false;
    this.maxWindow = Math.ceil(candidates.length / 2);
    if (!(error instanceof StatementRefused) || this.passedOver.length >= MAX_PASSED_OVER) return false;
    if (candidates.length > 1 || taken.length > 1) return true;
    this.passedOver.push({ id: first.id, until: performance.now() + PASS_OVER_MS });
    const id = oneLine(await table.idText(first.id), 100);
    const message = `The row with id ${id} cannot be claimed, so it waits while others go on. ${error.message}`;
    this.host.faults.set('refused row', new ProblemError(error.reason, message), 2 * PASS_OVER_MS);
    return true;
  }
}

/** A plain read is cheaper than a transaction, and in SQLite it keeps no publisher waiting. */
async function findWaiting(table: Table, passedOver: Value[]): Promise<Waiting> {
  const [fresh, due, lapsed] = table.claimable(passedOver);
  const [row] = await table.db.query<'fresh' | 'due' | 'lapsed' | 'level'>(
    sql`SELECT ${table.anyIn(fresh)} AS fresh, ${table.anyIn(due)} AS due, ${table.anyIn(lapsed)} AS lapsed,
      ${nextLevel(table) ?? sql`NULL`} AS level`,
  );
  if (!row) return ANYWHERE;
  return {
    inRange: [row.fresh, row.due, row.lapsed].map((any) => any !== null),
    isUrgent: row.level !== null,
  };
}

function outcomeOf(
  { count, window, candidates, taken }: Attempt,
  claimed: number,
  isRoutine: boolean,
): Outcome {
  const heads = taken.filter(({ followsInRun }) => !followsInRun);
  if (claimed < count && candidates.length > heads.length) return 'blocked';
  // Keys and priorities can cut a claim short while other rows wait.
  return claimed === 0 || (isRoutine && candidates.length < window) ? 'empty' : 'some';
}

async function take(table: Table, session: Session, attempt: Attempt): Promise<void> {
  const candidates = (attempt.candidates = await lockCandidates(table, session, attempt));
  const queues = await keyQueuesOf(
    table,
    session,
    candidates.map(({ k }) => k),
  );
  function fateOf({ id, k, state, reason }: Candidate): 'taken' | 'blocked' | 'lapsed' | 'returned' {
    if (cellText(state) === 'running') {
      if (cellText(reason) !== LAPSED) return 'lapsed';
      // It may have been in a run, so it has to find its place among its key's rows again.
      return k === null ? 'taken' : 'returned';
    }
    const head = k === null ? null : (queues.get(identityOf(k))?.head ?? null);
    return head === null || identityOf(head) === identityOf(id) ? 'taken' : 'blocked';
  }
  const { taken = [], blocked = [], lapsed = [], returned = [] } = Object.groupBy(candidates, fateOf);
  const { lease } = attempt;
  const runs = await lockRuns(table, session, taken, attempt);
  attempt.taken = runs.flatMap((run) =>
    run.map(({ id, lease: earlier }, place) => ({
      id,
      key: run[0].k,
      lease,
      isCrashRedelivery: earlier !== null,
      isInRun: run.length > 1,
      followsInRun: place > 0,
    })),
  );

  async function update(rows: { id: Value }[], changes: Statement): Promise<void> {
    if (rows.length > 0)
      await session.query(
        sql`UPDATE ${table.name} SET ${changes} WHERE ${table.hasId(rows.map(({ id }) => id))}`,
      );
  }
  await update(blocked, sql`drover_state = 'blocked'`);
  // The new lease shuts the old holder out, and tells the next that one has died.
  await update(returned, sql`drover_state = 'waiting', drover_lease = ${lease}, drover_reason = NULL`);
  await update(lapsed, sql`drover_reason = ${LAPSED}, drover_due_at = ${table.now(TAKEOVER_DELAY_MS)}`);
  await update(
    attempt.taken,
    sql`drover_state = 'running', drover_lease = ${lease}, drover_due_at = ${table.now(table.leaseMs)},
      drover_reason = NULL, drover_first_at = COALESCE(drover_first_at, ${table.now()})`,
  );
}

/** Ranges of the indexes, each with its order, from the first to be claimed to the last. */
async function* rangesOf(table: Table, session: Session, attempt: Attempt): AsyncGenerator<Statement> {
  const { turn, passedOver, waiting } = attempt;
  const usual = table
    .claimable(passedOver)
    .map((range, place) => (waiting.inRange[place] ? [sql`${range} ${table.oldestFirst}`] : []));
  const first = turn % usual.length;
  // In their turn, lapsed leases go before any priority, since their rows may have one too.
  if (first === usual.length - 1) yield* usual.splice(first).flat();
  for await (const level of waiting.isUrgent ? urgentRanges(table, session, passedOver) : []) {
    attempt.hasMetPriority = true;
    yield* turn % 2 === 0 ? level : level.toReversed();
  }
  yield* [...usual.splice(first), ...usual].flat();
}

async function lockCandidates(table: Table, session: Session, attempt: Attempt): Promise<Candidate[]> {
  const { window } = attempt;
  // A row that has a priority is in two ranges.
  const candidates = new Map<string, Candidate>();
  for await (const range of rangesOf(table, session, attempt)) {
    const found = await session.query<keyof Candidate>(
      sql`SELECT ${table.exactId} AS id, ${table.exactKey} AS k, drover_state AS state, drover_lease AS lease,
        drover_reason AS reason FROM ${range} ${table.db.dialect.limit(window - candidates.size)} ${table.db.dialect.skipLocked}`,
    );
    for (const row of found) candidates.set(identityOf(row.id), row);
    if (candidates.size >= window) break;
  }
  const keys = new Set<string>();
  return [...candidates.values()].filter(
    ({ k }) =>
      k === null || keys.has(identityOf(k)) || (keys.size < table.keysAtOnce && keys.add(identityOf(k))),
  );
}

/** After the commit, so that large bodies keep no lock waiting. */
async function readTaken(table: Table, { candidates, taken, lease }: Attempt): Promise<Claimed[]> {
  const queues = await keyQueuesOf(
    table,
    table.db,
    candidates.map(({ k }) => k),
    lease,
  );
  // One locked row must not fail the claim. The monitor's sweep unblocks what is left.
  await unblockHeads(table, queues).catch(() => {});
  const isContested = ({ key }: Claim): boolean =>
    key !== null && queues.get(identityOf(key))?.contested === true;
  await releaseUnseen(table, taken.filter(isContested));

  const kept = taken.filter((one) => !isContested(one));
  if (kept.length === 0) return [];
  const rows = await table.db.query<keyof MessageRow>(
    sql`SELECT ${messageColumns(table)} FROM ${table.name} WHERE ${held(table, kept)}`,
  );
  const byId = new Map(rows.map((row) => [identityOf(row.exactId), row]));
  // Someone may have deleted the first of a run, and the next must not seem to follow another key's row.
  let hasFirst = false;
  return kept.flatMap((one) => {
    const row = byId.get(identityOf(one.id));
    one.followsInRun &&= hasFirst;
    hasFirst = one.followsInRun || row !== undefined;
    return row ? [{ claim: one, row }] : [];
  });
}

/** Charges no crash, and forgets none that a row came with. */
async function releaseUnseen(table: Table, taken: Taken[]): Promise<void> {
  for (const [asCrashed, some] of Map.groupBy(taken, ({ isCrashRedelivery }) => isCrashRedelivery))
    await release(table, some, asCrashed);
}
