import type { Delivery } from '../brokers/contract.ts';
import { problemOf, sameProblem, type Problem } from '../common/problem.ts';
import { backoffMs, sleep } from '../common/time.ts';
import type { Disposition } from './disposition.ts';
import type { Intake } from './intake.ts';
import type { Job } from './job.ts';
import type { StageContext } from './stage-context.ts';

const BACKOFF = { firstMs: 250, maxMs: 5000 };
/** Where many are refused, each waits longer, so that the broker is asked about this often. */
const TRIES_PER_SECOND = 50;
/** After this long a settlement no longer keeps a slot from other messages. */
const SLOW_AFTER_MS = 2000;

/** Applies dispositions. While the broker will not take a copy, the message stays held and it tries again. */
export class Settler {
  deadLettered = 0;
  private readonly intake: Intake;
  private readonly context: StageContext;
  private readonly refused = new Map<Delivery, Problem>();
  /** Aborts when the broker takes one that it had refused, which is the time for the others to try again. */
  private recovery = new AbortController();

  constructor(intake: Intake, context: StageContext) {
    this.intake = intake;
    this.context = context;
  }

  get problem(): Problem | undefined {
    return this.refused.values().next().value;
  }

  /** Resolves once the message is settled, or lost. */
  settle(job: Job, disposition: Disposition): Promise<void> {
    return disposition.action === 'acknowledge'
      ? this.keepTrying(job, disposition)
      : this.settleWithCopy(job, disposition);
  }

  /** For a disposition that may have the broker store a copy, which can take long. */
  private async settleWithCopy(job: Job, disposition: Disposition): Promise<void> {
    const timer = setTimeout(() => this.intake.setAside(job), SLOW_AFTER_MS);
    // Settled before a lower limit is in force, the message would come straight back.
    await this.intake.limitInForce;
    await this.keepTrying(job, disposition);
    clearTimeout(timer);
  }

  private async keepTrying(job: Job, disposition: Disposition): Promise<void> {
    const { delivery } = job;
    for (let failures = 1; !job.isLost; failures++) {
      try {
        await this.apply(job, disposition);
        if (failures > 1) this.recovery.abort();
        break;
      } catch (error) {
        const problem = problemOf(error, 'BrokerUnreachable');
        if (!sameProblem(problem, this.problem))
          this.context.log.warn({ ...job.logFields, reason: problem.reason }, problem.message);
        this.refused.set(delivery, problem);
        if (problem.reason !== 'BrokerUnreachable') this.intake.setAside(job);
        await this.pause(job, failures);
      }
    }
    if (this.refused.size > 0) this.refused.delete(delivery);
  }

  private pause(job: Job, failures: number): Promise<void> {
    if (this.recovery.signal.aborted) this.recovery = new AbortController();
    const ms = Math.max(backoffMs(failures, BACKOFF), (this.refused.size * 1000) / TRIES_PER_SECOND);
    return sleep(ms, AbortSignal.any([job.lost, this.recovery.signal]));
  }

  private apply(job: Job, disposition: Disposition): Promise<void> {
    const { delivery } = job;
    if (disposition.action === 'acknowledge') return delivery.acknowledge();
    if (disposition.action === 'requeue')
      return delivery.requeue(disposition.counts, disposition.delayMs, disposition.error);
    return this.deadLetter(job, disposition);
  }

  private async deadLetter(
    job: Job,
    { reason, error, stack, counts }: Disposition & { action: 'deadLetter' },
  ): Promise<void> {
    const { group, settings, log } = this.context;
    await job.delivery.deadLetter({
      reason,
      error,
      stack,
      counts,
      group,
      destination: settings.deadLetterName,
    });
    this.deadLettered++;
    log.error({ ...job.logFields, reason, error, attempts: counts.failures }, 'Dead-lettered');
  }
}
