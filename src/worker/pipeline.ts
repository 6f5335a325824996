// The path of a message through a worker:
//
//   intake → on trial? → circuit breaker → crash isolation → limits → a free slot or a batch → attempt
//          → on trial? → outage? → disposition → settle
//
// `process`, `handle` and `attempt` hold that order. A stage that has state keeps it in a file of its own.
import { MAX_OVERDUE_MS, type Grant } from '../api/worker-config.ts';
import type { WorkerReport } from '../api/worker-report.ts';
import { succeedsWithin } from '../common/time.ts';
import { Attempts } from './attempts.ts';
import { Batcher } from './batcher.ts';
import { CrashIsolation } from './crash-isolation.ts';
import {
  afterLimits,
  dispositionOf,
  precheck,
  requeueNow,
  type Disposition,
  type Outage,
  type RetryInputs,
} from './disposition.ts';
import { UNSTARTED, type Outcome } from './handlers/runner.ts';
import { Intake, type OpenConsumer } from './intake.ts';
import type { Job } from './job.ts';
import { Limits } from './limits/limits.ts';
import { resultOf } from './metrics.ts';
import { OutageGuard } from './outage-guard.ts';
import { Settler } from './settler.ts';
import type { StageContext } from './stage-context.ts';
import { Trial } from './trial.ts';

/** How long a drain waits for the broker to take the last copies. It redelivers what is left. */
const LAST_SETTLEMENTS_MS = 10_000;
const DRAIN_CHECK_MS = 1000;

export class Pipeline {
  readonly intake: Intake;
  private readonly isolation: CrashIsolation;
  private readonly attempts: Attempts;
  private readonly limits: Limits;
  private readonly batcher: Batcher;
  private readonly outages: OutageGuard;
  private readonly settler: Settler;
  private readonly trial: Trial;
  private readonly context: StageContext;

  constructor(openConsumer: OpenConsumer, context: StageContext) {
    this.context = context;
    this.attempts = new Attempts(context);
    this.outages = new OutageGuard(context, Date.now());
    this.intake = new Intake(openConsumer, context, {
      onJob: (job) => void this.process(job),
      onLost: (job) => this.attempts.stopLost(job),
      maxSlots: () => (this.isolation.isActive ? 1 : this.outages.maxSlots),
      wanted: () => this.wanted(),
      onChange: () => {
        this.limits.admit();
        this.batcher.dispatchSoon();
      },
    });
    this.trial = new Trial(this.intake, context);
    this.limits = new Limits(this.intake, this.attempts, context);
    this.batcher = new Batcher(this.intake, this.attempts, this.outages, context);
    this.isolation = new CrashIsolation(this.intake, this.attempts, context);
    this.settler = new Settler(this.intake, context);
    this.applySettings();
  }

  /** To be called after an edit. */
  applySettings(): void {
    this.trial.applySettings();
    this.limits.review();
  }

  accept(grant: Grant): void {
    this.limits.accept(grant);
  }

  follow(orders: unknown): void {
    this.trial.accept(orders);
  }

  private wanted(): { slots: number; ahead: number } {
    const { trial, limits } = this;
    const most = trial.isOnTrial ? trial.slots : Infinity;
    return most === Infinity ? limits.plan : { slots: Math.min(limits.plan.slots, most), ahead: 0 };
  }

  /** One message, from its delivery to its settlement. */
  private async process(job: Job): Promise<void> {
    const { trial } = this;
    const checked = precheck(job.delivery, this.retryInputs(job, undefined, Date.now()));
    if (checked) this.context.tracing?.conclude(job, undefined, checked);
    const isRefused = trial.isOnTrial && checked?.action !== 'deadLetter' && !trial.admits(job);
    const disposition = checked ?? (isRefused ? requeueNow(job.counts) : await this.handle(job));
    job.leaveRun(disposition.action === 'acknowledge');
    // Or the broker would replace the message, beyond a canary's pace.
    if (trial.isOnTrial) await this.intake.limitInForce;
    await this.settler.settle(job, disposition);
    this.context.metrics.count(job.isLost ? 'returned' : resultOf(disposition, job));
    trial.release(job);
    this.intake.release(job, disposition);
  }

