import { formatDuration } from '../api/duration.ts';
import { ChurnMap } from '../common/churn.ts';
import { oneLine } from '../common/text.ts';
import { failureOf, type Outcome, type Runner } from './handlers/runner.ts';
import { Stop } from './handlers/stop.ts';
import type { Job } from './job.ts';
import type { Settings } from './settings.ts';

interface RunningAttempt {
  stop: Stop;
  timeoutMs: number;
  dueAt: number;
}

/** The attempts that run now. One timer keeps them all to their time. */
export class Attempts {
  private readonly runner: Runner;
  private readonly running = new ChurnMap<Job, RunningAttempt>();
  private nextCheck: { at: number; timer?: NodeJS.Timeout } = { at: Infinity };

  constructor(runner: Runner) {
    this.runner = runner;
  }

  get size(): number {
    return this.running.size;
  }

  has(job: Job): boolean {
    return this.running.has(job);
  }

  /** How far each is past its timeout. */
  overdueTimes(): number[] {
    const now = performance.now();
    return [...this.running.values()].map(({ dueAt }) => Math.floor(now - dueAt));
  }

  /** The outcome's error is fit to store and show. */
  async run(job: Job, { config, timeoutMs }: Settings, now: number): Promise<Outcome> {
    const stop = new Stop();
    this.running.set(job, { stop, timeoutMs, dueAt: now + timeoutMs });
    this.checkBy(now + timeoutMs);
    let outcome: Outcome;
    try {
      outcome = await this.runner.run({
        message: job.delivery.message,
        number: job.attemptNumber,
        config,
        stop,
      });
    } catch (error) {
      outcome = failureOf(error);
    }
    this.running.delete(job);

    // A handler that returns once it is told to stop may have left its work half done.
    if (stop.reason && outcome.kind !== 'crashed') return { kind: 'failed', error: stop.reason.message };
    return 'error' in outcome ? { ...outcome, error: oneLine(outcome.error) } : outcome;
  }

  noteLost(job: Job): void {
    this.running.get(job)?.stop.request(new DOMException('The broker took the message back', 'AbortError'));
  }

  private checkBy(at: number): void {
    if (at >= this.nextCheck.at) return;
    clearTimeout(this.nextCheck.timer);
    const timer = setTimeout(() => this.stopOverdue(), Math.max(1, Math.ceil(at - performance.now())));
    this.nextCheck = { at, timer: timer.unref() };
  }

  private stopOverdue(): void {
    const now = performance.now();
    this.nextCheck = { at: Infinity };
    for (const { stop, timeoutMs, dueAt } of this.running.values()) {
      if (dueAt > now) this.checkBy(dueAt);
      else if (!stop.reason)
        stop.request(new DOMException(`Timed out after ${formatDuration(timeoutMs)}`, 'TimeoutError'));
    }
  }
}
