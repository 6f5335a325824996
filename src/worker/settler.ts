import type { Delivery } from '../brokers/contract.ts';
import type { Logger } from '../common/log.ts';
import { problemOf, sameProblem, type Problem } from '../common/problem.ts';
import { backoffMs, sleep } from '../common/time.ts';
import type { Job } from './job.ts';
import type { Disposition } from './disposition.ts';

const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 5000;

/** Applies dispositions. While the broker will not take a copy, the message stays held and it tries again. */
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
  async settle(job: Job, disposition: Disposition): Promise<void> {
    const { delivery } = job;
    for (let failures = 1; !job.isLost; failures++) {
      try {
        await this.apply(delivery, disposition);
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

  private apply(delivery: Delivery, disposition: Disposition): Promise<void> {
    if (disposition.action === 'acknowledge') return delivery.acknowledge();
    if (disposition.action === 'requeue') return delivery.requeue(disposition.counts, disposition.delayMs);
    return this.deadLetter(delivery, disposition);
  }

  private async deadLetter(
    delivery: Delivery,
    { reason, error, counts }: Disposition & { action: 'deadLetter' },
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
