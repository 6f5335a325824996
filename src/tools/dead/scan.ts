import { count } from '../../common/text.ts';
import type { AdminSession, DeadLetterJson, DeadLetterQuery } from '../admin/session.ts';
import { printNote } from '../print.ts';

/** One scan of a group's dead letters. A stop ends it between two pages, where no letter is in doubt. */
export class DeadLetterScan {
  chosen = 0;
  /** How many it has come across, chosen or not. */
  seen = 0;
  ofOthers = 0;
  readonly query: DeadLetterQuery;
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
      this.seen += page.seen ?? 0;
      this.ofOthers += page.ofOthers;
      for (const { id } of page.letters) this.unseenIds.delete(id);
      yield* page.letters;
    }
  }

  /** The ids that it was given and has not found, unless it has stopped at its limit. */
  get missingIds(): string[] {
    return this.chosen === this.query.limit ? [] : [...this.unseenIds];
  }

  /** Counts letters that were found for an id in another way. */
  found(id: string, letters: number): void {
    this.unseenIds.delete(id);
    this.chosen += letters;
  }

  /** Says what was passed over, and fails for an id that was not found. */
  finish(): void {
    if (this.ofOthers > 0)
      printNote(`Passed over ${count(this.ofOthers, 'dead letter')} of others. --any-group takes those too.`);
    if (this.missingIds.length > 0)
      throw new Error(`No dead letter has the id ${this.missingIds.join(', ')}, or a filter leaves it out.`);
  }
}
