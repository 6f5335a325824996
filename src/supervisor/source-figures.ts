import type { Monitor, SourceDetails } from '../brokers/contract.ts';
import { sum } from '../common/numbers.ts';
import type { Problem } from '../common/problem.ts';
import type { Reading } from '../scaling/observation.ts';
import { BackgroundRead } from './background-read.ts';

/** Asking for a dead-letter queue that does not exist yet puts an error in the broker's log, so that is done seldom. */
const DEAD_LETTERS_MS = { some: 5000, noneWithWorkers: 60_000, none: 600_000 };
/** Once a group is quiet, the time between two readings doubles until it reaches one of the last two. */
const DETAILS_MS = { failing: 1000, active: 3000, some: 30_000, none: 300_000 };
const FAILURES_TO_WARN = 3;

/** A source's dead letters and details, each read again when it is likely to have changed. */
export class SourceFigures {
  private readonly deadLetterRead: BackgroundRead<number>;
  private readonly detailsRead: BackgroundRead<SourceDetails>;
  /** What the workers had reported when each was last asked for. */
  private readonly before = { deadLettered: 0, failed: 0, hadWorkers: false };
  /** It is remembered, since the worker may be gone, and its count with it, before the broker can be asked. */
  private hasNewDeadLetters = false;
  private activity = { state: '', changedAt: -Infinity };
  /** It outlasts a reading that fails, which is no sign that it has cleared. */
  private problem: Problem | undefined;

  constructor(monitor: Monitor, onChange: () => void) {
    this.deadLetterRead = new BackgroundRead(() => monitor.deadLetters(), onChange);
    this.detailsRead = new BackgroundRead(async () => {
      const details = await monitor.details();
      this.problem = details.problem;
      return details;
    }, onChange);
  }

  get deadLetters(): number | undefined {
    return this.deadLetterRead.value;
  }

  get details(): SourceDetails {
    const { value, failure } = this.detailsRead;
    if (value) return value;
    const isLasting = failure && failure.count >= FAILURES_TO_WARN;
    const message = `Delayed and blocked messages cannot be counted. ${failure?.message}`;
    return { problem: this.problem, warning: isLasting ? { reason: 'CountFailed', message } : undefined };
  }

  /** Whether each has had its first answer, or failed. */
  get isComplete(): boolean {
    return [this.deadLetterRead, this.detailsRead].every(
      ({ value, failure }) => (value ?? failure) !== undefined,
    );
  }

  /** `idleMs` is the least time between two readings of the details, while there is nothing in them. */
  refresh(ready: number, readings: Reading[], now: number, idleMs = 0): void {
    const { before } = this;
    const total = (field: 'deadLettered' | 'failed' | 'handled' | 'running'): number =>
      sum(readings.map(({ report }) => report?.[field] ?? 0));
    const [deadLettered, failed, hasWorkers] = [total('deadLettered'), total('failed'), readings.length > 0];

    before.hadWorkers ||= hasWorkers;
    const usualMs =
      DEAD_LETTERS_MS[this.deadLetters ? 'some' : before.hadWorkers ? 'noneWithWorkers' : 'none'];
    this.hasNewDeadLetters ||= deadLettered !== before.deadLettered;
    before.deadLettered = deadLettered;
    if (this.deadLetterRead.refresh(this.hasNewDeadLetters ? 0 : usualMs, now))
      [this.hasNewDeadLetters, before.hadWorkers] = [false, hasWorkers];

    const state = `${ready} ${readings.length} ${total('running')} ${total('handled')} ${failed}`;
    if (state !== this.activity.state) this.activity = { state, changedAt: now };
    const maxAgeMs =
      failed === before.failed ? this.detailsIntervalMs(hasWorkers, idleMs) : DETAILS_MS.failing;
    if (this.detailsRead.refresh(maxAgeMs, now)) before.failed = failed;
  }

  private detailsIntervalMs(hasWorkers: boolean, idleMs: number): number {
    const { value, askedAt } = this.detailsRead;
    const hasSome = hasWorkers || value?.delayed || value?.blocked || this.problem;
    const quietMs = askedAt - this.activity.changedAt;
    const wantedMs = Math.max(DETAILS_MS.active, quietMs);
    return hasSome
      ? Math.min(wantedMs, DETAILS_MS.some)
      : Math.min(Math.max(wantedMs, idleMs), DETAILS_MS.none);
  }
}
