import type { Delivery } from '../brokers/contract.ts';
import type { Logger } from '../common/log.ts';
import { problemOf, sameProblem, type Problem } from '../common/problem.ts';
import { backoffMs, sleep } from '../common/time.ts';
import type { Job } from './job.ts';
import type { Verdict } from './verdict.ts';

const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 5000;

/** Carries out verdicts. While the broker will not take a copy, the message stays held and it tries again. */
export class Settler {
  deadLettered = 0;
  private readonly group: string;
  private readonly deadLetterName: () => string | undefined;
  private readonly log: Logger;
  private readonly refused = new Map<Delivery, Problem>();

  constructor(group: string, deadLetterName: () => string | undefined, log: Logger) {
    this.group = group;
    this.deadLetterName = deadLetterName;
    this.log = log;
  }

  get problem(): Problem | undefined {
    return this.refused.values().next().value;
  }

  /** Resolves once the message is settled, or lost. */
  async settle(job: Job, verdict: Verdict): Promise<void> {
    const { delivery } = job;
    for (let failures = 1; !job.isLost; failures++) {
      try {
        await this.carryOut(delivery, verdict);
        break;
      } catch (error) {
        const problem = problemOf(error, 'BrokerUnreachable');
        if (!sameProblem(problem, this.problem)) this.log.warn({ reason: problem.reason }, problem.message);
        this.refused.set(delivery, problem);
        await sleep(backoffMs(failures, FIRST_PAUSE_MS, MAX_PAUSE_MS), job.lost);
      }
    }
    this.refused.delete(delivery);
  }

  private carryOut(delivery: Delivery, verdict: Verdict): Promise<void> {
    if (verdict.action === 'acknowledge') return delivery.acknowledge();
    if (verdict.action === 'requeue') return delivery.requeue(verdict.counts, verdict.delayMs);
    return this.deadLetter(delivery, verdict);
  }

  private async deadLetter(
    delivery: Delivery,
    { reason, error, counts }: Verdict & { action: 'deadLetter' },
  ): Promise<void> {
    await delivery.deadLetter({
      reason,
      error,
      counts,
      group: this.group,
      destination: this.deadLetterName(),
    });
    this.deadLettered++;
    this.log.error(
      { messageId: delivery.message.id, reason, error, attempts: counts.failures },
      'Dead-lettered',
    );
  }
}
