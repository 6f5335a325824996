import { digest } from '../common/objects.ts';
import type { AdminSession } from '../tools/admin/session.ts';
import type { Group } from '../tools/group.ts';

interface Kept {
  session?: AdminSession | undefined;
  /** Of the spec that it was opened with. */
  specDigest?: string;
  /** Its last piece of work. It never fails. */
  queue: Promise<unknown>;
  timer?: NodeJS.Timeout;
}

/** An admin session for each group, which does one thing at a time and is closed once it has been unused for a while. */
export class KeptSessions {
  private readonly keptMs: number;
  private readonly stop: AbortSignal;
  private readonly kept = new Map<Group, Kept>();

  constructor(keptMs: number, stop: AbortSignal) {
    this.keptMs = keptMs;
    this.stop = stop;
  }

  use<T>(group: Group, work: (session: AdminSession) => Promise<T>): Promise<T> {
    const kept = this.kept.get(group) ?? { queue: Promise.resolve() };
    this.kept.set(group, kept);
    const result = kept.queue.then(() => this.run(group, kept, work));
    // After a failure the session may be dead, so the next use opens another.
    kept.queue = result.catch(() => end(kept));
    return result;
  }

  /** Work that is under way is cut off, since a broker can leave it unanswered for minutes. */
  async close(): Promise<void> {
    await Promise.all([...this.kept.values()].map((kept) => (kept.session ? end(kept) : kept.queue)));
  }

  private async run<T>(group: Group, kept: Kept, work: (session: AdminSession) => Promise<T>): Promise<T> {
    clearTimeout(kept.timer);
    try {
      if (kept.specDigest !== digest(group.spec)) await end(kept);
      kept.specDigest = digest(group.spec);
      this.stop.throwIfAborted();
      kept.session ??= await group.openAdminSession(this.stop);
      this.stop.throwIfAborted();
      return await work(kept.session);
    } finally {
      kept.timer = setTimeout(() => this.expire(group, kept), this.keptMs).unref();
    }
  }

  private expire(group: Group, kept: Kept): void {
    const queue: Promise<unknown> = kept.queue
      .then(() => end(kept))
      .then(() => kept.queue === queue && this.kept.delete(group));
    kept.queue = queue;
  }
}

async function end(kept: Kept): Promise<void> {
  const { session } = kept;
  kept.session = undefined;
  await session?.close().catch(() => {});
}
