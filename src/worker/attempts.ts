import { formatDuration } from '../api/duration.ts';
import type { WorkerReport } from '../api/worker-report.ts';
import { LinkedList } from '../common/linked-list.ts';
import { oneLine } from '../common/text.ts';
import { DeadlineTimer } from '../common/time.ts';
import type { Disposition } from './disposition.ts';
import { HandlerStats } from './handler-stats.ts';
import { failureOf, UNSTARTED, type Outcome } from './handlers/runner.ts';
import { Stop } from './handlers/stop.ts';
import type { Job, RunningAttempt } from './job.ts';
import type { StageContext } from './stage-context.ts';

const MAX_ID_LENGTH = 100;
const DEFERRAL_LOG_MS = 10_000;

/** Gives messages to the handler, and measures each attempt. One timer enforces all of their timeouts. */
export class Attempts {
  readonly stats = new HandlerStats();
  /** In all the calls that run. */
  messages = 0;
  private readonly context: StageContext;
  private deferralLoggedAt = -Infinity;
  private readonly running = new LinkedList<RunningAttempt>();
  private readonly timer = new DeadlineTimer(() => this.stopOverdue());

  constructor(context: StageContext) {
    this.context = context;
  }

  get size(): number {
    return this.running.size;
  }

  get hasFreeSlot(): boolean {
    return this.size < Math.min(this.context.settings.concurrency, this.context.runner.slots);
  }

  /** How far each is past its timeout. */
  overdueTimes(): number[] {
    const now = performance.now();
    return this.running.toArray().map(({ dueAt }) => Math.floor(now - dueAt));
  }

  get longestRunning(): WorkerReport['longestRunning'] {
    const now = performance.now();
    const running = this.running.toArray();
    const ages = running.map(({ startedAt }) => now - startedAt);
    const ms = Math.max(0, ...ages);
    const count = ages.filter((age) => age >= ms / 2).length;
    const [oldest] = running;
    return oldest && { ms: Math.floor(ms), count, messageId: oneLine(oldest.messageId, MAX_ID_LENGTH) };
  }

  /**
   * One call of the handler, which takes its slot before it first waits. Each of its messages then needs a `record`,
   * unless it runs again.
   */
  async call(jobs: Job[]): Promise<Outcome> {
    const { runner, metrics, settings, tracing } = this.context;
    const { config, timeoutMs } = settings;
    const first = jobs[0];
    if (!first) return UNSTARTED;
    const startedAt = performance.now();
    const now = Date.now();
    const attempt = {
      messageId: first.id,
      stop: new Stop(),
      startedAt,
      timeoutMs,
      dueAt: startedAt + timeoutMs,
      held: jobs.length,
    };
    for (const job of jobs) {
      const isFirstRun = !job.isRetry && job.counts.crashes === 0 && job.startedAt === undefined;
      if (isFirstRun) job.waitedMs = now - job.timestamp;
      job.startedAt = startedAt;
      job.attempt = attempt;
    }
    const link = this.running.add(attempt);
    this.messages += jobs.length;
    this.timer.setBy(attempt.dueAt);
    const { stop } = attempt;
    const traced = settings.batch && tracing?.startBatch(jobs);
    let returned: Outcome;
    try {
      const batch =
        settings.batch && jobs.map((job) => ({ message: job.delivery.message, number: job.attemptNumber }));
      returned = await runner.run({
        message: tracing && !batch ? tracing.startAttempt(first) : first.delivery.message,
        number: first.attemptNumber,
        batch,
        batchTrace: traced?.trace,
        config,
        stop,
      });
    } catch (error) {
      returned = failureOf(error);
    }
    this.running.remove(link);
    this.messages -= jobs.length;
    for (const job of jobs) job.attempt = undefined;

    // A handler that returns once it is told to stop may have left its work half done.
    if (stop.reason && returned.kind !== 'crashed') returned = { kind: 'failed', error: stop.reason.message };
    const outcome = attempt.held === 0 ? UNSTARTED : this.orDeferral(returned);
    traced?.end(outcome);
    if (outcome.kind !== 'unstarted' && outcome.kind !== 'deferred')
      metrics.observeHandling(performance.now() - startedAt);
    return outcome;
  }

