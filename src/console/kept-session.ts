import { succeedsWithin } from '../common/time.ts';
import type { AdminSession } from '../tools/admin/session.ts';
import type { Group } from '../tools/group.ts';

const ANSWER_MS = 10_000;

/** A group's admin session, kept between uses since in a cluster it is a pod. It serves one use at a time. */
export class KeptSession {
  private readonly idleMs: number;
  private session: AdminSession | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  private closing: Promise<unknown> = Promise.resolve();

  constructor(idleMs: number) {
    this.idleMs = idleMs;
  }

  /** However the work ends, its scan has let go of the letters by the time that this does. */
  async use(group: Group, stop: AbortSignal, work: (session: AdminSession) => Promise<void>): Promise<void> {
    clearTimeout(this.idleTimer);
    // Its pod may have gone meanwhile.
    if (this.session && !(await succeedsWithin(this.session.endScan(), ANSWER_MS))) await this.close();
    const session = (this.session ??= await group.openAdminSession(stop, true));
    try {
      await work(session).catch((error: unknown) => {
        if (error !== stop.reason) throw error;
      });
      await session.endScan();
    } catch (error) {
      // The next use then reads the Secret again, in case that was the cause.
      await this.close();
      throw error;
    }
    this.idleTimer = setTimeout(() => void this.close(), this.idleMs).unref();
  }

  async close(): Promise<void> {
    clearTimeout(this.idleTimer);
    this.closing = Promise.allSettled([this.closing, this.session?.close()]);
    this.session = undefined;
    await this.closing;
  }
}
