import type { SqsSource } from '../../api/source.ts';
import { tryJson } from '../../common/json.ts';
import { sum } from '../../common/numbers.ts';
import { isRecord } from '../../common/objects.ts';
import type { Problem } from '../../common/problem.ts';
import type { SourceDetails, SourceReading } from '../contract.ts';
import { counted, type MonitorDriver } from '../kit/checked-monitor.ts';
import { Client } from './client.ts';
import { unlessMissing } from './errors.ts';
import { Cache } from './cache.ts';
import { checkAllowed, type Login } from './login.ts';
import { deadLetterQueueOf, isFifo, retryQueueOf } from './names.ts';
import { Queue, type Attributes } from './queue.ts';

/** How far behind SQS's counts can be, with the time for which a reading is kept. */
export const LAG_MS = 65_000;
/** The longest time between two calls, which sets what an idle group costs. */
export const KEPT_MS = { counts: 5000, deadLetters: 60_000 };
/** The receives that a message can have through no fault of its own. In a FIFO queue, nine before it can fail. */
const SAFE_RECEIVES = { standard: 5, fifo: 15 };

interface Counts {
  ready: number;
  delayed: number;
  warning: Problem | undefined;
}

export class SqsMonitor implements MonitorDriver {
  private readonly login: Login;
  private readonly source: SqsSource;
  private readonly deadLetterName: string | undefined;
  private readonly client: Client;
  private readonly queues: Record<'source' | 'dead', Queue> & { retries: Queue | undefined };
  private readonly counts = new Cache(KEPT_MS.counts, () => this.count());
  private readonly dead = new Cache(KEPT_MS.deadLetters, () => this.countDead());

  constructor(login: Login, source: SqsSource, deadLetterName: string | undefined) {
    const { queue, account } = source;
    this.login = login;
    this.source = source;
    this.deadLetterName = deadLetterName;
    this.client = new Client(login, { limited: true });
    this.queues = {
      source: new Queue(this.client, queue, account),
      retries: isFifo(queue) ? new Queue(this.client, retryQueueOf(queue)) : undefined,
      dead: new Queue(this.client, deadLetterQueueOf(queue, deadLetterName)),
    };
  }

  async read(): Promise<SourceReading> {
    const { ready, warning } = await this.counts.get(performance.now());
    return { ready, lagMs: LAG_MS, warning };
  }

  async details(): Promise<SourceDetails> {
    return { delayed: (await this.counts.get(performance.now())).delayed };
  }

  async deadLetters(): Promise<number> {
    if (this.deadLetterName) checkAllowed(this.login, this.deadLetterName);
    // While there are none, the supervisor asks seldom, or because a worker has just made one.
    return this.dead.get(performance.now(), (count) => count > 0);
  }

  async declare(): Promise<boolean> {
    if (!this.source.declare) return false;
    await this.queues.source.create();
    this.counts.forget();
    return true;
  }

  async close(): Promise<void> {
    this.client.close();
  }

  private async count(): Promise<Counts> {
    const source = await this.queues.source.attributes();
    const retries = await this.queues.retries?.attributes().catch(unlessMissing);
    const total = (name: keyof Attributes): number =>
      sum((retries ? [source, retries] : [source]).map((attributes) => countIn(attributes, name)));
    return {
      ready: total('ApproximateNumberOfMessages'),
      delayed: total('ApproximateNumberOfMessagesDelayed'),
      warning: redriveWarning(this.source.queue, source.RedrivePolicy),
    };
  }

  /** Those that a person is looking at are in flight. */
  private async countDead(): Promise<number> {
    const attributes = await this.queues.dead.attributes().catch(unlessMissing);
    if (!attributes) return 0;
    return (
      countIn(attributes, 'ApproximateNumberOfMessages') +
      countIn(attributes, 'ApproximateNumberOfMessagesNotVisible')
    );
  }
}

export function redriveWarning(queue: string, policy: string | undefined): Problem | undefined {
  const json = tryJson(policy ?? '');
  const most = isRecord(json) ? Number(json.maxReceiveCount) : NaN;
  const safe = SAFE_RECEIVES[isFifo(queue) ? 'fifo' : 'standard'];
  if (!(most < safe)) return undefined;
  return {
    reason: 'RedriveTooSoon',
    message: `Queue "${queue}" has a redrive policy with a maxReceiveCount of ${most}. SQS also counts receives that are no attempt, so it can move a message before its retries are done, and with no error. Raise it to ${safe} or more, or remove the policy.`,
  };
}

export function countIn(attributes: Attributes, name: keyof Attributes): number {
  return counted(Number(attributes[name] || NaN));
}
