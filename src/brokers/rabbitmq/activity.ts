// Follows what a queue's consumers do, by the management API, and asks it no more often than is of use.
import { isDeepStrictEqual } from 'node:util';
import { problemOf } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { SourceReading } from '../contract.ts';
import { tooSlow } from './errors.ts';
import type { QueueStatistics } from './management.ts';

/** A queue reports every 5 s, the plugin collects the reports every 5 s, and an answer is kept for a moment. */
export const LAG_MS = 12_000;
/** The counters wait for only one of the two. */
const COUNTERS_LAG_MS = 7000;
export const INTERVAL_MS = { active: 1000, failing: 5000, idle: 120_000 };
/** The longest that a slow answer holds up the count of ready messages. It may still come for a later reading. */
const WAIT_MS = { first: 3000, later: 500 };

const NOT_COUNTED =
  'RabbitMQ counts no deliveries from this queue, as with management.rates_mode none or consumers that do not use AMQP 0-9-1';

export type Activity = Pick<SourceReading, 'consumers' | 'problem' | 'warning'>;

export class ActivityWatch {
  private readonly request: () => Promise<QueueStatistics>;
  private readonly now: () => number;
  private activity: Activity | undefined;
  private statistics: QueueStatistics | undefined;
  private isAsking = false;
  private askedAt = -Infinity;
  private activeAt = -Infinity;
  /** Since when messages are held, though RabbitMQ has counted none. */
  private uncountedSince: number | undefined;

  constructor(request: () => Promise<QueueStatistics>, now = () => performance.now()) {
    this.request = request;
    this.now = now;
  }

  /** `isInUse` is whether AMQP shows a message or a consumer. It never fails. */
  async read(isInUse: boolean): Promise<Activity> {
    const now = this.now();
    if (isInUse) this.activeAt = now;
    if (!this.isAsking && now - this.askedAt >= this.intervalMs) {
      this.askedAt = now;
      await succeedsWithin(this.ask(), this.activity ? WAIT_MS.later : WAIT_MS.first);
    }
    const activity = (this.activity ??= this.failure(tooSlow()));
    if (!this.isAsking) return activity;
    const lagMs = LAG_MS + Math.ceil(this.now() - this.askedAt);
    return { ...activity, consumers: { ...activity.consumers, lagMs, isHeldCurrent: undefined } };
  }

  /** A queue is idle only once an answer has had the time to show its last use. */
  private get intervalMs(): number {
    if (this.askedAt - this.activeAt > LAG_MS) return INTERVAL_MS.idle;
    return this.activity?.consumers?.hasFailed ? INTERVAL_MS.failing : INTERVAL_MS.active;
  }

  private async ask(): Promise<void> {
    this.isAsking = true;
    await this.request().then(
      (statistics) => this.note(statistics),
      (error: unknown) => this.fail(error),
    );
    this.isAsking = false;
  }

  private note(statistics: QueueStatistics): void {
    const { messages_unacknowledged: held, message_stats: counters, isHeldCurrent } = statistics;
    const now = this.now();
    // A client that polls with basic.get is no consumer, and shows only here.
    if (held > 0 || !isDeepStrictEqual(statistics, this.statistics)) this.activeAt = now;
    this.statistics = statistics;
    if (counters) this.uncountedSince = undefined;
    else if (held > 0) this.uncountedSince ??= now;
    const isCounted = now - (this.uncountedSince ?? now) <= LAG_MS;
    const progress = isCounted ? { finished: finishedIn(statistics) } : { whyUncounted: NOT_COUNTED };
    this.activity = {
      consumers: { held, isHeldCurrent, lagMs: isHeldCurrent ? COUNTERS_LAG_MS : LAG_MS, ...progress },
    };
  }

  private fail(error: unknown): void {
    // A failure must not be taken for the answer that showed an idle queue, or it would stand for minutes.
    if (!this.activity?.consumers?.hasFailed) this.activeAt = this.now();
    this.activity = this.failure(error);
  }

  /** An address that has never answered is likely to be wrong, and a hand-over must not go ahead on it. */
  private failure(error: unknown): Activity {
    return {
      consumers: {
        hasFailed: true,
        lagMs: LAG_MS,
        whyUncounted: "RabbitMQ's management API gives no figures",
      },
      [this.statistics ? 'warning' : 'problem']: problemOf(error, 'BrokerMisbehaves'),
    };
  }
}

/** RabbitMQ has no counter of a queue's rejected messages. A consumer that rejects many looks slower than it is. */
function finishedIn({ message_stats: counters }: QueueStatistics): number {
  const { ack = 0, deliver_no_ack = 0, get_no_ack = 0 } = counters ?? {};
  return ack + deliver_no_ack + get_no_ack;
}
