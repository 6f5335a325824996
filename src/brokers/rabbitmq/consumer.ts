import type { Logger } from '../../common/log.ts';
import { problemOf, sameProblem, type Problem } from '../../common/problem.ts';
import { backoffMs, sleep, succeedsWithin } from '../../common/time.ts';
import type { Consumer, ConsumerListener, SendRequest } from '../contract.ts';
import { Reconnector } from '../reconnector.ts';
import { Connection } from './connection.ts';
import { RabbitDelivery } from './delivery.ts';
import { channelProblem } from './errors.ts';
import { receive } from './headers.ts';
import { Publisher } from './publisher.ts';
import { Redeliveries } from './redeliveries.ts';
import type { Server } from './server.ts';
import { Subscription } from './subscription.ts';

const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 3000;
const CLOSE_TIMEOUT_MS = 5000;
/** Resubscribing after an ack timeout works at once, but its cause stays, so it is reported for a while. */
const ACK_TIMEOUT_SHOWN_MS = 60_000;

/** Keeps a subscription to the queue, through lost connections, channels and queues. */
export class RabbitConsumer implements Consumer {
  subscribed = false;
  private readonly queue: string;
  private readonly listener: ConsumerListener;
  private readonly log: Logger;
  private readonly reconnector: Reconnector<Connection>;
  private readonly publisher: Publisher;
  private readonly redeliveries = new Redeliveries();
  private readonly closing = new AbortController();
  private subscription: Subscription | undefined;
  private limit = 0;
  private lastFault: { problem: Problem; at: number } | undefined;

  constructor(server: Server, queue: string, listener: ConsumerListener, log: Logger) {
    this.queue = queue;
    this.listener = listener;
    this.log = log;
    this.reconnector = new Reconnector(() => Connection.open(server, 'drover consumer'));
    this.publisher = new Publisher(server);
    void this.staySubscribed();
  }

  get problem(): Problem | undefined {
    const fault = this.lastFault;
    const lingers =
      fault?.problem.reason === 'AckTimeout' && performance.now() - fault.at < ACK_TIMEOUT_SHOWN_MS;
    return !this.subscribed || lingers ? fault?.problem : this.publisher.problem;
  }

  async setLimit(limit: number): Promise<void> {
    this.limit = limit;
    await this.subscription?.setLimit(limit);
  }

  send(message: SendRequest): Promise<void> {
    return this.publisher.send(message);
  }

  async close(): Promise<void> {
    this.closing.abort();
    // Closing the channel first is what makes the broker process the last acknowledgements.
    await succeedsWithin(this.unsubscribe(), CLOSE_TIMEOUT_MS);
    await Promise.all([this.reconnector.close(), this.publisher.close()]);
  }

  private async staySubscribed(): Promise<void> {
    const { signal } = this.closing;
    for (let failures = 1; !signal.aborted; failures++) {
      const startedAt = performance.now();
      const cause = await this.subscribe().catch((error: unknown) => channelProblem(error, this.queue));
      if (signal.aborted) return;
      const problem = problemOf(cause, 'BrokerUnreachable');
      if (this.subscribed || !sameProblem(problem, this.lastFault?.problem)) {
        this.log.warn({ reason: problem.reason }, problem.message);
      }
      this.redeliveries.noteSubscriptionEnd(problem.reason);
      this.lastFault = { problem, at: performance.now() };
      void this.unsubscribe();
      if (performance.now() - startedAt > MAX_PAUSE_MS) failures = 1;
      await sleep(backoffMs(failures, FIRST_PAUSE_MS, MAX_PAUSE_MS) * (0.5 + Math.random()), signal);
    }
  }

  /** Subscribes, and in the end gives the reason that the subscription ended. */
  private async subscribe(): Promise<Error> {
    const connection = await this.reconnector.connection();
    const channel = await connection.channel();
    await channel.checkQueue(this.queue);
    const subscription: Subscription = new Subscription(channel, this.queue, (raw, hold) => {
      const isCrashRedelivery =
        this.redeliveries.isCrashRedelivery(raw.fields.redelivered, this.limit) &&
        !subscription.mayHaveReturned(raw);
      const delivery = new RabbitDelivery(
        receive(raw, this.queue, Date.now()),
        isCrashRedelivery,
        subscription,
        this.publisher,
      );
      hold(delivery);
      this.listener.onDelivery(delivery);
    });
    this.subscription = subscription;
    const refusal = await Promise.race([subscription.ended, subscription.setLimit(this.limit)]);
    if (refusal) return refusal;
    this.subscribed = true;
    this.log.info({ queue: this.queue }, 'Subscribed');
    return subscription.ended;
  }

  private async unsubscribe(): Promise<void> {
    const abandoned = this.subscription?.abandon();
    this.subscribed = false;
    this.subscription = undefined;
    if (abandoned?.lost.length) this.listener.onLost(abandoned.lost);
    await abandoned?.closed;
  }
}
