import { succeedsWithin } from '../common/time.ts';
import type { Attempts } from './attempts.ts';
import { isSuspect } from './disposition.ts';
import type { Intake } from './intake.ts';
import type { Job } from './job.ts';

/** How long a suspect waits for this worker to empty, before it is left to another. */
const SUSPECT_WAIT_MS = 3000;

/** Runs a message that is suspected of crashing the handler alone, so that the next crash has one cause. */
export class CrashIsolation {
  private readonly intake: Intake;
  private readonly attempts: Attempts;
  /** The one suspect that this worker holds. */
  private suspect: Job | undefined;
  /** Suspects come in runs, so after one the next message is taken singly too. */
  private lastWasSuspect = false;

  constructor(intake: Intake, attempts: Attempts) {
    this.intake = intake;
    this.attempts = attempts;
  }

  get isActive(): boolean {
    return this.lastWasSuspect || this.suspect !== undefined;
  }

  /** False if the message is to go back to the queue: a crash would count against it though it is merely held. */
  enter(job: Job): boolean {
    this.lastWasSuspect = isSuspect(job.delivery.counts);
    if (this.suspect && (this.lastWasSuspect || this.attempts.has(this.suspect))) return false;
    if (this.lastWasSuspect) this.suspect = job;
    this.intake.adjust();
    return true;
  }

  isolates(job: Job): boolean {
    return this.suspect === job;
  }

  async waitUntilAlone(job: Job): Promise<void> {
    const alone = this.intake.until(() => !this.isolates(job) || this.intake.isAlone(job));
    await succeedsWithin(alone, SUSPECT_WAIT_MS);
  }

  mayStart(job: Job): boolean {
    return !this.isolates(job) || this.intake.isAlone(job);
  }

  leave(job: Job): void {
    if (this.isolates(job)) this.suspect = undefined;
  }
}
