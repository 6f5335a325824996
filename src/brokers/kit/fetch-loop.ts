import { backoffMs, coalesced } from '../../common/time.ts';
import type { Feed, Fetched, PullOptions } from './pull-driver.ts';

/** How long an empty source loses its turn to retries. */
const EMPTY_FOR_MS = 250;
const EAGER_PAUSE_MS = 50;

export type FeedName = 'source' | 'retries';

interface FetchListener<Receipt> {
  /** How many deliveries are unsettled. */
  held(): number;
  /** How many of those need no slot, since their acknowledgements are on the way. */
  acknowledging(): number;
  /** Whether to poll often, since other workers would otherwise leave a canary too few messages. */
  isEager(): boolean;
  onMessage(fetched: Fetched<Receipt>): void;
  onSuccess(name: FeedName): void;
  onFailure(name: FeedName, error: unknown): void;
}

/** Fetches as slots come free, and never asks for more: a message in a buffer is one that an idle worker cannot have. */
export class FetchLoop<Receipt> {
  private readonly options: PullOptions;
  private readonly listener: FetchListener<Receipt>;
  private readonly feeds = new Map<FeedName, Feed<Receipt>>();
  private readonly open = new Set<Promise<void>>();
  /** Slots that come free together share a fetch. */
  private readonly fillSoon = coalesced(() => this.fill());
  private limit = 0;
  private asked = 0;
  private lastFetched: FeedName = 'source';
  private sourceEmptyUntil = 0;
  private idlePause: NodeJS.Timeout | undefined;
  private idlePauses = 0;
  private isWoken = false;

  constructor(options: PullOptions, listener: FetchListener<Receipt>) {
    this.options = options;
    this.listener = listener;
  }

  get isFull(): boolean {
    return this.limit <= this.held;
  }

  offer(name: FeedName, feed: Feed<Receipt>): void {
    if (!this.feeds.has(name)) this.wake();
    this.feeds.set(name, feed);
  }

  withdraw(name: FeedName): void {
    this.feeds.delete(name);
  }

  /** Resolves once no open fetch can take the worker past the limit. */
  async setLimit(limit: number): Promise<void> {
    this.limit = limit;
    this.wake();
    if (this.room < 0) await Promise.all(this.open);
  }

  /** Cuts an idle pause short, since there may be a new slot or a new message. */
  wake(): void {
    clearTimeout(this.idlePause);
    this.idlePause = undefined;
    this.isWoken = true;
    this.fillSoon();
  }

  private get room(): number {
    return this.limit - this.held - this.asked;
  }

  /** A server that delivers but confirms nothing must not have the worker go on without end. */
  private get held(): number {
    return this.listener.held() - Math.min(this.listener.acknowledging(), this.limit);
  }

  /** While the open fetches ask for more than another could, it would only cost a request. */
  private get isFetchDue(): boolean {
    const { room } = this;
    return room > 0 && room >= this.asked && this.open.size < this.options.parallelFetches && !this.idlePause;
  }

  private fill(): void {
    while (this.isFetchDue) {
      const name = this.nextFeed();
      const feed = this.feeds.get(name);
      if (!feed) return;
      this.lastFetched = name;
      this.isWoken = false;
      const fetching = this.fetch(name, feed).finally(() => {
        this.open.delete(fetching);
        this.fillSoon();
      });
      this.open.add(fetching);
    }
  }

  /** The feeds take turns. If retries always came first, a few that keep failing would shut out new messages. */
  private nextFeed(): FeedName {
    if (!this.feeds.has('retries')) return 'source';
    const sourceMayHaveMore = this.feeds.has('source') && performance.now() >= this.sourceEmptyUntil;
    return this.lastFetched === 'retries' && sourceMayHaveMore ? 'source' : 'retries';
  }

  private async fetch(name: FeedName, feed: Feed<Receipt>): Promise<void> {
    const request = { max: Math.min(this.room, feed.maxFetch), mayWait: !this.feeds.has('retries') };
    let missing = request.max;
    this.asked += missing;
    try {
      const mayHaveMore = await feed.fetch(request, (fetched) => {
        missing--;
        this.asked--;
        this.listener.onMessage(fetched);
      });
      this.listener.onSuccess(name);
      if (mayHaveMore || missing < request.max) this.idlePauses = 0;
      if (mayHaveMore) return;
      if (name === 'source') this.onSourceEmpty();
      // A later offer says that more have fallen due.
      else if (this.feeds.get(name) === feed) this.withdraw(name);
    } catch (error) {
      // A feed that has been offered since shows that the fault is over.
      if (this.feeds.get(name) === feed) this.listener.onFailure(name, error);
    } finally {
      this.asked -= missing;
    }
  }

  private onSourceEmpty(): void {
    this.sourceEmptyUntil = performance.now() + EMPTY_FOR_MS;
    const maxMs = Math.min(this.options.maxIdlePauseMs, this.listener.isEager() ? EAGER_PAUSE_MS : Infinity);
    const pauseMs = backoffMs(this.idlePauses + 1, { firstMs: 25, maxMs });
    if (pauseMs === 0 || this.isWoken || this.feeds.has('retries')) return;
    this.idlePause ??= setTimeout(() => {
      // Only here, since a pause that is cut short says nothing of how idle the source is.
      this.idlePauses++;
      this.wake();
    }, pauseMs);
  }
}
