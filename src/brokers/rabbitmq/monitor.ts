import type { RabbitSource } from '../../api/source.ts';
import type { Problem } from '../../common/problem.ts';
import { withDeadline } from '../../common/time.ts';
import type { SourceDetails, SourceReading } from '../contract.ts';
import type { MonitorDriver } from '../kit/checked-monitor.ts';
import { Connection } from './connection.ts';
import { DelayCounter } from './delay-index.ts';
import { isLimitOf } from './limits.ts';
import { overflowRisk, policyDropsHead } from './overflow-policy.ts';
import {
  deadLetterRisk,
  expiresUnlessConsumed,
  settingsProblem,
  sourceRisk,
  WOULD_EXPIRE,
  type QueueSettings,
} from './queue-settings.ts';
import type { Server } from './server.ts';
import { READ_TIMEOUT_MS, serially, SourceQueue } from './source-queue.ts';
import { deadLetterQueue } from './topology.ts';

const POLICY_CHECK_MS = { interval: 3_600_000, retry: 300_000 };

export class RabbitMonitor implements MonitorDriver {
  readonly deadline: MonitorDriver['deadline'];
  private readonly server: Server;
  private readonly source: RabbitSource;
  private readonly deadLetterQueue: string;
  private readonly queue: SourceQueue;
  private readonly delays: DelayCounter;
  private deadLetterQueueExists: boolean | undefined;
  private policy = { checkAt: 0, dropsHead: false };

  constructor(server: Server, source: RabbitSource, deadLetterName: string | undefined) {
    this.server = server;
    this.source = source;
    this.deadLetterQueue = deadLetterQueue(source.queue, deadLetterName);
    this.queue = new SourceQueue(server, source);
    this.deadline = this.queue.deadline;
    this.delays = new DelayCounter(source.queue, (queue) => this.depth(queue));
  }

  async read(): Promise<SourceReading> {
    const { messageCount: ready } = await this.queue.count();
    return expiresUnlessConsumed(this.queue.knownSettings)
      ? { ready, keepAliveReason: WOULD_EXPIRE }
      : { ready };
  }

  isStillEmpty(): Promise<boolean> {
    return this.queue.isStillEmpty();
  }

  async deadLetters(): Promise<number> {
    const depth = await this.depth(this.deadLetterQueue);
    this.deadLetterQueueExists = depth !== undefined;
    return depth ?? 0;
  }

  /** The age of the oldest message cannot be known without taking it. */
  async details(): Promise<SourceDetails> {
    const { queue } = this.source;
    const delayed = await this.delays.count(performance.now());
    const source = await this.queue.settingsOf(queue);
    const risks = [
      sourceRisk(queue, source),
      await this.deadLetterRisk(source),
      this.policy.dropsHead && overflowRisk(queue),
    ].filter(Boolean);
    const warning = risks.length > 0 ? { reason: 'MessagesAtRisk', message: risks.join(' ') } : undefined;
    return { delayed, blocked: 0, problem: settingsProblem(queue, source), warning };
  }

  async upkeep(): Promise<{ problem?: Problem }> {
    await this.queue.settingsOf(this.source.queue);
    if (this.delays.hasFoundQueues && performance.now() >= this.policy.checkAt)
      void this.checkPolicy().catch((error: unknown) => {
        if (isLimitOf('connections', error)) this.policy.checkAt = performance.now() + POLICY_CHECK_MS.retry;
      });
    return this.queue.keepBound();
  }

  declare(): Promise<boolean> {
    return this.queue.declare();
  }

  close(): Promise<void> {
    return this.queue.close();
  }

  private async depth(queue: string): Promise<number | undefined> {
    return (await this.queue.find(queue))?.messageCount;
  }

  private async deadLetterRisk(source: QueueSettings): Promise<string | undefined> {
    if (source.type !== 'quorum') return undefined;
    if (this.deadLetterQueueExists === undefined) await this.deadLetters().catch(() => {});
    if (!this.deadLetterQueueExists) return undefined;
    return deadLetterRisk(this.deadLetterQueue, await this.queue.settingsOf(this.deadLetterQueue), source);
  }

  /** On a connection of its own, because an alarm blocks one that publishes. */
  private async checkPolicy(): Promise<void> {
    this.policy.checkAt = performance.now() + POLICY_CHECK_MS.interval;
    await serially(await this.queue.connection(), async () => {
      const connection = await Connection.open(this.server, 'drover supervisor');
      const checking = withDeadline(
        policyDropsHead(connection, this.source.queue),
        READ_TIMEOUT_MS,
        () => new Error('Too late'),
      );
      this.policy.dropsHead = await checking.finally(() => connection.close());
    });
  }
}
