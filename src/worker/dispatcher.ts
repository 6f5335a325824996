import { MAX_OVERDUE_MS } from '../api/worker-config.ts';
import type { WorkerReport } from '../api/worker-report.ts';
import type { Broker, Consumer, Delivery, SendRequest } from '../brokers/contract.ts';
import { Changes } from '../common/changes.ts';
import { ChurnMap } from '../common/churn.ts';
import type { Logger } from '../common/log.ts';
import { sleep, succeedsWithin } from '../common/time.ts';
import { Attempts } from './attempts.ts';
import { BodySizes } from './body-sizes.ts';
import { CircuitBreaker } from './circuit-breaker.ts';
import type { Outcome, Runner } from './handlers/runner.ts';
import { intakeLimit } from './intake.ts';
import { Job } from './job.ts';
import { resultOf, type WorkerMetrics } from './metrics.ts';
import type { Settings } from './settings.ts';
import { Settler } from './settler.ts';
import { Utilization } from './utilization.ts';
import { HandlerStats } from './handler-stats.ts';
import {
  isSuspect,
  dispositionOf,
  precheck,
  type DispositionInputs,
  type Disposition,
} from './disposition.ts';

/** After this long a settlement no longer keeps a slot from other messages. */
const SLOW_AFTER_MS = 2000;
/** How long a drain waits for the broker to take the last copies. It redelivers what is left. */
const LAST_SETTLEMENTS_MS = 10_000;
const DRAIN_CHECK_MS = 1000;

/** How long a suspect waits for this worker to empty, before it is left to another. */
const SUSPECT_WAIT_MS = 3000;
/** The bounds on running the circuit breaker's first probe again in place. */
const REPROBE = { times: 4, dueWithinMs: 5000 };

export interface DispatcherOptions {
  /** `namespace/name` */
  group: string;
  broker: Broker;
  startOffsets: string | undefined;
  settings: Settings;
  log: Logger;
  metrics: WorkerMetrics;
  runner: Runner;
}

/** The consume loop: it takes each message from its delivery, through the handler, to its settlement. */
export class Dispatcher {
  private readonly log: Logger;
  private readonly metrics: WorkerMetrics;
  private readonly consumer: Consumer;
  private readonly runner: Runner;
  private readonly running: Attempts;
  private readonly settler: Settler;
  private readonly sizes = new BodySizes();
  private readonly breaker = new CircuitBreaker(Date.now());
  private readonly stats = new HandlerStats();
  private readonly utilization = new Utilization();
  private readonly changes = new Changes();
  private readonly draining = new AbortController();
  private readonly jobs = new ChurnMap<Delivery, Job>();
  private readonly lost = new Set<Job>();
  private readonly slowToSettle = new Set<Job>();
  private settings: Settings;
  /** The one suspect that this worker holds. */
  private suspect: Job | undefined;
  /** Suspects come in runs, so after one the next message is taken singly too. */
  private lastWasSuspect = false;
  private limit = { value: 0, inForce: Promise.resolve() };

  constructor(options: DispatcherOptions) {
    this.log = options.log;
    this.metrics = options.metrics;
    this.settings = options.settings;
    this.settler = new Settler(options.group, () => this.settings.deadLetterName, this.log);
    this.consumer = options.broker.consume(
      { onDelivery: (delivery) => void this.take(delivery), onLost: (deliveries) => this.lose(deliveries) },
      this.log,
      options.startOffsets,
    );
    this.runner = options.runner;
    this.running = new Attempts(this.runner);
    this.adjust();
  }

  get ready(): boolean {
    return this.consumer.subscribed && this.runner.ready;
  }

  report(): WorkerReport {
    return {
      ...this.utilization.read(performance.now()),
      attempting: this.running.size,
      slots: this.jobs.size > 0 && this.slots < this.settings.concurrency ? this.slots : undefined,
      overdueMs: Math.max(0, ...this.running.overdueTimes()),
      handled: this.stats.handled,
      failed: this.stats.failed,
      lastError: this.stats.lastError,
      deadLettered: this.settler.deadLettered,
      problem: this.runner.problem ?? this.consumer.problem ?? this.settler.problem ?? this.breaker.problem,
    };
  }

