import type { TableSource } from '../../api/source.ts';
import { batched } from '../../common/batched.ts';
import type { Logger } from '../../common/log.ts';
import type { AttemptCounts, DeadLetterInfo, SendRequest } from '../contract.ts';
import type { Feed, Fetched, FetchRequest, Lease, PullDriver } from '../kit/pull-driver.ts';
import { claim, finish, finishAll, markDead, release, renew, requeue, type Claim } from './claims.ts';
import type { Database } from './database.ts';
import { insertRows, readRow } from './rows.ts';
import { TableFinder, type Table } from './table.ts';

/** The most rows that one claim takes or looks at. */
const MAX_ROWS = 512;

/** Claims rows, and settles them. */
export class SqlDriver implements PullDriver<Claim>, Feed<Claim> {
  readonly maxFetch = MAX_ROWS;
  readonly logFields: object;
  /** A check costs no request until something has failed, and then it names the cause. */
  readonly options = { recheckMs: 400 };
  private readonly source: TableSource;
  private readonly log: Logger;
  private readonly finder: TableFinder;
  /** On connections of its own, so that a renewal never waits behind settlements that are held up. */
  private readonly leaseFinder: TableFinder;
  /** Gives the claims that are left to be finished singly, where each meets only its own fault. */
  private readonly finishTogether = batched(MAX_ROWS, async (claims: Claim[]) => {
    const all = (table: Table): Promise<Claim[]> => finishAll(table, claims);
    return new Set(claims.length === 1 ? claims : await this.finder.use(all).catch(() => claims));
  });
  private turn = 0;
  private lastClaim: 'empty' | 'some' | 'blocked' = 'empty';

  constructor(connect: () => Database, source: TableSource, log: Logger) {
    this.logFields = { table: source.table };
    this.source = source;
    this.log = log;
    this.finder = new TableFinder(connect(), source);
    this.leaseFinder = new TableFinder(connect(), source);
  }

  connect(): Promise<Feed<Claim>> {
    return this.finder.use(async () => this);
  }

  fetch({ max }: FetchRequest, onMessage: (row: Fetched<Claim>) => void): Promise<boolean> {
    return this.finder.use(async (table) => {
      // A plain read is cheaper than a transaction, and in SQLite it keeps no publisher waiting.
      if (this.lastClaim === 'empty' && (await table.count(table.claimable(), 1)) === 0) return false;
      const leasedAt = performance.now();
      const window = this.lastClaim === 'blocked' ? MAX_ROWS : max;
      const { claimed, blocked } = await claim(table, { count: max, window, turn: this.turn++ });
      this.lastClaim =
        blocked > 0 && claimed.length < max ? 'blocked' : claimed.length > 0 ? 'some' : 'empty';
      for (const { row, isCrashRedelivery, ...receipt } of claimed)
        onMessage({ ...readRow(row), isCrashRedelivery, receipt, leasedAt, leaseMs: table.leaseMs });
      return this.lastClaim !== 'empty';
    });
  }

  async extend(leases: Lease<Claim>[]): Promise<Lease<Claim>[]> {
    const claims = leases.map(({ receipt }) => receipt);
    const kept = new Set(await this.leaseFinder.use((table) => renew(table, claims)));
    return leases.filter(({ receipt }) => !kept.has(receipt));
  }

  async ack({ receipt }: Lease<Claim>): Promise<void> {
    const left = await this.finishTogether(receipt);
    if (left.has(receipt)) await this.finder.use((table) => finish(table, receipt));
  }

  retry({ receipt }: Lease<Claim>, counts: AttemptCounts, delayMs: number): Promise<void> {
    return this.finder.use((table) => requeue(table, receipt, counts, delayMs));
  }

  deadLetter({ receipt }: Lease<Claim>, info: DeadLetterInfo): Promise<void> {
    return this.finder.use((table) => markDead(table, receipt, info));
  }

  release(claims: Claim[]): Promise<void> {
    return this.leaseFinder.use((table) => release(table, claims, true));
  }

  send(message: SendRequest): Promise<void> {
    return insertRows(this.finder.db, this.source, message.destination, [message]);
  }

  async close(): Promise<void> {
    await Promise.all([this.finder.db.close(), this.leaseFinder.db.close()]);
  }

  onLost(leases: Lease<Claim>[]): void {
    this.log.warn({ rows: leases.length }, 'A lease has lapsed, or its row is gone');
  }
}
