import type { Logger } from '../../common/log.ts';
import type { Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { Consumer, ConsumerListener, SendRequest } from '../contract.ts';
import { Faults } from '../kit/faults.ts';
import { Reconnector } from '../kit/reconnector.ts';
import { keepSubscribed } from '../kit/resubscribe.ts';
import { Connection } from './connection.ts';
import { RabbitDelivery } from './delivery.ts';
import { channelProblem } from './errors.ts';
import { receive } from './headers.ts';
import { Publisher } from './publisher.ts';
import { Redeliveries } from './redeliveries.ts';
import type { Server } from './server.ts';
import { Subscription } from './subscription.ts';

const CLOSE_TIMEOUT_MS = 5000;
/** Resubscribing after an ack timeout works at once, but its cause stays, so it is reported for a while. */
const ACK_TIMEOUT_SHOWN_MS = 60_000;

/** Keeps a subscription to the queue, through lost connections, channels and queues. */
export class RabbitConsumer implements Consumer {
  subscribed = false;
  private readonly queue: string;
  private readonly listener: ConsumerListener;
  private readonly faults: Faults;
  private readonly reconnector: Reconnector<Connection>;
  private readonly publisher: Publisher;
  private readonly redeliveries = new Redeliveries();
  private readonly closing = new AbortController();
  private subscription: Subscription | undefined;
  private limit = 0;

  constructor(server: Server, queue: string, listener: ConsumerListener, log: Logger) {
    this.queue = queue;
    this.listener = listener;
    this.faults = new Faults(log);
    this.reconnector = new Reconnector(() => Connection.open(server, 'drover consumer'));
    this.publisher = new Publisher(server);
    void keepSubscribed(
      this.closing.signal,
      () => this.subscribe(),
      (error) => this.onFailure(error),
    );
  }

  get problem(): Problem | undefined {
    return this.faults.get('subscription') ?? this.faults.get('ackTimeout') ?? this.publisher.problem;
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

  private onFailure(error: unknown): void {
    const problem = channelProblem(error, this.queue);
    this.faults.set('subscription', problem);
    if (problem.reason === 'AckTimeout') this.faults.set('ackTimeout', problem, ACK_TIMEOUT_SHOWN_MS);
    else this.faults.clear('ackTimeout');
    this.redeliveries.noteSubscriptionEnd(problem.reason);
    void this.unsubscribe();
  }

  /** Subscribes, and in the end fails with the reason that the subscription ended. */
  private async subscribe(): Promise<never> {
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
    if (refusal) throw refusal;
    this.subscribed = true;
    this.faults.clear('subscription');
    this.faults.logSubscribed({ queue: this.queue });
    throw await subscription.ended;
  }

  private async unsubscribe(): Promise<void> {
    const abandoned = this.subscription?.abandon();
    this.subscribed = false;
    this.subscription = undefined;
    if (abandoned?.lost.length) this.listener.onLost(abandoned.lost);
    await abandoned?.closed;
  }
}
