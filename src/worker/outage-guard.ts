import { formatDuration } from '../api/duration.ts';
import type { Problem } from '../common/problem.ts';
import { CircuitBreaker, WHILE_OPEN } from './circuit-breaker.ts';
import { isSuspect, outageDelayMs, type Disposition, type Outage } from './disposition.ts';
import type { Outcome } from './handlers/runner.ts';
import type { Job } from './job.ts';
import { OutageDetector } from './outage-detector.ts';
import type { StageContext } from './stage-context.ts';

/** How long a message waits for others to show whether its failure is its own. */
const UNCLEAR_WAIT_MS = 60_000;
/** A retry may come this much after it is due. */
const LATENESS_MS = 5000;
/** The bounds on running a message again in place. */
const REPROBE = { times: 4, dueWithinMs: 5000 };

/** Keeps an outage from making dead letters: it applies `retry.outage` and the circuit breaker to each message. */
export class OutageGuard {
  private readonly context: Pick<StageContext, 'settings' | 'log'>;
  private readonly breaker: CircuitBreaker;
  private readonly detector = new OutageDetector();
  /** For each kind of evidence, when the last message that was spared its last attempt is due back. */
  private readonly sparedUntil = { full: 0, partial: 0, unclear: 0 };
  /** Of the last failure on unclear evidence. The commonest error may be that of permanent failures. */
  private unclearError = '';
  /** The message that opened the breaker. */
  private opener: Job | undefined;

  constructor(context: Pick<StageContext, 'settings' | 'log'>, now: number) {
    this.context = context;
    this.breaker = new CircuitBreaker(now);
  }

  get isBreakerOpen(): boolean {
    return this.breaker.isOpen;
  }

  get maxSlots(): number {
    return this.breaker.isOpen ? WHILE_OPEN.slots : Infinity;
  }

  /** Set for a retry that is to go back to the broker without running. */
  deferral(job: Job, now: number): Disposition | undefined {
    if (!this.breaker.isOpen || !this.isRetry(job)) return undefined;
    this.detector.recordFailure(job, now);
    const outage = this.outageFor(job, false, now);
    if (!outage || this.breaker.admitsRetry(now)) return undefined;
    return { action: 'requeue', counts: job.counts, delayMs: outageDelayMs(outage, Math.random()) };
  }

  /** How long a message that has failed or is deferred keeps its slot. That is what slows intake. */
  pauseMs(hasRun: boolean): number {
    const slots = Math.min(this.context.settings.concurrency, WHILE_OPEN.slots);
    return (1000 * slots) / (hasRun ? WHILE_OPEN.attemptsPerSecond : WHILE_OPEN.deferralsPerSecond);
  }

  /**
   * The message that opened the breaker runs again in place, as its later attempts. Otherwise a handler
   * that fails only early attempts would have no success, since attempts are not counted meanwhile.
   */
  probesAgain(job: Job, outcome: Outcome, retryInMs: number): boolean {
    if (this.opener !== job) return false;
    const hasAttempts = job.probes < REPROBE.times && job.attemptNumber < this.context.settings.attempts;
    const again =
      this.breaker.isOpen && outcome.kind === 'failed' && hasAttempts && retryInMs <= REPROBE.dueWithinMs;
    if (!again) this.opener = undefined;
    return again;
  }

