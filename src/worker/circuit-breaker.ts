import type { Logger } from '../common/log.ts';
import type { Problem } from '../common/problem.ts';
import { backoffMs } from '../common/time.ts';
import type { Outcome } from './handlers/runner.ts';
import type { Job } from './job.ts';

const WINDOW = 20;
const FAILURES_TO_OPEN = 18;
const BACKOFF = { firstMs: 250, maxMs: 2000 };
/** A new worker knows of no success, and takes messages this recent to be part of what it was started for. */
const BEFORE_START_MS = 30_000;
/** The bounds on running the first probe again in place. */
const REPROBE = { times: 4, dueWithinMs: 5000 };

/**
 * Tells a broken handler from bad messages: it opens when nearly all fail, and closes at one success.
 * While it is open, intake takes one message at a time, as a probe. Users know it as the brake.
 */
export class CircuitBreaker {
  /** Set while it is open. */
  problem: Problem | undefined;
  /** The latest outcomes: the id of a message that failed, or undefined for a success. */
  private recent: (string | undefined)[] = [];
  private failedProbes = 0;
  private succeededAt: number;
  private readonly log: Logger;

  constructor(log: Logger, now: number) {
    this.log = log;
    this.succeededAt = now - BEFORE_START_MS;
  }

  get isOpen(): boolean {
    return this.problem !== undefined;
  }

  /**
   * Holding a failed probe for `pauseMs` is what slows intake. The first is also run again in place, or a
   * handler that fails only first attempts would have no success until the whole queue had gone by.
   */
  afterFailedProbe(
    job: Job,
    outcome: Outcome,
    retryInMs: number,
    attempts: number,
  ): { pauseMs: number; runAgain: boolean } {
    const isDueSoon =
      outcome.kind === 'failed' && retryInMs <= REPROBE.dueWithinMs && job.attemptNumber < attempts;
    const isFirstProbe = job.probes > 0 || this.failedProbes === 0;
    const runAgain = isDueSoon && isFirstProbe && job.probes < REPROBE.times;
    const pauseMs = backoffMs(++this.failedProbes, BACKOFF);
    return { pauseMs: Math.max(pauseMs, runAgain ? retryInMs : 0), runAgain };
  }

  record(
    outcome: Outcome,
    { id, timestamp, isFirstRun }: Pick<Job, 'id' | 'timestamp' | 'isFirstRun'>,
    now: number,
  ): void {
    if (outcome.kind === 'unstarted') return;
    if (outcome.kind === 'failed' && outcome.permanent && !outcome.mayBeOutage) return;
    if (outcome.kind === 'done') {
      if (this.isOpen) this.close();
      this.failedProbes = 0;
      this.succeededAt = now;
      return this.remember(undefined);
    }
    // A retry of what failed while others succeeded is left out, or the bad messages that remain
    // at the end of a backlog would look like an outage.
    if (this.isOpen || this.recent.includes(id) || !(isFirstRun || timestamp > this.succeededAt)) return;
    this.remember(id);
    if (this.recent.filter((failed) => failed !== undefined).length >= FAILURES_TO_OPEN)
      this.open(outcome.error);
  }

  private remember(failedId: string | undefined): void {
    if (this.recent.push(failedId) > WINDOW) this.recent.shift();
  }

  private open(error: string): void {
    this.problem = {
      reason: 'HandlerFailing',
      message:
        'Nearly every message fails, so the brake is on: one is tried at a time, at no cost in attempts, ' +
        `until one succeeds. Fix the handler or what it depends on. The error: ${error}`,
    };
    this.log.error({ reason: this.problem.reason }, this.problem.message);
  }

  private close(): void {
    this.problem = undefined;
    this.recent = [];
    this.log.info('A message succeeded, so the brake is off');
  }
}
