import { ChurnMap } from '../../common/churn.ts';
import type { TableSource } from '../../api/source.ts';
import type { Delivery } from '../contract.ts';
import { release, renew, type Claim } from './claims.ts';
import type { Database } from './database.ts';
import { TableFinder } from './table.ts';

const CHECK_MS = 250;
/** So that two renewals can fail before a lease lapses. */
const RENEWALS_IN_A_LEASE = 3;

interface Held extends Claim {
  delivery: Delivery;
  /** By this process's clock, from before the database was asked, and so never later than the real start. */
  leasedAt: number;
  leaseMs: number;
  settling: boolean;
}

/** The rows that a worker holds. It renews their leases, and gives up those that it cannot be sure of. */
export class Leases {
  private readonly db: Database;
  private readonly finder: TableFinder;
  private readonly onLost: (deliveries: Delivery[]) => void;
  private readonly held = new ChurnMap<Delivery, Held>();
  private readonly timer = setInterval(() => this.check(), CHECK_MS);
  private renewing = false;

  /** `db` is for this alone, so that a renewal never waits behind settlements that are held up. */
  constructor(db: Database, source: TableSource, onLost: (deliveries: Delivery[]) => void) {
    this.db = db;
    this.finder = new TableFinder(db, source, false);
    this.onLost = onLost;
  }

  get size(): number {
    return this.held.size;
  }

  hold(delivery: Delivery, { id, key, lease }: Claim, leasedAt: number, leaseMs: number): void {
    this.held.set(delivery, { id, key, lease, delivery, leasedAt, leaseMs, settling: false });
  }

  /** Does nothing for a row that is lost. If `write` fails, the row is still held. */
  async settle(delivery: Delivery, write: () => Promise<void>): Promise<void> {
    const held = this.held.get(delivery);
    if (!held) return;
    held.settling = true;
    try {
      await write();
      this.held.delete(delivery);
    } finally {
      held.settling = false;
    }
  }

  async releaseAll(): Promise<void> {
    clearInterval(this.timer);
    const claims = [...this.held.values()];
    this.held.clear();
    // If this fails, the leases lapse.
    if (claims.length > 0) await this.finder.use((table) => release(table, claims, true)).catch(() => {});
    await this.db.close();
  }

  private check(): void {
    const now = performance.now();
    this.lose([...this.held.values()].filter(({ leasedAt, leaseMs }) => now - leasedAt >= leaseMs));
    const all = [...this.held.values()];
    if (
      !this.renewing &&
      all.some(({ leasedAt, leaseMs }) => now - leasedAt >= leaseMs / RENEWALS_IN_A_LEASE)
    )
      void this.renew(all, now);
  }

  private async renew(claims: Held[], now: number): Promise<void> {
    this.renewing = true;
    try {
      const gone = await this.finder.use((table) => renew(table, claims));
      for (const held of claims) held.leasedAt = now;
      this.lose(gone.filter(({ settling }) => !settling));
    } catch {
      // The next check tries again, and the consumer's own requests report the cause.
    }
    this.renewing = false;
  }

  private lose(claims: Held[]): void {
    const lost = claims.map(({ delivery }) => delivery).filter((delivery) => this.held.delete(delivery));
    if (lost.length > 0) this.onLost(lost);
  }
}