  /** Makes one attempt, or a few if the message stays for a crash's isolation or as the circuit breaker's probe. */
  private async handle(job: Job): Promise<Disposition> {
    const { intake, outages, isolation, attempts, context } = this;
    if (this.trial.isOnTrial) await this.trial.cleared();
    const deferral = outages.isBreakerOpen && outages.deferral(job, Date.now());
    if (deferral) return intake.hold(job, outages.pauseMs(false)).then(() => deferral);
    for (;;) {
      const outcome = await this.attempt(job);
      if (typeof outcome === 'number') return afterLimits(job.counts, outcome);
      if (this.trial.record(job, outcome)) return this.handBack(job, outcome);
      const now = Date.now();
      const outage = outages.record(outcome, job, now);
      intake.adjust();
      const disposition = dispositionOf(outcome, job.counts, this.retryInputs(job, outage, now));
      attempts.logOutcome(job, outcome, disposition);
      context.tracing?.conclude(job, outcome, disposition);
      outages.noteDisposition(job, disposition, outage, now);
      if (outcome.kind === 'unstarted' || disposition.action !== 'requeue') return disposition;

      if (isolation.keeps(job, outcome, disposition)) {
        job.counts = disposition.counts;
        if (disposition.delayMs > 0) await intake.holdAside(job, disposition.delayMs);
      } else if (outages.probesAgain(job, outcome, disposition.delayMs)) {
        await intake.hold(job, Math.max(disposition.delayMs, outages.pauseMs(true)));
        if (!intake.mayStart(job)) return disposition;
        job.probes++;
      } else {
        if (outages.isBreakerOpen) await intake.hold(job, outages.pauseMs(true));
        return disposition;
      }
      context.metrics.count('retried');
    }
  }

  /** For the stable revision. */
  private handBack(job: Job, outcome: Outcome): Disposition {
    if ('error' in outcome) {
      const { error, stack } = outcome;
      const text = 'The message failed on trial. It goes to the stable revision, at no cost of an attempt';
      this.context.log.warn({ ...job.logFields, error, stack }, text);
    }
    const disposition = requeueNow(job.counts);
    this.context.tracing?.conclude(job, outcome, disposition);
    return disposition;
  }

  /** Waits until the message may start, and gives it to the handler. A number is the delay with which it goes back. */
  private async attempt(job: Job): Promise<Outcome | number> {
    const { intake, isolation, limits, attempts, batcher } = this;
    if (!isolation.enter(job)) return UNSTARTED;
    if (isolation.isolates(job)) {
      // It runs only once all others have left: the rest of its run, and those that wait for a limit.
      job.leaveRun(false);
      limits.giveBack();
    }
    const hasTurn = !isolation.isolates(job) || (await isolation.waitForTurn(job));
    const permit = hasTurn && limits.isActive ? await limits.wait(job) : undefined;
    if (typeof permit === 'number') {
      isolation.leave(job, UNSTARTED);
      return permit;
    }
    const { batch } = this.context.settings;
    while (hasTurn && !batch && intake.mayStart(job) && !attempts.hasFreeSlot) await intake.changes.changed();

    let outcome = UNSTARTED;
    if (hasTurn && intake.mayStart(job))
      outcome = batch ? await batcher.run(job) : attempts.record(job, await attempts.call([job]));
    if (permit) limits.finish(permit, job, outcome);
    isolation.leave(job, outcome);
    return outcome;
  }

  private retryInputs(job: Job, outage: Outage | undefined, now: number): RetryInputs {
    return {
      settings: this.context.settings,
      outage,
      othersSucceed: this.attempts.stats.hasSucceededSinceCrashOf(job.id),
      isKeptAmongCrashes: job.counts !== job.delivery.counts && this.attempts.stats.haveSeveralCrashed,
      ageMs: now - job.timestamp,
      random: Math.random(),
    };
  }

  get ready(): boolean {
    return this.intake.consumer.subscribed && this.context.runner.ready;
  }

  report(): WorkerReport {
    const { intake, attempts, settler } = this;
    const { commonError } = attempts.stats;
    const { problem, ...outage } = this.outages.report(commonError ?? '', Date.now());
    return {
      ...intake.utilization.read(performance.now()),
      attempting: attempts.size,
      slots: intake.reducedSlots,
      overdueMs: Math.max(0, ...attempts.overdueTimes()),
      longestRunning: attempts.longestRunning,
      handled: attempts.stats.handled,
      failed: attempts.stats.failed,
      failures: { ...attempts.stats.failures },
      trial: this.trial.report(),
      lastError: attempts.stats.lastError,
      commonError,
      ...outage,
      warning: outage.warning ?? intake.consumer.warning,
      limits: this.limits.report(),
      isCaughtUp: intake.consumer.isCaughtUp,
      deadLettered: settler.deadLettered,
      problem: this.context.runner.problem ?? intake.consumer.problem ?? settler.problem ?? problem,
    };
  }

  renderMetrics(): string {
    const { metrics, settings } = this.context;
    return metrics.render({
      running: this.attempts.size,
      concurrency: settings.concurrency,
      hasBatches: settings.batch !== undefined,
      crashes: this.context.runner.crashes,
      droppedSpans: this.context.tracing?.droppedSpans,
      limits: this.limits.report(),
    });
  }

  /** Takes no more, finishes what has started, and returns the rest. */
  async drain(): Promise<void> {
    const { intake, attempts } = this;
    intake.close();
    this.batcher.dispatch();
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
