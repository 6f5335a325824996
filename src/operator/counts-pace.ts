/** A busy group's counts change at every reading, and each write is a write to etcd. */
const INTERVAL_MS = { shortest: 2000, forEachGroup: 50, longest: 10_000 };
const PERIOD_MS = 2 * INTERVAL_MS.longest;

/** Spaces the writes of each group's counts, the wider the more groups are busy. */
export class CountsPace {
  private readonly busy = new Set<string>();
  private busyBefore = 0;
  private since = -Infinity;

  /** For a group whose counts have changed. */
  intervalMs(group: string, now: number): number {
    if (now - this.since > PERIOD_MS) {
      this.busyBefore = now - this.since > 2 * PERIOD_MS ? 0 : this.busy.size;
      this.busy.clear();
      this.since = now;
    }
    const groups = Math.max(this.busyBefore, this.busy.add(group).size);
    return Math.min(INTERVAL_MS.longest, Math.max(INTERVAL_MS.shortest, groups * INTERVAL_MS.forEachGroup));
  }
}
