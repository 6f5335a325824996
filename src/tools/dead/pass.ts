import { count } from '../../common/text.ts';
import type { Desk, Letter, Round } from '../desk/desk.ts';
import { tell } from '../print.ts';

/** One pass through a group's dead letters. A stop ends it between two pages, where no letter is in doubt. */
export class Pass {
  chosen = 0;
  private ofOthers = 0;
  private readonly round: Round;
  private readonly unseenIds: Set<string>;

  constructor(round: Round) {
    this.round = round;
    this.unseenIds = new Set(round.filter.ids);
  }

  async *letters(desk: Desk, stop: AbortSignal): AsyncGenerator<Letter> {
    await desk.begin(this.round);
    for (;;) {
      stop.throwIfAborted();
      const page = await desk.next();
      if (!page) return;
      this.chosen += page.letters.length;
      this.ofOthers += page.ofOthers;
      for (const { id } of page.letters) this.unseenIds.delete(id);
      yield* page.letters;
    }
  }

  /** Says what was passed over, and fails for an id that was not found. */
  conclude(): void {
    if (this.ofOthers > 0)
      tell(`Passed over ${count(this.ofOthers, 'dead letter')} of others. --any-group takes those too.`);
    if (this.unseenIds.size > 0 && this.chosen !== this.round.limit)
      throw new Error(
        `No dead letter has the id ${[...this.unseenIds].join(', ')}, or a filter leaves it out.`,
      );
  }
}