  renderMetrics(): string {
    return this.metrics.render({ running: this.running.size, concurrency: this.settings.concurrency });
  }

  update(settings: Settings): void {
    this.settings = settings;
    this.adjust();
  }

  /** Brings intake into line with the worker's state. */
  adjust(): void {
    const value = intakeLimit({
      slots: this.slots,
      closed: this.closed,
      oneAtATime: this.breaker.isOpen || this.lastWasSuspect || this.suspect !== undefined,
      lost: this.lost.size,
      slowToSettle: this.slowToSettle.size,
    });
    if (value !== this.limit.value) this.limit = { value, inForce: this.consumer.setLimit(value) };
    this.changes.notify();
  }

  send(message: SendRequest): Promise<void> {
    return this.consumer.send(message);
  }

  /** Takes no more, finishes what has started, and returns the rest. */
  async drain(): Promise<void> {
    this.draining.abort();
    this.adjust();
    const ended = this.changes.until(() => this.running.size === 0);
    // An attempt that nothing can stop must not keep its message from another worker.
    do await succeedsWithin(ended, DRAIN_CHECK_MS);
    while (this.running.overdueTimes().some((ms) => ms < MAX_OVERDUE_MS));
    const settled = this.limit.inForce.then(() => this.changes.until(() => this.jobs.size === 0));
    await succeedsWithin(settled, LAST_SETTLEMENTS_MS);
    await this.consumer.close();
    await this.runner.close();
  }

  private get slots(): number {
    return this.sizes.slots(this.settings.concurrency, this.settings.maxBytesInFlight);
  }

  private get closed(): boolean {
    return this.draining.signal.aborted || this.settings.paused || !this.runner.accepting;
  }

  private async take(delivery: Delivery): Promise<void> {
    const job = new Job(delivery);
    const bytes = delivery.message.body?.length ?? 0;
    this.jobs.set(delivery, job);
    this.sizes.add(bytes);
    this.utilization.begin(performance.now());
    const disposition = precheck(delivery, this.dispositionInputs(job)) ?? (await this.work(job));
    await (disposition.action === 'acknowledge'
      ? this.settler.settle(job, disposition)
      : this.setAside(job, disposition));
    this.metrics.count(job.isLost ? 'returned' : resultOf(disposition, delivery.counts));
    this.jobs.delete(delivery);
    this.sizes.remove(bytes);
    this.lost.delete(job);
    this.slowToSettle.delete(job);
    this.utilization.end(disposition.action !== 'requeue' || disposition.delayMs > 0, performance.now());
    this.adjust();
  }

  private lose(deliveries: Delivery[]): void {
    const messageIds = deliveries.slice(0, 10).map(({ message }) => message.id);
    this.log.warn({ count: deliveries.length, messageIds }, 'The broker has taken back unsettled messages');
    for (const delivery of deliveries) {
      const job = this.jobs.get(delivery);
      if (!job) continue;
      if (this.running.has(job)) this.lost.add(job);
      job.lose();
      this.running.noteLost(job);
    }
    this.adjust();
  }

  private async work(job: Job): Promise<Disposition> {
    for (;;) {
      const outcome = await this.runInTurn(job);
      const disposition = dispositionOf(outcome, job.delivery.counts, this.dispositionInputs(job));
      this.logOutcome(job, outcome, disposition);
      if (outcome.kind === 'unstarted' || disposition.action !== 'requeue' || !this.isProbe(job))
        return disposition;

      // Holding the failed probe is what slows intake. The first is also retried in place, or a handler
      // that fails only first attempts would have no success until the whole queue had gone by.
      const isDueSoon =
        outcome.kind === 'failed' &&
        disposition.delayMs <= REPROBE.dueWithinMs &&
        job.attemptNumber < this.settings.attempts;
      const again = isDueSoon && (job.probes > 0 || !this.breaker.hasProbed) && job.probes < REPROBE.times;
      const pauseMs = Math.max(this.breaker.nextPauseMs(), again ? disposition.delayMs : 0);
      await sleep(pauseMs, AbortSignal.any([this.draining.signal, job.lost]));
      if (!again || this.closed) return disposition;
      this.metrics.count('retried');
      job.probes++;
    }
  }