  /** Takes in one message's outcome, and gives it with an error that is fit to store and show. */
  record(job: Job, given: Outcome): Outcome {
    const { metrics } = this.context;
    const outcome = job.isLost ? UNSTARTED : this.orDeferral(given);
    if (outcome.kind === 'deferred') metrics.deferred++;
    if (outcome.kind === 'unstarted' || outcome.kind === 'deferred') return outcome;
    if (job.waitedMs !== undefined) metrics.observeWait(job.waitedMs);
    job.waitedMs = undefined;
    const shown = 'error' in outcome ? { ...outcome, error: oneLine(outcome.error) } : outcome;
    this.stats.add(job.id, shown);
    const isRetry = job.attemptNumber > 1 || job.counts.crashes > 0;
    const call = this.context.settings.batch && job.startedAt;
    job.isFirstFailure = 'error' in shown && this.stats.countFailure(shown, call, isRetry);
    return shown;
  }

  /** Tells the attempt on a lost message to stop, once its whole batch is lost. Gives whether there is one. */
  stopLost({ attempt }: Job): boolean {
    if (attempt && --attempt.held === 0)
      attempt.stop.request(new DOMException('The broker took the message back', 'AbortError'));
    return attempt !== undefined;
  }

  logOutcome(job: Job, outcome: Outcome, disposition: Disposition): void {
    const { log } = this.context;
    if (outcome.kind === 'done' && !log.isLevelEnabled('debug')) return;
    const fields = job.logFields;
    if (outcome.kind === 'done') log.debug(fields, 'Done');
    if (outcome.kind === 'deferred' && disposition.action === 'requeue') {
      // There can be thousands, so only one now and then is shown by default.
      const isShown =
        outcome.cause !== 'schedule' && performance.now() - this.deferralLoggedAt > DEFERRAL_LOG_MS;
      if (isShown) this.deferralLoggedAt = performance.now();
      const deferredSoFar = this.context.metrics.deferred;
      log[isShown ? 'info' : 'debug'](
        { ...fields, retryInMs: disposition.delayMs, deferredSoFar },
        'Deferred',
      );
    }
    if (outcome.kind === 'crashed')
      log.error({ ...fields, error: outcome.error, stack: outcome.stack }, 'The handler crashed');
    if (outcome.kind === 'failed') {
      const retryInMs = disposition.action === 'requeue' ? disposition.delayMs : undefined;
      log.warn({ ...fields, error: outcome.error, stack: outcome.stack, retryInMs }, 'The attempt failed');
    }
  }

  /** In a group with limits, being told to wait is no failure. */
  private orDeferral(outcome: Outcome): Outcome {
    if (outcome.kind !== 'failed') return outcome;
    const { settings, isSelfScheduled } = this.context;
    const { defer, permanent, tooManyRequests, retryAfterMs, suggestedWaitMs } = outcome;
    const asksToWait = tooManyRequests || retryAfterMs !== undefined;
    const isRefusal = settings.isLimited && !isSelfScheduled && !permanent && asksToWait;
    if (!defer && !isRefusal) return outcome;
    const cause = isSelfScheduled ? 'schedule' : tooManyRequests || !defer ? 'refusal' : 'other';
    return { kind: 'deferred', delayMs: retryAfterMs ?? suggestedWaitMs, cause };
  }

  private stopOverdue(): void {
    const now = performance.now();
    for (const { stop, timeoutMs, dueAt } of this.running.toArray()) {
      if (dueAt > now) this.timer.setBy(dueAt);
      else if (!stop.reason)
        stop.request(new DOMException(`Timed out after ${formatDuration(timeoutMs)}`, 'TimeoutError'));
    }
  }
}
