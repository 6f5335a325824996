import type { NatsSource } from '../../api/source.ts';
import type { Logger } from '../../common/log.ts';
import { problemOf, sameProblem, type Problem } from '../../common/problem.ts';
import { backoffMs, sleep, succeedsWithin } from '../../common/time.ts';
import type { Consumer, ConsumerListener, SendRequest } from '../contract.ts';
import { Reconnector } from '../reconnector.ts';
import { Connection } from './connection.ts';
import { connectionLost, requestProblem } from './errors.ts';
import { Holdings } from './holdings.ts';
import { Intake, type FeedName } from './intake.ts';
import { DelayScheduler } from './delay-scheduler.ts';
import { Publisher } from './publisher.ts';
import type { PullTarget } from './pull.ts';
import type { Servers } from './servers.ts';
import { findSource } from './topology.ts';

const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 3000;
/** A worker with no free slot makes no pull, and would not otherwise learn that its consumer has changed. */
const RECHECK_INTERVAL_MS = 5000;
const CLOSE_STEP_TIMEOUT_MS = 2500;

/** Keeps pulling from the group's consumer, through lost connections, consumers and streams. */
export class NatsConsumer implements Consumer {
  private readonly source: NatsSource;
  private readonly log: Logger;
  private readonly reconnector: Reconnector<Connection>;
  private readonly publisher: Publisher;
  private readonly holdings: Holdings;
  private readonly intake: Intake;
  private readonly scheduler: DelayScheduler;
  private readonly closing = new AbortController();
  private closed: Promise<void> | undefined;
  private pullFailed = new AbortController();
  private isFound = false;
  private fault: Problem | undefined;
  private lastLogged: Problem | undefined;

  constructor(servers: Servers, source: NatsSource, listener: ConsumerListener, log: Logger) {
    const reconnector = new Reconnector(() => Connection.open(servers, 'drover worker'));
    const publisher = new Publisher(reconnector, source, (delayMs) => this.scheduler.expect(delayMs));
    this.source = source;
    this.log = log;
    this.reconnector = reconnector;
    this.publisher = publisher;
    this.holdings = new Holdings({
      reconnector,
      publisher,
      sourceStream: source.stream,
      onLost: (deliveries) => listener.onLost(deliveries),
      onSlotFree: () => this.intake.fillSoon(),
    });
    this.intake = new Intake({
      held: () => this.holdings.size,
      onMessage: (stored, { consumer }) => {
        const delivery = this.holdings.take(stored, consumer);
        if (!this.closing.signal.aborted) listener.onDelivery(delivery);
      },
      onFault: (name, problem) => (name === 'source' ? this.pullFailed.abort(problem) : this.warn(problem)),
    });
    this.scheduler = new DelayScheduler(reconnector, source, {
      publisher,
      onRetriesDue: (feed) => this.offer('retries', feed),
      onNoneDue: () => this.intake.faults.delete('retries'),
      onProblem: (problem) => this.subscribed && this.warn(problem),
    });
    void this.staySubscribed();
  }

  get subscribed(): boolean {
    return this.isFound && !this.intake.faults.has('source');
  }

  get problem(): Problem | undefined {
    const { faults } = this.intake;
    return this.fault ?? faults.get('source') ?? this.scheduler.problem ?? faults.get('retries');
  }

  setLimit(limit: number): Promise<void> {
    return this.intake.setLimit(this.closing.signal.aborted ? 0 : limit);
  }

  send(message: SendRequest): Promise<void> {
    return this.publisher.send(message);
  }

  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    this.closing.abort();
    this.isFound = false;
    await succeedsWithin(
      Promise.all([this.intake.setLimit(0), this.scheduler.stop()]),
      CLOSE_STEP_TIMEOUT_MS,
    );
    await succeedsWithin(this.holdings.giveBack(), CLOSE_STEP_TIMEOUT_MS);
    await this.reconnector.close();
    // A pull that outlasted the first step may have brought more, and their leases must not keep running.
    await this.holdings.giveBack();
  }

  private async staySubscribed(): Promise<void> {
    const { signal } = this.closing;
    for (let failures = 1; !signal.aborted; failures++) {
      const startedAt = performance.now();
      const problem = await this.subscribe().catch((error: unknown) =>
        problemOf(requestProblem(error, `stream "${this.source.stream}"`), 'BrokerUnreachable'),
      );
      if (!problem || signal.aborted) return;
      this.intake.withdraw('source');
      this.isFound = false;
      this.fault = problem;
      this.warn(problem);
      if (performance.now() - startedAt > MAX_PAUSE_MS) failures = 1;
      await sleep(backoffMs(failures, FIRST_PAUSE_MS, MAX_PAUSE_MS) * (0.5 + Math.random()), signal);
    }
  }

  /** Keeps the source on offer, and in the end gives the reason that it could not. */
  private async subscribe(): Promise<Problem | undefined> {
    const { stream, consumer: name } = this.source;
    const connection = await this.reconnector.connection();
    this.pullFailed = new AbortController();
    const ended = AbortSignal.any([this.closing.signal, connection.ended, this.pullFailed.signal]);
    while (!ended.aborted) {
      const { consumer } = await findSource(connection, this.source);
      if (ended.aborted) break;
      this.offer('source', { connection, consumer });
      if (!this.isFound) this.log.info({ stream, consumer: name }, 'Subscribed');
      this.isFound = true;
      this.fault = undefined;
      if (!this.problem) this.lastLogged = undefined;
      await sleep(RECHECK_INTERVAL_MS, ended);
    }
    if (connection.ended.aborted) throw connectionLost();
    return this.pullFailed.signal.reason as Problem | undefined;
  }

  private offer(name: FeedName, feed: PullTarget): void {
    this.holdings.loseAllBefore(feed.consumer);
    this.intake.offer(name, feed);
  }

  private warn(problem: Problem): void {
    if (!sameProblem(problem, this.lastLogged)) this.log.warn({ reason: problem.reason }, problem.message);
    this.lastLogged = problem;
  }
}
