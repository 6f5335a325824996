import { succeedsWithin } from '../common/time.ts';
import type { EncodedMessage } from '../tools/admin/session.ts';
import type { Group } from '../tools/group.ts';
import { KeptSession } from './kept-session.ts';

/** Someone who has sent one message often sends another, and a pod takes seconds to start. */
const SESSION_KEPT_MS = 60_000;
/** Enough to remove a pod that was starting. A broker can leave a send unanswered for minutes. */
const CLOSING_MS = 15_000;

/** Sends each group's messages in turn, through a session that is kept for a while. */
export class Sender {
  private readonly stop: AbortSignal;
  /** `last` is its latest send, and never fails. */
  private readonly lines = new Map<string, { session: KeptSession; last: Promise<unknown> }>();

  constructor(stop: AbortSignal) {
    this.stop = stop;
  }

  send(group: Group, message: EncodedMessage): Promise<void> {
    const { session = new KeptSession(SESSION_KEPT_MS), last = Promise.resolve() } =
      this.lines.get(group.sourceId) ?? {};
    const sent = last.then(async () => {
      this.stop.throwIfAborted();
      await session.use(group, this.stop, (admin) => admin.send([message]));
    });
    this.lines.set(group.sourceId, { session, last: sent.catch(() => {}) });
    return sent;
  }

  async close(): Promise<void> {
    const closing = [...this.lines.values()].map(async ({ session, last }) => {
      await succeedsWithin(last, CLOSING_MS);
      await session.close();
    });
    await Promise.all(closing);
  }
}
