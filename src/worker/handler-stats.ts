import type { WorkerReport } from '../api/worker-report.ts';
import type { Outcome } from './handlers/runner.ts';

const MAX_REMEMBERED = 10_000;

/** What this worker has seen of its handler. */
export class HandlerStats {
  handled = 0;
  failed = 0;
  lastError: WorkerReport['lastError'];
  /** For each message that has crashed the handler, how many had been handled when it first did. */
  private readonly firstCrash = new Map<string, number>();

  add(id: string, outcome: Outcome): void {
    if (outcome.kind === 'done') this.handled++;
    else if (outcome.kind !== 'unstarted') this.failed++;
    if ('error' in outcome) this.lastError = { message: outcome.error, time: new Date().toISOString() };
    if (outcome.kind !== 'crashed' || this.firstCrash.has(id)) return;
    if (this.firstCrash.size >= MAX_REMEMBERED) this.firstCrash.clear();
    this.firstCrash.set(id, this.handled);
  }

  hasSucceededSinceCrashOf(id: string): boolean {
    return this.firstCrash.size > 0 && this.handled > (this.firstCrash.get(id) ?? Infinity);
  }
}