  /** Takes in an attempt's outcome. Gives the outage that the message may wait out, if it failed in one. */
  record(outcome: Outcome, job: Job, now: number): Outage | undefined {
    const { breaker, detector } = this;
    const wasOpen = breaker.isOpen;
    if (outcome.kind === 'unstarted' || outcome.kind === 'deferred') return undefined;
    if (outcome.kind === 'done') {
      breaker.recordSuccess(now);
      detector.recordSuccess(job, now);
      this.sparedUntil.full = 0;
      if (wasOpen) this.context.log.info(job.logFields, 'A message succeeded, so the brake is off');
      return undefined;
    }
    const mayBeOutage = outcome.kind === 'failed' && outcome.mayBeOutage === true;
    if (outcome.kind === 'failed' && outcome.permanent && !mayBeOutage) return undefined;
    // A crash says nothing about the messages that merely ran beside its cause.
    if (outcome.kind === 'crashed' && !isSuspect(job.counts) && !wasOpen) return undefined;
    const isAmongSuccesses = outcome.kind === 'failed' && outcome.isAmongSuccesses;
    if (!isAmongSuccesses) breaker.recordFailure(job, this.isRetry(job));
    detector.recordFailure(job, now);
    if (breaker.isOpen && !wasOpen) {
      this.opener = job;
      const { reason, message } = this.breakerProblem(outcome.error);
      this.context.log.error({ ...job.logFields, reason }, message);
    }
    // An error that looks like an outage is evidence enough to wait for, unless it is permanent too.
    const outage = this.outageFor(job, mayBeOutage, now, mayBeOutage && !outcome.permanent);
    if (outage?.evidence === 'unclear') this.unclearError = outcome.error;
    return outage;
  }

  /** Notes what became of a message that failed. */
  noteDisposition(job: Job, disposition: Disposition, outage: Outage | undefined, now: number): void {
    if (disposition.action === 'deadLetter') this.detector.forget(job.id);
    if (outage && disposition.action === 'requeue' && disposition.counts.failures === job.counts.failures)
      this.sparedUntil[outage.evidence] =
        now + Math.min(disposition.delayMs, this.context.settings.outageMs ?? 0) + LATENESS_MS;
  }

  report(error: string, now: number): { problem?: Problem; warning?: Problem; inOutage?: true } {
    const { full, partial, unclear } = this.sparedUntil;
    const advice = this.advice(error);
    const inOutage = now < Math.max(full, unclear) || undefined;
    if (this.breaker.isOpen) return { problem: this.breakerProblem(error), inOutage };
    if (now < full && this.detector.isLongWithoutSuccess(now))
      return { problem: { reason: 'HandlerFailing', message: `Every message fails. ${advice}` }, inOutage };
    if (now < Math.max(full, partial) || this.detector.manyFail(now))
      return {
        warning: { reason: 'PartialOutage', message: `Many messages have failed lately. ${advice}` },
        inOutage,
      };
    if (now >= unclear) return {};
    const message = `A message keeps failing, and too few others have run to tell whether it is at fault. Its last attempt waits. The error: ${this.unclearError}`;
    return { warning: { reason: 'PossibleOutage', message }, inOutage };
  }

  private breakerProblem(error: string): Problem {
    const message = `Nearly every message fails, so the brake is on: few are tried until one succeeds. ${this.advice(error)}`;
    return { reason: 'HandlerFailing', message };
  }

  private advice(error: string): string {
    const { outageMs } = this.context.settings;
    const cure = `Fix the handler or what it depends on. The error: ${error}`;
    if (outageMs !== undefined)
      return `None spends its last attempt for up to ${formatDuration(outageMs)}. ${cure}`;
    return `${this.breaker.isOpen ? 'None spends an attempt meanwhile' : 'Without retry.outage, good ones can run out of attempts'}. ${cure}`;
  }

  private isRetry(job: Job): boolean {
    return job.isRetry || this.detector.hasFailed(job.id);
  }

  private outageFor(job: Job, mayBeOutage: boolean, now: number, isTransient = false): Outage | undefined {
    const { isOpen: isBreakerOpen } = this.breaker;
    const { outageMs } = this.context.settings;
    const waitedMs = this.detector.failingForMs(job.id, now);
    // Without `retry.outage`, only the open breaker spares a message, and it does so for as long as it is open.
    if (outageMs === undefined)
      return isBreakerOpen ? { evidence: 'full', isBreakerOpen, waitedMs, leftMs: Infinity } : undefined;
    const evidence = isBreakerOpen ? 'full' : this.detector.evidence(job, mayBeOutage, now);
    const limitMs = evidence === 'unclear' && !isTransient ? Math.min(outageMs, UNCLEAR_WAIT_MS) : outageMs;
    const leftMs = limitMs - waitedMs;
    return evidence !== 'none' && leftMs > 0 ? { evidence, isBreakerOpen, waitedMs, leftMs } : undefined;
  }
}
