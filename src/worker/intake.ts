import type { Consumer, ConsumerListener, Delivery } from '../brokers/contract.ts';
import { Changes } from '../common/changes.ts';
import { ChurnSet } from '../common/churn.ts';
import { LinkedList } from '../common/linked-list.ts';
import { sleep } from '../common/time.ts';
import { BodySizes } from './body-sizes.ts';
import type { Disposition } from './disposition.ts';
import { Job } from './job.ts';
import type { StageContext } from './stage-context.ts';
import { Utilization } from './utilization.ts';

/** With `maxBytesInFlight`, this bounds the memory that a broker which takes no copy can tie up. */
const MAX_SET_ASIDE = 10_000;
/** Large bodies or not. */
const MIN_SET_ASIDE = 4;

export type OpenConsumer = (listener: ConsumerListener) => Consumer;

interface LaterStages {
  onJob(job: Job): void;
  /** The broker has taken the message back. Gives whether an attempt on it still runs. */
  onLost(job: Job): boolean;
  /** The most messages that they want at once. */
  maxSlots(): number;
  /** What the limits can use: at most so many slots, and so many messages beyond them to choose among. */
  wanted(): { slots: number; ahead: number };
  /** At each `adjust`. */
  onChange(): void;
}

interface IntakeState {
  /** All of the worker's, or fewer where bodies are large, the circuit breaker is open, or suspects run alone. */
  slots: number;
  /** The worker drains, the group is paused, or the handler cannot take a message. */
  closed: boolean;
  /** Attempts that go on though the broker has taken their message back. */
  lost: number;
  /** Messages that are held, but need no slot, such as those whose copy the broker is slow to take. */
  setAside: number;
  /** Messages to hold beyond those, for the next batch, or so that tenants can take turns. */
  ahead?: number;
}

