import type { ConsumerInfo } from '@nats-io/jetstream';
import { ChurnMap } from '../../common/churn.ts';
import { batched } from '../../common/batched.ts';
import type { ConsumerListener, Delivery } from '../contract.ts';
import type { Reconnector } from '../reconnector.ts';
import type { Connection } from './connection.ts';
import { NatsDelivery } from './delivery.ts';
import { unlessMissing } from './errors.ts';
import { receive } from './headers.ts';
import { Lease } from './lease.ts';
import type { Publisher } from './publisher.ts';
import { plain, type Delivered } from './wire.ts';

/** Most lost messages go to another worker, so only the latest are remembered. */
const MAX_REMEMBERED = 10_000;
/** One consumer's time of creation is stored more than once, and reads a little differently after a restart. */
const CREATION_DRIFT_MS = 1000;
const CHECK_STANDS_MS = 250;
const ACK = plain('+ACK');

export interface HoldingsHost extends Pick<ConsumerListener, 'onLost'> {
  reconnector: Reconnector<Connection>;
  publisher: Publisher;
  sourceStream: string;
  onSlotFree(): void;
}

/** The messages that one worker holds. */
export class Holdings {
  private readonly host: HoldingsHost;
  private readonly held = new ChurnMap<string, { lease: Lease; from: ConsumerInfo }>();
  /** Their redelivery is no sign that a worker has died. */
  private readonly lostHere = new Set<string>();
  private readonly acknowledgers = new WeakMap<ConsumerInfo, (lease: Lease) => Promise<void>>();
  private readonly checks = new Map<string, { connection: Connection; at: number; done: Promise<void> }>();

  constructor(host: HoldingsHost) {
    this.host = host;
  }

  get size(): number {
    return this.held.size;
  }

  take(stored: Delivered, from: ConsumerInfo): Delivery {
    const { reconnector, publisher, sourceStream } = this.host;
    const key = `${stored.stream} ${stored.sequence}`;
    this.held.get(key)?.lease.end('lost');
    const isCrashRedelivery = !this.lostHere.delete(key) && stored.deliveries > 1;
    const lease = new Lease(reconnector, stored, from.config, {
      acknowledge: this.acknowledgerFor(from),
      onEnd: (how) => {
        this.held.delete(key);
        if (how === 'lost') this.lose(key, delivery);
        this.host.onSlotFree();
      },
    });
    const delivery: Delivery = new NatsDelivery(
      receive(stored, sourceStream),
      isCrashRedelivery,
      lease,
      publisher,
    );
    this.held.set(key, { lease, from });
    return delivery;
  }

  /** A consumer that has been made anew reuses the sequence numbers, so an old acknowledgement could hit anything. */
  loseAllBefore({ stream_name: stream, created }: ConsumerInfo): void {
    for (const { lease, from } of this.held.values())
      if (from.stream_name === stream && Date.parse(created) - Date.parse(from.created) > CREATION_DRIFT_MS)
        lease.end('lost');
  }

  async giveBack(): Promise<void> {
    await Promise.allSettled([...this.held.values()].map(({ lease }) => lease.giveBack()));
  }

  private acknowledgerFor(consumer: ConsumerInfo): (lease: Lease) => Promise<void> {
    let acknowledge = this.acknowledgers.get(consumer);
    if (!acknowledge) {
      acknowledge = batched(Infinity, (leases: Lease[]) => this.acknowledge(leases, consumer));
      this.acknowledgers.set(consumer, acknowledge);
    }
    return acknowledge;
  }

  /** A consumer reads its acknowledgements in order, so its answer to the last stands for all. */
  private async acknowledge(leases: Lease[], consumer: ConsumerInfo): Promise<void> {
    const connection = await this.host.reconnector.connection();
    await this.check(connection, consumer);
    const subjects = leases.filter(({ isHeld }) => isHeld).map(({ ackSubject }) => ackSubject);
    const last = subjects.pop();
    for (const subject of subjects) connection.publish(subject, ACK.body);
    if (last !== undefined) await connection.request(last, ACK);
  }

  /** A worker with no free slot makes no pull, and so is not told that its consumer has been deleted. */
  private check(connection: Connection, { stream_name: stream, name }: ConsumerInfo): Promise<void> {
    const last = this.checks.get(stream);
    if (last?.connection === connection && performance.now() - last.at < CHECK_STANDS_MS) return last.done;
    const done = unlessMissing(connection.api.consumers.info(stream, name)).then((present) => {
      if (present) return this.loseAllBefore(present);
      for (const { lease, from } of this.held.values()) if (from.stream_name === stream) lease.end('lost');
    });
    this.checks.set(stream, { connection, at: performance.now(), done });
    return done;
  }

  private lose(key: string, delivery: Delivery): void {
    this.lostHere.add(key);
    const [oldest = key] = this.lostHere;
    if (this.lostHere.size > MAX_REMEMBERED) this.lostHere.delete(oldest);
    this.host.onLost([delivery]);
  }
}