  private mayStart(job: Job): boolean {
    return !this.closed && !job.isLost;
  }

  private isProbe(job: Job): boolean {
    return this.breaker.isOpen && this.isAlone(job);
  }

  private isAlone(job: Job): boolean {
    return this.jobs.size - this.slowToSettle.size === 1 && !this.slowToSettle.has(job);
  }

  private async runInTurn(job: Job): Promise<Outcome> {
    this.lastWasSuspect = isSuspect(job.delivery.counts);
    const suspectRuns = this.suspect !== undefined && this.running.has(this.suspect);
    // A crash would count against a message that is merely held, so these go back to the queue.
    if (suspectRuns || (this.lastWasSuspect && this.suspect)) return { kind: 'unstarted' };
    if (this.lastWasSuspect) this.suspect = job;
    this.adjust();
    try {
      if (this.suspect === job) {
        await succeedsWithin(
          this.limit.inForce.then(() =>
            this.changes.until(() => !this.jobs.has(job.delivery) || this.isAlone(job)),
          ),
          SUSPECT_WAIT_MS,
        );
        return this.mayStart(job) && this.isAlone(job) ? await this.run(job) : { kind: 'unstarted' };
      }
      while (this.mayStart(job)) {
        if (this.running.size < this.settings.concurrency) return await this.run(job);
        await this.changes.changed();
      }
      return { kind: 'unstarted' };
    } finally {
      if (this.suspect === job) this.suspect = undefined;
      this.adjust();
    }
  }

  private async run(job: Job): Promise<Outcome> {
    const { failures, crashes } = job.delivery.counts;
    const startedAt = performance.now();
    const waitedMs = Date.now() - job.delivery.message.timestamp;
    const outcome = await this.running.run(job, this.settings, startedAt);
    if (job.isLost) return { kind: 'unstarted' };

    const isFirstRun = failures === 0 && crashes === 0;
    if (outcome.kind !== 'unstarted') {
      this.metrics.observeHandling(performance.now() - startedAt);
      if (isFirstRun && job.probes === 0) this.metrics.observeWait(waitedMs);
    }

    const wasOpen = this.breaker.isOpen;
    const { id, timestamp } = job.delivery.message;
    this.stats.add(id, outcome);
    this.breaker.record(outcome, { id, timestamp, isFirstRun }, Date.now());
    if (this.breaker.problem && !wasOpen)
      this.log.error({ reason: this.breaker.problem.reason }, this.breaker.problem.message);
    if (!this.breaker.isOpen && wasOpen) this.log.info('A message succeeded, so the brake is off');
    return outcome;
  }

  /** For a disposition that may have the broker store a copy. */
  private async setAside(job: Job, disposition: Disposition): Promise<void> {
    const timer = setTimeout(() => {
      this.slowToSettle.add(job);
      this.adjust();
    }, SLOW_AFTER_MS);
    // Settled before a lower limit is in force, the message would come straight back.
    await this.limit.inForce;
    await this.settler.settle(job, disposition);
    clearTimeout(timer);
  }

  private logOutcome(job: Job, outcome: Outcome, disposition: Disposition): void {
    const fields = { messageId: job.delivery.message.id, attempt: job.attemptNumber };
    if (outcome.kind === 'done') this.log.debug(fields, 'Done');
    if (outcome.kind === 'crashed')
      this.log.error({ ...fields, error: outcome.error }, 'The handler crashed');
    if (outcome.kind === 'failed') {
      const retryInMs = disposition.action === 'requeue' ? disposition.delayMs : undefined;
      this.log.warn(
        { ...fields, error: outcome.error, stack: outcome.stack, retryInMs },
        'The attempt failed',
      );
    }
  }

  private dispositionInputs({ delivery }: Job): DispositionInputs {
    const othersSucceed = this.stats.hasSucceededSinceCrashOf(delivery.message.id);
    return {
      settings: this.settings,
      isBreakerOpen: this.breaker.isOpen,
      othersSucceed,
      now: Date.now(),
      random: Math.random(),
    };
  }
}
