import type { WindowEntry } from './window.ts';

const MIN_PAUSE_MS = 2000;

/**
 * A revoked partition can be released only when nothing of it runs, but one slow record should not stop all its
 * other keys meanwhile. So they go on until what was running has finished. Then nothing starts, for up to twice
 * as long as that took. If that is not enough, another slow record has begun, and it all starts over. Pure.
 */
export class Revocation {
  /** While nothing starts: when that is given up. */
  retryAt = Infinity;
  private readonly held: () => Iterable<WindowEntry>;
  private awaited: Set<WindowEntry>;
  private startedAt: number;

  constructor(held: Revocation['held'], now: number) {
    this.held = held;
    this.awaited = new Set(held());
    this.startedAt = now;
  }

  get allowsStarts(): boolean {
    return this.awaited.size > 0;
  }

  onReleased(entry: WindowEntry): void {
    this.awaited.delete(entry);
  }

  advance(now: number): void {
    if (now >= this.retryAt)
      [this.awaited, this.startedAt, this.retryAt] = [new Set(this.held()), now, Infinity];
    if (!this.allowsStarts && this.retryAt === Infinity)
      this.retryAt = now + Math.max(MIN_PAUSE_MS, 2 * (now - this.startedAt));
  }
}
