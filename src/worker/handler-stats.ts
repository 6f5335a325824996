import type { WorkerReport } from '../api/worker-report.ts';
import type { Outcome } from './handlers/runner.ts';

const MAX_REMEMBERED = 10_000;
const ONE_CRASH_MS = 100;
const RECENT_ERRORS = { count: 50, withinMs: 15_000 };

/** What this worker has seen of its handler. */
export class HandlerStats {
  handled = 0;
  failed = 0;
  /** Nothing reads `all`, but earlier operators refuse a report that has `first` without it. */
  readonly failures = { all: 0, first: 0 };
  lastError: WorkerReport['lastError'];
  /** For each message that has crashed the handler, how many had been handled when it first did. */
  private readonly firstCrash = new Map<string, number>();
  private lastCause: { call: unknown; error: string } | undefined;
  private crashedAt = -Infinity;
  private readonly recentErrors: { error: string; at: number }[] = [];

  /** Errors that differ only in their numbers, such as an id, count as one. A tie goes to the latest. */
  get commonError(): string | undefined {
    const since = (this.recentErrors.at(-1)?.at ?? 0) - RECENT_ERRORS.withinMs;
    const errors = this.recentErrors.flatMap(({ error, at }) => (at >= since ? [error] : []));
    const kinds = Map.groupBy(errors.toReversed(), (error) =>
      error.replace(/(?<!HTTP )\b[\da-f-]*\d[\da-f-]*/gi, '0'),
    );
    return [...kinds.values()].toSorted((a, b) => b.length - a.length)[0]?.[0];
  }

  get haveSeveralCrashed(): boolean {
    return this.firstCrash.size > 1;
  }

  add(id: string, outcome: Outcome): void {
    if (outcome.kind === 'done') this.handled++;
    else if (outcome.kind !== 'unstarted') this.failed++;
    if ('error' in outcome) {
      this.lastError = { message: outcome.error, time: new Date().toISOString() };
      if (this.recentErrors.push({ error: outcome.error, at: Date.now() }) > RECENT_ERRORS.count)
        this.recentErrors.shift();
    }
    if (outcome.kind !== 'crashed' || this.firstCrash.has(id)) return;
    if (this.firstCrash.size >= MAX_REMEMBERED) this.firstCrash.clear();
    this.firstCrash.set(id, this.handled);
  }

  /** Gives whether it has counted as a first failure. `call` is the same for the messages of one batch. */
  countFailure({ kind, error }: Outcome & { error: string }, call: unknown, isRetry: boolean): boolean {
    const now = performance.now();
    const isSameCause =
      kind === 'crashed'
        ? now - this.crashedAt < ONE_CRASH_MS
        : call !== undefined && call === this.lastCause?.call && error === this.lastCause.error;
    if (kind === 'crashed') this.crashedAt = now;
    this.lastCause = { call, error };
    if (isSameCause) return false;
    this.failures.all++;
    if (!isRetry) this.failures.first++;
    return !isRetry;
  }

  hasSucceededSinceCrashOf(id: string): boolean {
    return this.firstCrash.size > 0 && this.handled > (this.firstCrash.get(id) ?? Infinity);
  }
}
