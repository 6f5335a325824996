// The path of a message through a worker:
//
//   intake → crash isolation → a free slot → attempt → circuit breaker → disposition → settle
//
// `process`, `handle` and `attempt` hold that order. A stage that has state keeps it in a file of its own.
import { MAX_OVERDUE_MS } from '../api/worker-config.ts';
import type { WorkerReport } from '../api/worker-report.ts';
import { succeedsWithin } from '../common/time.ts';
import { Attempts } from './attempts.ts';
import { CircuitBreaker } from './circuit-breaker.ts';
import { CrashIsolation } from './crash-isolation.ts';
import { dispositionOf, precheck, type Disposition, type RetryInputs } from './disposition.ts';
import { UNSTARTED, type Outcome } from './handlers/runner.ts';
import { Intake, type OpenConsumer } from './intake.ts';
import type { Job } from './job.ts';
import { resultOf } from './metrics.ts';
import { Settler } from './settler.ts';
import type { StageContext } from './stage-context.ts';

/** How long a drain waits for the broker to take the last copies. It redelivers what is left. */
const LAST_SETTLEMENTS_MS = 10_000;
const DRAIN_CHECK_MS = 1000;

export class Pipeline {
  readonly intake: Intake;
  private readonly isolation: CrashIsolation;
  private readonly attempts: Attempts;
  private readonly breaker: CircuitBreaker;
  private readonly settler: Settler;
  private readonly context: StageContext;

  constructor(openConsumer: OpenConsumer, context: StageContext) {
    this.context = context;
    this.attempts = new Attempts(context);
    this.breaker = new CircuitBreaker(context.log, Date.now());
    this.intake = new Intake(openConsumer, context, {
      onJob: (job) => void this.process(job),
      onLost: (job) => this.attempts.stopLost(job),
      isOneAtATime: () => this.breaker.isOpen || this.isolation.isActive,
    });
    this.isolation = new CrashIsolation(this.intake, this.attempts);
    this.settler = new Settler(this.intake, context);
    this.intake.adjust();
  }

  /** One message, from its delivery to its settlement. */
  private async process(job: Job): Promise<void> {
    const disposition = precheck(job.delivery, this.retryInputs(job)) ?? (await this.handle(job));
    await this.settler.settle(job, disposition);
    this.context.metrics.count(job.isLost ? 'returned' : resultOf(disposition, job.delivery.counts));
    this.intake.release(job, disposition);
  }

  /** Makes one attempt, or a few if the message is the open circuit breaker's probe. */
  private async handle(job: Job): Promise<Disposition> {
    const { intake, breaker, context } = this;
    for (;;) {
      const outcome = await this.attempt(job);
      const disposition = dispositionOf(outcome, job.delivery.counts, this.retryInputs(job));
      this.attempts.logOutcome(job, outcome, disposition);
      const isToRetry = outcome.kind !== 'unstarted' && disposition.action === 'requeue';
      if (!(isToRetry && breaker.isOpen && intake.isAlone(job))) return disposition;

      const next = breaker.afterFailedProbe(job, outcome, disposition.delayMs, context.settings.attempts);
      await intake.hold(job, next.pauseMs);
      if (!next.runAgain || intake.isClosed) return disposition;
      context.metrics.count('retried');
      job.probes++;
    }
  }

  /** Waits until the message may start, and gives it to the handler. */
  private async attempt(job: Job): Promise<Outcome> {
    const { intake, isolation, attempts } = this;
    if (!isolation.enter(job)) return UNSTARTED;
    if (isolation.isolates(job)) await isolation.waitUntilAlone(job);
    else while (intake.mayStart(job) && !attempts.hasFreeSlot) await intake.changes.changed();

    const outcome = intake.mayStart(job) && isolation.mayStart(job) ? await attempts.run(job) : UNSTARTED;
    this.breaker.record(outcome, job, Date.now());
    isolation.leave(job);
    intake.adjust();
    return outcome;
  }

  private retryInputs(job: Job): RetryInputs {
    return {
      settings: this.context.settings,
      isBreakerOpen: this.breaker.isOpen,
      othersSucceed: this.attempts.stats.hasSucceededSinceCrashOf(job.id),
      now: Date.now(),
      random: Math.random(),
    };
  }

  get ready(): boolean {
    return this.intake.consumer.subscribed && this.context.runner.ready;
  }

  report(): WorkerReport {
    const { intake, attempts, settler, breaker } = this;
    return {
      ...intake.utilization.read(performance.now()),
      attempting: attempts.size,
      slots: intake.reducedSlots,
      overdueMs: Math.max(0, ...attempts.overdueTimes()),
      handled: attempts.stats.handled,
      failed: attempts.stats.failed,
      lastError: attempts.stats.lastError,
      deadLettered: settler.deadLettered,
      problem: this.context.runner.problem ?? intake.consumer.problem ?? settler.problem ?? breaker.problem,
    };
  }

  renderMetrics(): string {
    const { metrics, settings } = this.context;
    return metrics.render({ running: this.attempts.size, concurrency: settings.concurrency });
  }

  /** Takes no more, finishes what has started, and returns the rest. */
  async drain(): Promise<void> {
    const { intake, attempts } = this;
    intake.close();
    const ended = intake.changes.until(() => attempts.size === 0);
    // An attempt that nothing can stop must not keep its message from another worker.
    do await succeedsWithin(ended, DRAIN_CHECK_MS);
    while (attempts.overdueTimes().some((ms) => ms < MAX_OVERDUE_MS));
    const settled = intake.until(() => intake.isEmpty);
    await succeedsWithin(settled, LAST_SETTLEMENTS_MS);
    await intake.consumer.close();
    await this.context.runner.close();
  }
}
