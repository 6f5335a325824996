import { clamp } from '../common/numbers.ts';

/** An idle group is read this often, or as much less often as it takes to spread many over the longer time. */
const ROUND_MS = { shortest: 500, longest: 1200 };
const TICK_MS = 100;
/** Groups read in one tick. The upper limit leaves time for reconciles, and makes a round of very many longer. */
const IN_A_TICK = { fewest: 40, most: 200 };
const CHECKS_ONLY_MS = { forEachGroup: 30, longest: 30_000 };
const DETAILS_MS_FOR_EACH_GROUP = 300;

/**
 * Gives groups with no workers their turns to read their sources. A timer for each would wake the process
 * a thousand times a second, so they go in small sets, the one that has waited longest first.
 */
export class IdlePollScheduler {
  /** Those that wait for a turn, and those that are being read, which on a slow broker are most. */
  private readonly groups = new Set<object>();
  private readonly queue: { since: number; resolve: () => void }[] = [];

  /** For how long after a whole reading it is enough to check that a source is still empty. With few groups, that is less than a round. */
  get checksOnlyMs(): number {
    return Math.min(CHECKS_ONLY_MS.longest, this.groups.size * CHECKS_ONLY_MS.forEachGroup);
  }

  /** The time between readings of an idle group's details, at which all groups together make three a second. */
  get detailsMs(): number {
    return this.groups.size * DETAILS_MS_FOR_EACH_GROUP;
  }

  /** For a group that has workers now, or has stopped. */
  remove(group: object): void {
    this.groups.delete(group);
  }

  nextTurn(group: object): Promise<void> {
    this.groups.add(group);
    return new Promise((resolve) => {
      this.queue.push({ since: performance.now(), resolve });
      if (this.queue.length === 1) setTimeout(() => this.tick(), ROUND_MS.shortest);
    });
  }

  private tick(): void {
    const now = performance.now();
    const even = Math.ceil((this.queue.length * TICK_MS) / ROUND_MS.longest);
    const share = clamp(even, IN_A_TICK.fewest, IN_A_TICK.most);
    const due = this.queue.slice(0, share).filter(({ since }) => now - since >= ROUND_MS.shortest - TICK_MS);
    for (const { resolve } of this.queue.splice(0, due.length)) resolve();
    const [first] = this.queue;
    if (first) setTimeout(() => this.tick(), Math.max(TICK_MS, first.since + ROUND_MS.shortest - now));
  }
}
