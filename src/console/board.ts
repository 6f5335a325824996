import { succeedsWithin } from '../common/time.ts';
import type { FollowedGroups } from '../tools/group.ts';
import type { GroupRow } from './api.ts';
import { byUrgency, rowOf, unreadRow } from './rows.ts';
import { TrackedGroup } from './tracked-group.ts';

/** As often as an operator and `drover run` write. */
const INTERVAL_MS = { cluster: 2000, files: 1000 };
/** A broker that does not answer must not hold up the list. */
const FIRST_READING_MS = 1000;

/** Reads every group at a steady pace, however many pages are open. */
export class Board {
  private readonly followed: FollowedGroups;
  private readonly stop: AbortSignal;
  private readonly intervalMs: number;
  private readonly tracked = new Map<string, TrackedGroup>();
  private readonly timer: NodeJS.Timeout;

  constructor(followed: FollowedGroups, stop: AbortSignal) {
    this.followed = followed;
    this.stop = stop;
    this.intervalMs = followed.isInCluster ? INTERVAL_MS.cluster : INTERVAL_MS.files;
    this.timer = setInterval(() => this.readAll(), this.intervalMs);
    this.readAll();
  }

  find(key: string): TrackedGroup | undefined {
    const group = this.followed.groups.get(key);
    if (!group) return undefined;
    const tracked = this.tracked.get(key) ?? new TrackedGroup(group, this.intervalMs, this.stop);
    this.tracked.set(key, tracked);
    tracked.follow(group);
    return tracked;
  }

  async rows(): Promise<GroupRow[]> {
    const all = this.all();
    const unread = all.filter(({ report, stale }) => !report && !stale);
    await succeedsWithin(Promise.all(unread.map((tracked) => tracked.read())), FIRST_READING_MS);
    return all
      .map(({ group, report, stale }) => (report ? rowOf(report) : unreadRow(group, stale?.problem)))
      .toSorted(byUrgency);
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    await Promise.all([...this.tracked.values()].map((tracked) => tracked.close()));
  }

  private all(): TrackedGroup[] {
    return [...this.followed.groups.keys()].flatMap((key) => this.find(key) ?? []);
  }

  private readAll(): void {
    for (const [key, tracked] of this.tracked) {
      if (this.followed.groups.has(key)) continue;
      this.tracked.delete(key);
      void tracked.close();
    }
    for (const tracked of this.all()) void tracked.read();
  }
}
