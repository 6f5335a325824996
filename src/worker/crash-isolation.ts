import { succeedsWithin } from '../common/time.ts';
import type { Attempts } from './attempts.ts';
import { isSuspect, SUSPECT_CRASHES, type Disposition } from './disposition.ts';
import type { Outcome } from './handlers/runner.ts';
import type { Intake } from './intake.ts';
import type { Job } from './job.ts';
import type { StageContext } from './stage-context.ts';

/** How long a suspect waits for a worker with room to empty, before it is left to another. */
const FIRST_WAIT_MS = 3000;
/** How long the messages of a crash stay for their turns. RabbitMQ limits how long one may be held. */
const STAY_MS = 120_000;
const MAX_REMEMBERED = 1000;

/**
 * Runs a message that is suspected of crashing the handler alone, so that the next crash has one cause.
 *
 * Where the worker survives a crash, it keeps the messages and runs them in turn: back in the queue, they would
 * wait behind the whole backlog each time. Their counts at the broker stay low meanwhile, so if the worker dies,
 * that is not taken for a crash of theirs alone. For the same reason it holds only one stored suspect.
 */
export class CrashIsolation {
  private readonly intake: Intake;
  private readonly attempts: Attempts;
  private readonly context: StageContext;
  private readonly suspects = new Set<Job>();
  private runningAlone: Job | undefined;
  private handledWhenCleared: number | undefined;
  /** Suspects come in runs, so after one the next message is taken singly too. */
  private lastWasSuspect = false;
  /** The ids of suspects that this worker has sent back without running them. */
  private readonly returned = new Set<string>();

  constructor(intake: Intake, attempts: Attempts, context: StageContext) {
    this.intake = intake;
    this.attempts = attempts;
    this.context = context;
  }

  get isActive(): boolean {
    return this.lastWasSuspect || this.suspects.size > 0;
  }

  /** False if the message is to go back to the queue: a crash would count against it though it is merely held. */
  enter(job: Job): boolean {
    const isStored = isSuspect(job.delivery.counts);
    const isNew = job.startedAt === undefined;
    if (isNew) this.lastWasSuspect = isStored;
    if (isNew && (this.runningAlone || (isStored && this.suspects.size > 0))) return false;
    if (isSuspect(job.counts)) this.suspects.add(job);
    this.intake.adjust();
    return true;
  }

  /** Resolves once the message may start, or has waited for too long. Gives whether it may. */
  async waitForTurn(job: Job): Promise<boolean> {
    const { intake } = this;
    let isWaiting = true;
    const isOver = (): boolean => !isWaiting || intake.isStopping || job.isLost;
    // After a crash, the handler takes a moment to start again.
    const mayStart = (): boolean => intake.mayStart(job) && (!this.isolates(job) || this.takeTurn(job));
    await succeedsWithin(
      intake.until(() => isOver() || mayStart()),
      this.patienceMs(job),
    );
    isWaiting = false;
    if (this.runningAlone === job || !this.isolates(job)) return true;
    if (this.returned.size >= MAX_REMEMBERED) this.returned.clear();
    this.returned.add(job.id);
    return false;
  }

  isolates(job: Job): boolean {
    return this.suspects.size > 0 && this.suspects.has(job);
  }

  leave(job: Job, outcome: Outcome): void {
    if (this.suspects.size === 0 || !this.suspects.delete(job) || this.runningAlone !== job) return;
    this.runningAlone = undefined;
    const { handled } = this.attempts.stats;
    if (outcome.kind !== 'crashed' || handled === this.handledWhenCleared) return;
    // The cause is found, so the others may run together again, unless that brought no success the last time.
    this.handledWhenCleared = handled;
    for (const other of this.suspects) {
      if (other.counts.crashes > SUSPECT_CRASHES || isSuspect(other.delivery.counts)) continue;
      other.counts = other.delivery.counts;
      this.suspects.delete(other);
    }
  }

  /** Whether a message that was held in a crash is to run again in this worker. */
  keeps(job: Job, outcome: Outcome, disposition: Disposition): boolean {
    if (outcome.kind !== 'crashed' || disposition.action !== 'requeue') return false;
    const { counts, delayMs } = disposition;
    const isFirstTurns = counts.crashes <= SUSPECT_CRASHES + 1 && delayMs <= FIRST_WAIT_MS;
    return isFirstTurns && !isSuspect(job.delivery.counts);
  }

  private takeTurn(job: Job): boolean {
    const { busySlots, heldAhead } = this.intake;
    if (this.runningAlone || this.attempts.size > 0 || busySlots + heldAhead > this.suspects.size)
      return false;
    if (job !== this.next()) return false;
    this.runningAlone = job;
    return true;
  }

  /**
   * A stored suspect, or else the one that started last, since most crashes come early in an attempt.
   * One that has crashed alone goes after the others, whose successes show that the handler works.
   */
  private next(): Job | undefined {
    const rank = ({ startedAt, counts }: Job): number =>
      startedAt === undefined ? Infinity : counts.crashes > SUSPECT_CRASHES ? -startedAt : startedAt;
    return [...this.suspects].reduce((first, other) => (rank(other) > rank(first) ? other : first));
  }

  /** Under a backlog no worker is idle, and the way back leads to its end. So the suspect outwaits the others. */
  private patienceMs(job: Job): number {
    if (job.startedAt !== undefined) return STAY_MS;
    const mustStay = this.intake.isFull || this.returned.delete(job.id);
    return FIRST_WAIT_MS + (mustStay ? this.context.settings.timeoutMs : 0);
  }
}
