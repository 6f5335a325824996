import type { TableSource } from '../../api/source.ts';
import { batched } from '../../common/batched.ts';
import { Changes } from '../../common/changes.ts';
import type { Logger } from '../../common/log.ts';
import { problemOf, sameProblem, type Problem } from '../../common/problem.ts';
import { backoffMs, sleep } from '../../common/time.ts';
import type { Consumer, ConsumerListener, Delivery, SendRequest } from '../contract.ts';
import { markDead, claim, finish, finishAll, requeue, type Claimed } from './claims.ts';
import type { Database } from './database.ts';
import { Leases } from './leases.ts';
import { insertRows, readRow } from './rows.ts';
import { TableFinder, type Table } from './table.ts';

const FIRST_PAUSE_MS = 25;
const MAX_IDLE_PAUSE_MS = 400;
const MAX_FAILED_PAUSE_MS = 3000;
/** The most rows that one claim takes or looks at. */
const MAX_BATCH = 512;

/** Claims rows as slots come free, and polls while there are none. */
export class SqlConsumer implements Consumer {
  subscribed = false;
  problem: Problem | undefined;
  private readonly db: Database;
  private readonly source: TableSource;
  private readonly finder: TableFinder;
  private readonly leases: Leases;
  private readonly listener: ConsumerListener;
  private readonly log: Logger;
  private readonly changes = new Changes();
  private readonly polled: Promise<void>;
  /** Gives the claims that are left to be finished singly, where each meets only its own fault. */
  private readonly finishTogether = batched(MAX_BATCH, async (claims: Claimed[]) => {
    const all = (table: Table): Promise<Claimed[]> => finishAll(table, claims);
    return new Set(claims.length === 1 ? claims : await this.finder.use(all).catch(() => claims));
  });
  private polling: Promise<unknown> = Promise.resolve();
  private limit = 0;
  private turn = 0;
  private lastClaim: 'empty' | 'some' | 'blocked' = 'empty';
  private closing: Promise<void> | undefined;

  constructor(connect: () => Database, source: TableSource, listener: ConsumerListener, log: Logger) {
    this.db = connect();
    this.source = source;
    this.listener = listener;
    this.log = log;
    this.finder = new TableFinder(this.db, source, false);
    this.leases = new Leases(connect(), source, (deliveries) => {
      log.warn({ rows: deliveries.length }, 'A lease has lapsed, or its row is gone');
      listener.onLost(deliveries);
      this.changes.notify();
    });
    this.polled = this.keepPolling();
  }

  async setLimit(limit: number): Promise<void> {
    this.limit = limit;
    this.changes.notify();
    await this.polling;
  }

  async send(message: SendRequest): Promise<void> {
    await insertRows(this.db, this.source, message.destination, [message]);
    this.changes.notify();
  }

  close(): Promise<void> {
    this.limit = 0;
    this.changes.notify();
    return (this.closing ??= this.polled.then(() => this.leases.releaseAll()).then(() => this.db.close()));
  }

  private async keepPolling(): Promise<void> {
    for (let pauses = 0; !this.closing;) {
      const changed = this.changes.changed();
      if (await (this.polling = this.poll())) {
        pauses = 0;
        continue;
      }
      const woken = new AbortController();
      const longestMs = this.problem ? MAX_FAILED_PAUSE_MS : MAX_IDLE_PAUSE_MS;
      const slept = sleep(backoffMs(pauses + 1, FIRST_PAUSE_MS, longestMs), woken.signal).then(() => 1);
      // A pause that is cut short says nothing of how idle the table is.
      pauses += await Promise.race([changed.then(() => 0), slept]);
      woken.abort();
    }
  }

  /** Whether to poll again at once. */
  private async poll(): Promise<boolean> {
    try {
      const again = await this.finder.use((table) => this.fill(table));
      if (!this.subscribed) this.log.info({ table: this.source.table }, 'Subscribed');
      this.subscribed = true;
      this.problem = undefined;
      return again;
    } catch (error) {
      const problem = problemOf(error, 'BrokerUnreachable');
      if (!sameProblem(problem, this.problem)) this.log.warn({ reason: problem.reason }, problem.message);
      this.subscribed = false;
      this.problem = problem;
      return false;
    }
  }

  private async fill(table: Table): Promise<boolean> {
    const count = Math.min(this.limit - this.leases.size, MAX_BATCH);
    if (count <= 0) return false;
    // A plain read is cheaper than a transaction, and in SQLite it keeps no publisher waiting.
    if (this.lastClaim === 'empty' && (await table.count(table.claimable(), 1)) === 0) return false;
    const askedAt = performance.now();
    const { claimed, blocked } = await claim(table, {
      count,
      window: this.lastClaim === 'blocked' ? MAX_BATCH : count,
      turn: this.turn++,
    });
    this.lastClaim =
      blocked > 0 && claimed.length < count ? 'blocked' : claimed.length > 0 ? 'some' : 'empty';
    for (const one of claimed) {
      const delivery = this.deliveryOf(one);
      this.leases.hold(delivery, one, askedAt, table.leaseMs);
      this.listener.onDelivery(delivery);
    }
    return this.lastClaim !== 'empty';
  }

  private deliveryOf(one: Claimed): Delivery {
    const settle = async (write: () => Promise<void>): Promise<void> => {
      await this.leases.settle(delivery, write);
      this.changes.notify();
    };
    const { message, counts } = readRow(one.row);
    const delivery: Delivery = {
      message,
      counts,
      isCrashRedelivery: one.isCrashRedelivery,
      acknowledge: () => settle(() => this.finish(one)),
      requeue: (next, delayMs) =>
        settle(() => this.finder.use((table) => requeue(table, one, next, delayMs))),
      deadLetter: (info) => settle(() => this.finder.use((table) => markDead(table, one, info))),
    };
    return delivery;
  }

  private async finish(one: Claimed): Promise<void> {
    if ((await this.finishTogether(one)).has(one)) await this.finder.use((table) => finish(table, one));
  }
}
