import type { Consumer, ConsumerListener, Delivery } from '../brokers/contract.ts';
import { Changes } from '../common/changes.ts';
import { ChurnMap } from '../common/churn.ts';
import { sleep } from '../common/time.ts';
import { BodySizes } from './body-sizes.ts';
import type { Disposition } from './disposition.ts';
import { Job } from './job.ts';
import type { StageContext } from './stage-context.ts';
import { Utilization } from './utilization.ts';

/** Bounds the memory that a broker which confirms nothing can tie up. */
const MAX_EXTRA_FOR_SLOW = 100;

export type OpenConsumer = (listener: ConsumerListener) => Consumer;

interface LaterStages {
  onJob(job: Job): void;
  /** The broker has taken the message back. Gives whether an attempt on it still runs. */
  onLost(job: Job): boolean;
  isOneAtATime(): boolean;
}

interface IntakeState {
  /** `concurrency`, or fewer where bodies are large. */
  slots: number;
  /** The worker drains, the group is paused, or the handler cannot take a message. */
  closed: boolean;
  /** The circuit breaker is open, or suspects are being run alone. */
  oneAtATime: boolean;
  /** Attempts that go on though the broker has taken their message back. */
  lost: number;
  /** Finished messages whose copy the broker is slow to take. */
  slowToSettle: number;
}

/** How many unsettled messages the broker may leave with this worker: no more than it can start at once. */
export function intakeLimit({ slots, closed, oneAtATime, lost, slowToSettle }: IntakeState): number {
  if (closed) return 0;
  return Math.max(0, (oneAtATime ? 1 : slots) - lost) + Math.min(slowToSettle, MAX_EXTRA_FOR_SLOW);
}

/** Takes messages from the broker, keeps count of those in hand, and tells the broker how many more may come. */
export class Intake {
  readonly consumer: Consumer;
  readonly utilization = new Utilization();
  /** Notified at each `adjust`. */
  readonly changes = new Changes();
  /** Resolves once the broker keeps to the latest limit. */
  limitInForce = Promise.resolve();
  private limit = 0;
  private readonly context: StageContext;
  private readonly later: LaterStages;
  private readonly sizes = new BodySizes();
  private readonly draining = new AbortController();
  private readonly jobs = new ChurnMap<Delivery, Job>();
  private readonly lost = new Set<Job>();
  private readonly slowToSettle = new Set<Job>();

  constructor(openConsumer: OpenConsumer, context: StageContext, later: LaterStages) {
    this.context = context;
    this.later = later;
    this.consumer = openConsumer({
      onDelivery: (delivery) => this.take(delivery),
      onLost: (deliveries) => this.lose(deliveries),
    });
  }

  get isClosed(): boolean {
    return this.draining.signal.aborted || this.context.settings.paused || !this.context.runner.accepting;
  }

  get isEmpty(): boolean {
    return this.jobs.size === 0;
  }

  /** Set while large bodies leave room for fewer messages than `concurrency`. */
  get reducedSlots(): number | undefined {
    return !this.isEmpty && this.slots < this.context.settings.concurrency ? this.slots : undefined;
  }

  isAlone(job: Job): boolean {
    return this.jobs.size - this.slowToSettle.size === 1 && !this.slowToSettle.has(job);
  }

  mayStart(job: Job): boolean {
    return !this.isClosed && !job.isLost;
  }

  /** Works out the limit again. To be called after any change to what it depends on. */
  adjust(): void {
    const limit = intakeLimit({
      slots: this.slots,
      closed: this.isClosed,
      oneAtATime: this.later.isOneAtATime(),
      lost: this.lost.size,
      slowToSettle: this.slowToSettle.size,
    });
    if (limit !== this.limit) this.limitInForce = this.consumer.setLimit(limit);
    this.limit = limit;
    this.changes.notify();
  }

  /** Waits for the limit first, since messages may still come until that is in force. */
  until(condition: () => boolean): Promise<void> {
    return this.limitInForce.then(() => this.changes.until(condition));
  }

  /** Keeps the message in its slot for a while, unless the worker drains or the broker takes it back. */
  hold(job: Job, ms: number): Promise<void> {
    return sleep(ms, AbortSignal.any([this.draining.signal, job.lost]));
  }

  /** Lets another message have its slot. */
  markSlowToSettle(job: Job): void {
    this.slowToSettle.add(job);
    this.adjust();
  }

  /** For a message that is settled, or lost. */
  release(job: Job, disposition: Disposition): void {
    this.jobs.delete(job.delivery);
    this.sizes.remove(job.bytes);
    this.lost.delete(job);
    this.slowToSettle.delete(job);
    this.utilization.end(disposition.action !== 'requeue' || disposition.delayMs > 0, performance.now());
    this.adjust();
  }

  close(): void {
    this.draining.abort();
    this.adjust();
  }

  private get slots(): number {
    const { concurrency, maxBytesInFlight } = this.context.settings;
    return this.sizes.slots(concurrency, maxBytesInFlight);
  }

  private take(delivery: Delivery): void {
    const job = new Job(delivery);
    this.jobs.set(delivery, job);
    this.sizes.add(job.bytes);
    this.utilization.begin(performance.now());
    this.later.onJob(job);
  }

  private lose(deliveries: Delivery[]): void {
    const messageIds = deliveries.slice(0, 10).map(({ message }) => message.id);
    const { log } = this.context;
    log.warn({ count: deliveries.length, messageIds }, 'The broker has taken back unsettled messages');
    for (const job of deliveries.flatMap((delivery) => this.jobs.get(delivery) ?? [])) {
      job.lose();
      if (this.later.onLost(job)) this.lost.add(job);
    }
    this.adjust();
  }
}
