import { problemOf, type Problem } from '../../common/problem.ts';
import { coalesced } from '../../common/time.ts';
import { largestBatch, pull, type PullTarget } from './pull.ts';
import type { Delivered } from './wire.ts';

const MAX_OPEN_PULLS = 4;
/** How long an empty source loses its turn to retries. */
const DRY_FOR_MS = 250;

export type FeedName = 'source' | 'retries';

export interface IntakeHost {
  /** How many deliveries are unsettled. */
  held(): number;
  onMessage(stored: Delivered, feed: PullTarget): void;
  /** The feed is not pulled until it is offered again. */
  onFault(name: FeedName, problem: Problem): void;
}

/** Pulls from the source and from the due retries, and never asks for more than there are free slots. */
export class Intake {
  /** Why the latest pull from a feed failed. */
  readonly faults = new Map<FeedName, Problem>();
  /** Slots that come free together share a pull. */
  readonly fillSoon = coalesced(() => this.fill());
  private readonly host: IntakeHost;
  private readonly feeds = new Map<FeedName, PullTarget>();
  private readonly open = new Set<Promise<void>>();
  private limit = 0;
  private asked = 0;
  private lastPulled: FeedName = 'source';
  private sourceDryUntil = 0;

  constructor(host: IntakeHost) {
    this.host = host;
  }

  /** An offer of retries lasts until a pull finds no more. */
  offer(name: FeedName, feed: PullTarget): void {
    this.feeds.set(name, feed);
    // With no slot to pull for, nothing else could show that the fault has gone.
    if (this.limit <= this.host.held()) this.faults.delete(name);
    this.fillSoon();
  }

  withdraw(name: FeedName): void {
    this.feeds.delete(name);
  }

  async setLimit(limit: number): Promise<void> {
    this.limit = limit;
    this.fillSoon();
    if (this.room < 0) await Promise.all(this.open);
  }

  private get room(): number {
    return this.limit - this.host.held() - this.asked;
  }

  private fill(): void {
    while (this.room > 0 && this.open.size < MAX_OPEN_PULLS) {
      const name = this.nextTurn();
      const feed = this.feeds.get(name);
      if (!feed) return;
      this.lastPulled = name;
      const pulling = this.pullFrom(name, feed).finally(() => {
        this.open.delete(pulling);
        this.fillSoon();
      });
      this.open.add(pulling);
    }
  }

  /** The feeds take turns. If retries always came first, a few that keep failing would shut out new messages. */
  private nextTurn(): FeedName {
    if (!this.feeds.has('retries')) return 'source';
    const sourceMayHaveMore = this.feeds.has('source') && performance.now() >= this.sourceDryUntil;
    return this.lastPulled === 'retries' && sourceMayHaveMore ? 'source' : 'retries';
  }

  private async pullFrom(name: FeedName, feed: PullTarget): Promise<void> {
    const order = { batch: Math.min(this.room, largestBatch(feed)), noWait: this.feeds.has('retries') };
    const isCurrent = (): boolean => this.feeds.get(name) === feed;
    let missing = order.batch;
    this.asked += missing;
    try {
      await pull(feed, order, (stored) => {
        missing--;
        this.asked--;
        this.host.onMessage(stored, feed);
      });
      this.faults.delete(name);
      if (missing > 0 && name === 'source') this.sourceDryUntil = performance.now() + DRY_FOR_MS;
      if (missing > 0 && name === 'retries' && isCurrent()) this.withdraw(name);
    } catch (error) {
      // A later offer is a later word that the consumer is there.
      if (!isCurrent()) return;
      const problem = problemOf(error, 'BrokerUnreachable');
      this.withdraw(name);
      this.faults.set(name, problem);
      this.host.onFault(name, problem);
    } finally {
      this.asked -= missing;
    }
  }
}
