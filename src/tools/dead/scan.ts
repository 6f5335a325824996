import { count } from '../../common/text.ts';
import type { AdminSession, DeadLetterJson, DeadLetterQuery } from '../admin/session.ts';
import { printNote } from '../print.ts';

/** One scan of a group's dead letters. A stop ends it between two pages, where no letter is in doubt. */
export class DeadLetterScan {
  chosen = 0;
  private ofOthers = 0;
  private readonly query: DeadLetterQuery;
  private readonly unseenIds: Set<string>;

  constructor(query: DeadLetterQuery) {
    this.query = query;
    this.unseenIds = new Set(query.filter.ids);
  }

  async *letters(session: AdminSession, stop: AbortSignal): AsyncGenerator<DeadLetterJson> {
    await session.startScan(this.query);
    for (;;) {
      stop.throwIfAborted();
      const page = await session.nextPage();
      if (!page) return;
      this.chosen += page.letters.length;
      this.ofOthers += page.ofOthers;
      for (const { id } of page.letters) this.unseenIds.delete(id);
      yield* page.letters;
    }
  }

  /** Says what was passed over, and fails for an id that was not found. */
  finish(): void {
    if (this.ofOthers > 0)
      printNote(`Passed over ${count(this.ofOthers, 'dead letter')} of others. --any-group takes those too.`);
    if (this.unseenIds.size > 0 && this.chosen !== this.query.limit)
      throw new Error(
        `No dead letter has the id ${[...this.unseenIds].join(', ')}, or a filter leaves it out.`,
      );
  }
}
