/** An idle group is read this often, or as much less often as it takes to spread many over the longer time. */
const ROUND_MS = { shortest: 500, longest: 1200 };
const BEAT_MS = 30;
const FEWEST_IN_A_BEAT = 12;

/**
 * Gives groups with no workers their turns to read their sources. A timer for each would wake the process
 * a thousand times a second, so they go in small batches, the one that has waited longest first.
 */
export class IdleTurns {
  private readonly line: { since: number; go: () => void }[] = [];

  next(): Promise<void> {
    return new Promise((go) => {
      this.line.push({ since: performance.now(), go });
      if (this.line.length === 1) setTimeout(() => this.beat(), ROUND_MS.shortest);
    });
  }

  private beat(): void {
    const now = performance.now();
    const share = Math.max(FEWEST_IN_A_BEAT, Math.ceil((this.line.length * BEAT_MS) / ROUND_MS.longest));
    const due = this.line.slice(0, share).filter(({ since }) => now - since >= ROUND_MS.shortest - BEAT_MS);
    for (const { go } of this.line.splice(0, due.length)) go();
    const [first] = this.line;
    if (first) setTimeout(() => this.beat(), Math.max(BEAT_MS, first.since + ROUND_MS.shortest - now));
  }
}
