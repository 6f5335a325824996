import type { Problem } from '../common/problem.ts';
import { backoffMs } from '../common/time.ts';
import type { Outcome } from './handlers/runner.ts';

const WINDOW = 20;
const FAILURES_TO_OPEN = 18;
const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 2000;
/** A new worker knows of no success, and takes messages this recent to be part of what it was started for. */
const BEFORE_START_MS = 30_000;

export interface AttemptedMessage {
  id: string;
  timestamp: number;
  isFirstRun: boolean;
}

/**
 * Tells a broken handler from bad messages: it opens when nearly all fail, and closes at one success.
 * Users know it as the brake.
 */
export class CircuitBreaker {
  /** Set while it is open. */
  problem: Problem | undefined;
  /** The latest outcomes: the id of a message that failed, or undefined for a success. */
  private recent: (string | undefined)[] = [];
  private failedProbes = 0;
  private succeededAt: number;

  constructor(now: number) {
    this.succeededAt = now - BEFORE_START_MS;
  }

  get hasProbed(): boolean {
    return this.failedProbes > 0;
  }

  get isOpen(): boolean {
    return this.problem !== undefined;
  }

  /** How long to wait after a probe that has just failed. */
  nextPauseMs(): number {
    return backoffMs(++this.failedProbes, FIRST_PAUSE_MS, MAX_PAUSE_MS);
  }

  record(outcome: Outcome, { id, timestamp, isFirstRun }: AttemptedMessage, now: number): void {
    if (
      outcome.kind === 'unstarted' ||
      (outcome.kind === 'failed' && outcome.permanent && !outcome.mayBeOutage)
    )
      return;
    if (outcome.kind === 'done') {
      if (this.isOpen) this.recent = [];
      this.problem = undefined;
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
  }
}
