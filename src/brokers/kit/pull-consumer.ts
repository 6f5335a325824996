import type { Logger } from '../../common/log.ts';
import type { Problem } from '../../common/problem.ts';
import { sleep, succeedsWithin } from '../../common/time.ts';
import type { Consumer, ConsumerListener, SendRequest } from '../contract.ts';
import { Faults } from './faults.ts';
import { FetchLoop, type FeedName } from './fetch-loop.ts';
import { Leases } from './leases.ts';
import type { Feed, PullDriver, PullHost, PullOptions } from './pull-driver.ts';
import { keepSubscribed } from './resubscribe.ts';

const DEFAULTS: PullOptions = {
  parallelFetches: 1,
  maxIdlePauseMs: 400,
  recheckMs: 5000,
  maxExtend: Infinity,
  closeStepMs: 30_000,
  pipelinesAcks: false,
};

/** The consumer for any broker that lends messages for a time. It reconnects, keeps to the limit and renews leases. */
export class PullConsumer<Receipt> implements Consumer, PullHost<Receipt> {
  subscribed = false;
  readonly faults: Faults;
  private readonly listener: ConsumerListener;
  private readonly driver: PullDriver<Receipt>;
  private readonly options: PullOptions;
  private readonly leases: Leases<Receipt>;
  private readonly fetches: FetchLoop<Receipt>;
  private readonly closing = new AbortController();
  private closed: Promise<void> | undefined;
  /** Aborted with the cause, when the subscription fails. */
  private subscription = new AbortController();
  private isConnected = false;

  constructor(
    createDriver: (host: PullHost<Receipt>) => PullDriver<Receipt>,
    listener: ConsumerListener,
    log: Logger,
  ) {
    this.faults = new Faults(log);
    this.listener = listener;
    this.driver = createDriver(this);
    this.options = { ...DEFAULTS, ...this.driver.options };
    const { pipelinesAcks } = this.options;
    this.leases = new Leases(this.driver, this.options.maxExtend, {
      onLost: (deliveries) => listener.onLost(deliveries),
      onSlotFree: () => this.fetches.wake(),
      onAcknowledging: () => pipelinesAcks && this.fetches.wake(),
    });
    this.fetches = new FetchLoop(this.options, {
      held: () => this.leases.size,
      acknowledging: () => (pipelinesAcks ? this.leases.acknowledging : 0),
      isEager: () => listener.trialRole?.() === 'canary',
      onMessage: (fetched) => {
        const delivery = this.leases.hold(fetched);
        if (!this.closing.signal.aborted) listener.onDelivery(delivery);
      },
      onSuccess: (name) => this.clearFault(name),
      onFailure: (name, error) => {
        this.fetches.withdraw(name);
        this.faults.set(name, error);
        if (name === 'source') this.disconnected(error);
      },
    });
    void keepSubscribed(
      this.closing.signal,
      () => this.subscribe(),
      (error) => {
        this.unsubscribe();
        this.faults.set('connection', error);
      },
    );
  }

  get problem(): Problem | undefined {
    return this.faults.get('connection') ?? this.faults.get('source') ?? this.faults.first;
  }

  get warning(): Problem | undefined {
    return this.driver.warning;
  }

  setLimit(limit: number): Promise<void> {
    return this.fetches.setLimit(this.closing.signal.aborted ? 0 : limit);
  }

  async send(message: SendRequest): Promise<void> {
    await this.driver.send(message);
    this.fetches.wake();
  }

  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  maxRun(): number {
    return this.listener.maxRun?.() ?? 1;
  }

  disconnected(cause: unknown): void {
    this.unsubscribe();
    this.subscription.abort(cause);
  }

  wake(): void {
    this.fetches.wake();
  }

  lose(isLost: (receipt: Receipt) => boolean): void {
    this.leases.loseWhere(isLost);
  }

  offerRetries(feed: Feed<Receipt> | undefined): void {
    if (feed) this.offer('retries', feed);
    else this.clearFault('retries');
  }

  private async subscribe(): Promise<void> {
    this.subscription = new AbortController();
    const ended = AbortSignal.any([this.closing.signal, this.subscription.signal]);
    for (;;) {
      const feed = await this.driver.connect();
      ended.throwIfAborted();
      this.isConnected = true;
      this.offer('source', feed);
      this.clearFault('connection');
      await sleep(this.options.recheckMs, ended);
      ended.throwIfAborted();
    }
  }

  private unsubscribe(): void {
    this.fetches.withdraw('source');
    this.isConnected = false;
    this.subscribed = false;
  }

  /** A failed fetch stands until one succeeds. With no slot to fetch for, none could. */
  private offer(name: FeedName, feed: Feed<Receipt>): void {
    this.fetches.offer(name, feed);
    if (this.fetches.isFull) this.clearFault(name);
  }

  private clearFault(part: FeedName | 'connection'): void {
    this.faults.clear(part);
    if (this.subscribed || !this.isConnected || this.faults.get('source')) return;
    this.subscribed = true;
    this.faults.logSubscribed(this.driver.logFields);
  }

  private async shutDown(): Promise<void> {
    this.closing.abort();
    this.unsubscribe();
    await succeedsWithin(this.fetches.setLimit(0), this.options.closeStepMs);
    await succeedsWithin(this.leases.releaseAll(), this.options.closeStepMs);
    await this.driver.close();
  }
}
