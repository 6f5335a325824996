import { DeadlineTimer } from '../common/time.ts';
import type { Attempts } from './attempts.ts';
import { DONE, UNSTARTED, type Outcome } from './handlers/runner.ts';
import type { Intake } from './intake.ts';
import type { Job } from './job.ts';
import type { OutageGuard } from './outage-guard.ts';
import type { StageContext } from './stage-context.ts';

interface Waiter {
  job: Job;
  since: number;
  finish: (outcome: Outcome) => void;
}

/**
 * Gathers messages into batches, and gives each message an outcome of its own. A batch that fails as a whole is
 * halved until the cause is alone. No message of a run starts before those ahead of it, or counts as done after
 * one of them has failed.
 */
export class Batcher {
  private readonly intake: Intake;
  private readonly attempts: Attempts;
  private readonly outages: OutageGuard;
  private readonly context: StageContext;
  private readonly timer = new DeadlineTimer(() => this.dispatch());
  private waiting: Waiter[] = [];
  /** A batch keeps its slot while its halves run. */
  private active = 0;
  private isDispatchDue = false;

  constructor(intake: Intake, attempts: Attempts, outages: OutageGuard, context: StageContext) {
    this.intake = intake;
    this.attempts = attempts;
    this.outages = outages;
    this.context = context;
  }

  run(job: Job): Promise<Outcome> {
    return new Promise((finish) => {
      this.waiting.push({ job, since: performance.now(), finish });
      this.dispatchSoon();
    });
  }

  /** For any change that may let a batch start. Deliveries come many at a time, so it waits for the last. */
  dispatchSoon(): void {
    if (this.isDispatchDue || this.waiting.length === 0) return;
    this.isDispatchDue = true;
    queueMicrotask(() => {
      this.isDispatchDue = false;
      this.dispatch();
    });
  }

  /** Starts the batches that are full or have waited for long enough. A worker that stops starts what it can. */
  dispatch(): void {
    const { runner, settings } = this.context;
    while (runner.accepting && this.active < Math.min(settings.concurrency, runner.slots)) {
      const batch = this.takeBatch();
      if (!batch) break;
      void this.runInSlot(batch);
    }
    if (this.intake.isLongClosed || this.exceedsBreakerLimit)
      for (const waiter of this.waiting.splice(0)) finish(waiter, UNSTARTED);
    this.intake.utilization.setGathering(this.waiting.length, performance.now());
  }

  /** More wait than the circuit breaker lets the worker hold. */
  private get exceedsBreakerLimit(): boolean {
    return this.outages.isBreakerOpen && this.waiting.length > this.intake.activeSlots;
  }

  private takeBatch(): Waiter[] | undefined {
    const { batch: settings } = this.context.settings;
    // In an outage each batch would be split to the end, so messages probe one by one.
    const { size, waitMs } = settings && !this.outages.isBreakerOpen ? settings : { size: 1, waitMs: 0 };
    // Large bodies may leave no room for a whole batch.
    const full = Math.max(1, Math.min(size, this.intake.activeSlots));
    const isDue = (oldest: Waiter): boolean => {
      if (this.intake.isStopping || performance.now() >= oldest.since + waitMs) return true;
      this.timer.setBy(oldest.since + waitMs);
      return false;
    };
    const [first] = this.waiting;
    if (!first || (this.waiting.length < full && !isDue(first))) return undefined;

    const [batch, rest]: [Waiter[], Waiter[]] = [[], []];
    for (const waiter of this.waiting) {
      const { job } = waiter;
      if (mustGoBack(job)) finish(waiter, UNSTARTED);
      else if (batch.length < size && mayFollow(job, batch.at(-1)?.job)) batch.push(waiter);
      else rest.push(waiter);
    }
    const isReady = batch[0] !== undefined && (batch.length >= full || isDue(batch[0]));
    this.waiting = isReady ? rest : this.waiting.filter(({ job }) => !mustGoBack(job));
    return isReady ? batch : undefined;
  }

  private async runInSlot(batch: Waiter[]): Promise<void> {
    this.active++;
    await this.runWhole(batch);
    this.active--;
    this.dispatchSoon();
  }

  private async runWhole(batch: Waiter[]): Promise<void> {
    this.context.metrics.batchSizes.observe(batch.length);
    const outcome = await this.attempts.call(batch.map(({ job }) => job));
    if ('error' in outcome && batch.length > 1) {
      const { error } = outcome;
      const firstMessageId = batch[0]?.job.id;
      this.context.log.debug(
        { firstMessageId, size: batch.length, error },
        'A batch failed, so its halves run in turn',
      );
      const half = Math.ceil(batch.length / 2);
      await this.runPart(batch.slice(0, half));
      await this.runPart(batch.slice(half));
      return;
    }
    const failures = outcome.kind === 'done' ? outcome.failures : undefined;
    const isAmongSuccesses = (failures?.size ?? 0) < batch.length;
    for (const [index, waiter] of batch.entries()) {
      const failure = failures?.get(index);
      const own = failure ? { ...failure, isAmongSuccesses } : outcome.kind === 'done' ? DONE : outcome;
      finish(waiter, mustGoBack(waiter.job) ? UNSTARTED : this.attempts.record(waiter.job, own));
    }
  }

  private async runPart(part: Waiter[]): Promise<void> {
    const { intake, attempts, context } = this;
    // After a crash, the handler takes a moment to start again.
    while (!intake.isStopping && !(context.runner.accepting && attempts.hasFreeSlot))
      await intake.changes.changed();
    const batch: Waiter[] = [];
    for (const waiter of part) {
      if (intake.isStopping || this.outages.isBreakerOpen || mustGoBack(waiter.job))
        finish(waiter, UNSTARTED);
      else batch.push(waiter);
    }
    if (batch.length > 0) await this.runWhole(batch);
  }
}

function finish({ job, finish: resolve }: Waiter, outcome: Outcome): void {
  job.leaveRun(outcome.kind === 'done');
  resolve(outcome);
}

/** It is another worker's now, or has to run after a message that is not done. */
function mustGoBack(job: Job): boolean {
  return job.isLost || job.previous?.standing === 'notDone';
}

function mayFollow({ previous }: Job, lastInBatch: Job | undefined): boolean {
  return !previous || previous.standing === 'done' || previous === lastInBatch;
}