/** How many unsettled messages the broker may leave with this worker: but for batches and tenants, no more than it can start at once. */
export function intakeLimit({ slots, closed, lost, setAside, ahead = 0 }: IntakeState): number {
  if (closed) return 0;
  return Math.max(0, slots - lost) + setAside + ahead;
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
  private readonly jobs = new LinkedList<Job>();
  private readonly lost = new Set<Job>();
  private readonly aside = new Set<Job>();
  private bytesAside = 0;
  /** Those that wait for a limit, or go back without having started. */
  private readonly ahead = new ChurnSet<Job>();
  private latest: Job | undefined;

  constructor(openConsumer: OpenConsumer, context: StageContext, later: LaterStages) {
    this.context = context;
    this.later = later;
    this.consumer = openConsumer({
      onDelivery: (delivery) => this.take(delivery),
      onLost: (deliveries) => this.lose(deliveries),
      // Tenants take turns, which could put a run out of order.
      maxRun: () => (context.settings.tenants ? 1 : (context.settings.batch?.size ?? 1)),
      isPaused: () => context.settings.paused,
      mayReceiveAhead: () => context.settings.trial !== 'canary',
      trialRole: () => context.settings.trial,
    });
  }

  /** The worker drains, or the group is paused. */
  get isStopping(): boolean {
    return this.draining.signal.aborted || this.context.settings.paused;
  }

  get isClosed(): boolean {
    return this.isStopping || !this.context.runner.accepting;
  }

  /** Closed for longer than a handler takes to start again, so that waiting messages are better off elsewhere. */
  get isLongClosed(): boolean {
    return this.isStopping || !this.context.runner.ready;
  }

  get isEmpty(): boolean {
    return this.jobs.size === 0;
  }

  /** Set while large bodies, or the handler's processes, leave room for fewer messages than the spec does. */
  get reducedSlots(): number | undefined {
    return !this.isEmpty && this.slots < this.context.settings.slots ? this.slots : undefined;
  }

  get busySlots(): number {
    return this.jobs.size - this.aside.size - this.ahead.size;
  }

  get heldAhead(): number {
    return this.ahead.size;
  }

  /** How many messages may run at this moment. */
  get activeSlots(): number {
    return Math.min(this.slots, this.later.maxSlots());
  }

  /** How many may be past the limits: those, and the next batch. */
  get admissible(): number {
    return this.activeSlots + this.roomAhead(this.nextBatch);
  }

  get isFull(): boolean {
    return this.busySlots >= this.slots;
  }

  mayStart(job: Job): boolean {
    return !this.isClosed && !job.isLost;
  }

  /** Works out the limit again. To be called after any change to what it depends on. */
  adjust(): void {
    const { slots, ahead } = this.later.wanted();
    const { activeSlots } = this;
    const limit = intakeLimit({
      slots: Math.min(activeSlots, slots),
      ahead: this.roomAhead(ahead + (slots > activeSlots ? this.nextBatch : 0)),
      closed: this.isClosed,
      lost: this.lost.size,
      setAside: Math.min(this.aside.size, this.roomAside),
    });
    if (limit !== this.limit) this.limitInForce = this.consumer.setLimit(limit);
    this.limit = limit;
    this.changes.notify();
    this.later.onChange();
  }

  /** Waits for the limit first, since messages may still come until that is in force. */
  until(condition: () => boolean): Promise<void> {
    return this.limitInForce.then(() => this.changes.until(condition));
  }

  /** Keeps the message in its slot for a while, unless the worker drains or the broker takes it back. */
  hold(job: Job, ms: number): Promise<void> {
    return sleep(ms, AbortSignal.any([this.draining.signal, job.lost]));
  }

  /** The message takes no slot, and is no work, until `occupySlot`. */
  holdAhead(job: Job): void {
    this.ahead.add(job);
    this.utilization.end(false, performance.now());
  }

  occupySlot(job: Job): void {
    if (this.ahead.size > 0 && this.ahead.delete(job)) this.utilization.begin(performance.now());
  }

  /** Lets another message have its slot. */
  setAside(job: Job): void {
    if (this.aside.has(job)) return;
    this.occupySlot(job);
    this.aside.add(job);
    this.bytesAside += job.bytes;
    this.utilization.setAside(this.aside.size, performance.now());
    this.adjust();
  }

  /** As `hold`, but another message may have the slot meanwhile. */
  async holdAside(job: Job, ms: number): Promise<void> {
    this.setAside(job);
    await this.hold(job, ms);
    this.takeBack(job);
  }

  /** For a message that is settled, or lost. */
  release(job: Job, disposition: Disposition): void {
    this.occupySlot(job);
    if (job.link) this.jobs.remove(job.link);
    job.link = undefined;
    job.previous = undefined;
    this.sizes.remove(job.bytes);
    if (job.isLost) this.lost.delete(job);
    this.takeBack(job);
    const isFinished =
      disposition.action !== 'requeue' || (disposition.delayMs > 0 && job.startedAt !== undefined);
    this.utilization.end(isFinished, performance.now());
    this.adjust();
  }

  close(): void {
    this.draining.abort();
    this.adjust();
  }

  private get slots(): number {
    const { slots, concurrency, batch, maxBytesInFlight } = this.context.settings;
    // A handler that restarts has none for a moment, which says nothing of what the worker can do.
    return Math.min(
      this.sizes.slots(slots, maxBytesInFlight),
      (this.context.runner.slots || concurrency) * (batch?.size ?? 1),
    );
  }

  /** It fills while the others run. Else a small batch would leave room for only another small one. */
  private get nextBatch(): number {
    return this.context.settings.batch?.size ?? 0;
  }

  private roomAhead(wanted: number): number {
    if (wanted === 0 || this.later.maxSlots() < Infinity) return 0;
    const { slots } = this;
    return Math.max(0, this.sizes.slots(slots + wanted, this.context.settings.maxBytesInFlight) - slots);
  }

  private get roomAside(): number {
    if (this.bytesAside === 0) return MAX_SET_ASIDE;
    const fit = Math.floor((this.context.settings.maxBytesInFlight * this.aside.size) / this.bytesAside);
    return Math.min(Math.max(fit, MIN_SET_ASIDE), MAX_SET_ASIDE);
  }

  private takeBack(job: Job): void {
    if (this.aside.size === 0 || !this.aside.delete(job)) return;
    this.bytesAside -= job.bytes;
    this.utilization.setAside(this.aside.size, performance.now());
  }

  private take(delivery: Delivery): void {
    const job = new Job(delivery, this.context.tracing);
    if (delivery.followsInRun) job.previous = this.latest;
    if (this.context.settings.batch) this.latest = job;
    job.link = this.jobs.add(job);
    this.sizes.add(job.bytes);
    this.utilization.begin(performance.now());
    this.later.onJob(job);
  }

  private lose(deliveries: Delivery[]): void {
    const messageIds = deliveries.slice(0, 10).map(({ message }) => message.id);
    const { log } = this.context;
    const taken = new Set(deliveries);
    const jobs = this.jobs.toArray().filter(({ delivery }) => taken.has(delivery));
    const ofOne = deliveries.length === 1 && jobs[0]?.logFields;
    log.warn(
      { count: deliveries.length, messageIds, ...ofOne },
      'The broker has taken back unsettled messages',
    );
    for (const job of jobs) {
      job.lose();
      if (this.later.onLost(job)) this.lost.add(job);
    }
    this.adjust();
  }
}
