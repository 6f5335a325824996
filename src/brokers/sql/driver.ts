import type { TableSource } from '../../api/source.ts';
import { batched } from '../../common/batched.ts';
import type { Logger } from '../../common/log.ts';
import type { Problem } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import type { AttemptCounts, DeadLetterInfo, SendRequest } from '../contract.ts';
import type { Feed, Fetched, FetchRequest, Lease, Postpone, PullDriver } from '../kit/pull-driver.ts';
import { MAX_ROWS, type Claimer } from './claimer.ts';
import {
  finish,
  finishAll,
  markDead,
  release,
  renew,
  requeue,
  requeueAll,
  type Claim,
  type Requeue,
} from './claims.ts';
import type { Database } from './database.ts';
import { readRow } from './rows.ts';
import { Sender } from './sender.ts';
import { TableFinder, type Table } from './table.ts';

/** Of the leases that one statement renews or gives back. SQLite takes 32,766 values. */
const MAX_LEASES = 4096;

/** Claims rows, and settles them. */
export class SqlDriver implements PullDriver<Claim>, Feed<Claim> {
  readonly logFields: object;
  /** A check costs no request until something has failed, and then it names the cause. */
  readonly options = { recheckMs: 400, maxExtend: MAX_LEASES };
  private readonly log: Logger;
  private readonly finder: TableFinder;
  /** A client of its own, so that a renewal never waits behind settlements that are held up. */
  private readonly leaseFinder: TableFinder;
  /** Gives the claims that are left to be finished singly, where each meets only its own fault. */
  private readonly finishTogether = batched(MAX_ROWS, async (claims: Claim[]) => {
    const all = (table: Table): Promise<Claim[]> => this.finishAll(table, claims);
    return new Set(claims.length === 1 ? claims : await this.finder.use(all).catch(() => claims));
  });
  private readonly requeueTogether = batched(MAX_ROWS, async (requeues: Requeue[]) => {
    if (requeues.length === 1) return new Set(requeues);
    const claims = requeues.map(({ claim }) => claim);
    return new Set(
      await this.leaveUnfinished(claims, (table) => requeueAll(table, requeues)).catch(() => requeues),
    );
  });
  private readonly claimer: Claimer;
  private readonly sender: Sender;
  private leftFilter: Problem | undefined;

  constructor(connect: () => Database, source: TableSource, log: Logger, claimer: Claimer) {
    this.logFields = { table: source.table };
    this.log = log;
    this.finder = new TableFinder(connect(), source);
    this.leaseFinder = new TableFinder(connect(), source, { checksRights: false });
    this.claimer = claimer;
    this.sender = new Sender(this.finder.db, source);
  }

  get warning(): Problem | undefined {
    return this.leftFilter;
  }

  get maxFetch(): number {
    return this.claimer.maxCount;
  }

  connect(): Promise<Feed<Claim>> {
    return this.finder.use(async () => {
      void this.claimer.giveBack(this.finder);
      return this;
    });
  }

  fetch({ max }: FetchRequest, onMessage: (row: Fetched<Claim>) => void): Promise<boolean> {
    return this.finder.use(async (table) => {
      const leasedAt = performance.now();
      const { leaseMs } = table;
      const claimed = await this.claimer.claim(table, max);
      for (const { claim: receipt, row } of claimed) {
        const { message, counts } = readRow(row);
        const { isCrashRedelivery, followsInRun } = receipt;
        onMessage({ message, counts, isCrashRedelivery, followsInRun, receipt, leasedAt, leaseMs });
      }
      return this.claimer.mayHaveMore;
    });
  }

  async extend(leases: Lease<Claim>[], postpone: Postpone<Claim>): Promise<Lease<Claim>[]> {
    const claims = leases.map(({ receipt }) => receipt);
    const left = await this.leaseFinder.use((table) => renew(table, claims));
    for (const lease of leases) {
      const keptMs = left.get(lease.receipt);
      if (typeof keptMs === 'number') postpone(lease, keptMs);
    }
    return leases.filter(({ receipt }) => left.get(receipt) === 'lost');
  }

  async ack({ receipt }: Lease<Claim>): Promise<void> {
    const left = await this.finishTogether(receipt);
    if (left.has(receipt)) await this.finder.use((table) => finish(table, receipt));
  }

  async retry(
    { receipt }: Lease<Claim>,
    counts: AttemptCounts,
    delayMs: number,
    error?: string,
  ): Promise<void> {
    const one = { claim: receipt, counts, delayMs, error };
    const left = await this.requeueTogether(one);
    if (left.has(one)) await this.leaveUnfinished([receipt], (table) => requeue(table, one));
  }

  deadLetter({ receipt }: Lease<Claim>, info: DeadLetterInfo): Promise<void> {
    return this.leaveUnfinished([receipt], (table) => markDead(table, receipt, info));
  }

  async release(claims: Claim[]): Promise<void> {
    for (let start = 0; start < claims.length; start += MAX_LEASES)
      await this.leaseFinder.use((table) => release(table, claims.slice(start, start + MAX_LEASES), true));
  }

  send(message: SendRequest): Promise<void> {
    return this.sender.send(message.destination, [message]);
  }

  async close(): Promise<void> {
    await this.claimer.giveBack(this.finder);
    await Promise.all([this.finder.db.close(), this.leaseFinder.db.close()]);
  }

  onLost(leases: Lease<Claim>[]): void {
    this.log.warn({ rows: leases.length }, 'A lease has lapsed, or its row is gone');
  }

  protected finishAll(table: Table, claims: Claim[]): Promise<Claim[]> {
    return finishAll(table, claims);
  }

  /** A handler that has changed a filtered column, as in `status = 'processing'`, has hidden the row from its group. */
  private leaveUnfinished<T>(claims: Claim[], write: (table: Table) => Promise<T>): Promise<T> {
    return this.finder.use(async (table) => {
      const result = await write(table);
      const id = await table.findLeftFilter(claims.map((claim) => claim.id));
      if (id === undefined) return result;
      const messageId = await table.idText(id);
      const message =
        `The row with id ${oneLine(messageId, 100)} is not finished, and no longer matches the source's filter, so this group cannot see it. ` +
        'Set its columns back, and take any column that the handler changes out of filter.';
      this.leftFilter = { reason: 'RowLeftFilter', message };
      this.log.warn({ messageId, reason: this.leftFilter.reason }, message);
      return result;
    });
  }
}
