import type { ChurnSet } from '../../../common/churn.ts';
import type { Entry } from './window.ts';

const LEAST_PATIENCE_MS = 2000;

/**
 * A partition can be handed over only when nothing of it runs, but one slow record should not stop all its
 * other keys meanwhile. So they go on until what was running has finished. Then nothing starts, for up to twice
 * as long as that took. If that is not enough, another slow record has begun, and it all starts over. Pure.
 */
export class Handover {
  /** While nothing starts: when that is given up. */
  retryAt = Infinity;
  private readonly held: ChurnSet<Entry>;
  private awaited: Set<Entry>;
  private startedAt: number;

  constructor(held: ChurnSet<Entry>, now: number) {
    this.held = held;
    this.awaited = new Set(held.values());
    this.startedAt = now;
  }

  get allowsStarts(): boolean {
    return this.awaited.size > 0;
  }

  noteReleased(entry: Entry): void {
    this.awaited.delete(entry);
  }

  advance(now: number): void {
    if (now >= this.retryAt)
      [this.awaited, this.startedAt, this.retryAt] = [new Set(this.held.values()), now, Infinity];
    if (!this.allowsStarts && this.retryAt === Infinity)
      this.retryAt = now + Math.max(LEAST_PATIENCE_MS, 2 * (now - this.startedAt));
  }
}
