import type { TrialRole } from '../../../api/trial.ts';
import { LinkedList } from '../../../common/linked-list.ts';
import { messageOf, problemOf, ProblemError, type Problem } from '../../../common/problem.ts';
import { coalesced, DeadlineTimer, succeedsWithin } from '../../../common/time.ts';
import type { Consumer, ConsumerListener, SendRequest, AttemptCounts } from '../../contract.ts';
import { COMMIT_INTERVAL_MS } from './committer.ts';
import { unwrap } from './delays.ts';
import { KafkaDelivery, type DeliveryOwner } from './delivery.ts';
import { Fetcher } from './fetcher.ts';
import { READ_AHEAD, type OwnedPartition } from './owned-partition.ts';
import { PartitionManager, type ConsumerOptions } from './partition-manager.ts';
import { KafkaPublisher } from './publisher.ts';
import type { WindowEntry } from './window.ts';

/** A worker that has taken nothing for this long gives up its partitions. A handler's restart is shorter. */
const IDLE_RELEASE_MS = 3000;
const COMMIT_FAILURE_WITHIN_MS = 20;
const FORWARD_RETRY_MS = 1000;
const FORWARD_DRAIN_MS = 2000;
const REFUSAL_SHOWN_MS = 30_000;

/** Hands out the records of this worker's partitions, as their order and the limit allow. */
export class KafkaConsumer implements Consumer, DeliveryOwner {
  readonly publisher: KafkaPublisher;
  private readonly options: ConsumerOptions;
  private readonly listener: ConsumerListener;
  private readonly manager: PartitionManager;
  private readonly fetcher: Fetcher;
  /** Each has a slot. */
  private readonly deliveries = new LinkedList<KafkaDelivery>();
  private readonly forwards = new Set<Promise<void>>();
  private readonly dispatchSoon = coalesced(() => this.dispatch());
  private readonly unpackSoon = coalesced(() => this.unpack());
  private readonly wakeUp = new DeadlineTimer(this.dispatchSoon);
  private limit = 0;
  private turn = 0;
  private isClosed = false;
  private stopAccepting: NodeJS.Timeout | undefined;

  constructor(options: ConsumerOptions, listener: ConsumerListener) {
    const { cluster, source } = options;
    this.options = options;
    this.listener = listener;
    const onChange = this.dispatchSoon;
    this.manager = new PartitionManager(options, {
      onChange,
      onEnded: (partition) => this.lose(partition),
      limit: () => this.limit,
    });
    this.publisher = new KafkaPublisher(cluster, source, () => this.manager.topics.refreshSoon());
    this.fetcher = new Fetcher(cluster, this.manager, onChange);
  }

  get subscribed(): boolean {
    return !this.isClosed && this.manager.isWorking;
  }

  get problem(): Problem | undefined {
    return this.manager.faults.first;
  }

  get warning(): Problem | undefined {
    return this.options.cluster.throttles.warning;
  }

  async setLimit(limit: number): Promise<void> {
    this.limit = limit;
    clearTimeout(this.stopAccepting);
    if (limit > 0) this.manager.setAccepting(true);
    else if (this.listener.isPaused?.()) this.manager.setAccepting(false);
    else this.stopAccepting = setTimeout(() => this.manager.setAccepting(false), IDLE_RELEASE_MS).unref();
    this.dispatchSoon();
  }

  setTrialRole(role: TrialRole | undefined): void {
    this.manager.turns.setRole(role);
  }

  send(message: SendRequest): Promise<void> {
    return this.publisher.send(message);
  }

  async close(): Promise<void> {
    if (this.isClosed) return;
    [this.isClosed, this.limit] = [true, 0];
    clearTimeout(this.stopAccepting);
    this.wakeUp.stop();
    for (const delivery of this.deliveries.toArray()) if (delivery.isReserved) this.unreserve(delivery);
    await succeedsWithin(Promise.all(this.forwards), FORWARD_DRAIN_MS);
    await this.manager.close();
    await this.options.cluster.close();
  }

  holds(delivery: KafkaDelivery): boolean {
    return delivery.link !== undefined;
  }

  finish(delivery: KafkaDelivery): void {
    if (!this.release(delivery)) return;
    delivery.partition.window.finish(delivery.entry);
    this.manager.noteFinished(delivery.partition);
    // Or the next crash would count against it too.
    if (delivery.counts.crashes > 0) this.manager.committer.commitWithin(0);
  }

  putBack(delivery: KafkaDelivery, counts: AttemptCounts | undefined, wakeAt: number): void {
    if (!this.release(delivery)) return;
    const { partition, entry } = delivery;
    entry.revision = partition.revision;
    partition.window.putBack(entry, counts, wakeAt);
    this.manager.committer.commitWithin(COMMIT_FAILURE_WITHIN_MS);
  }

  decline(delivery: KafkaDelivery): void {
    if (this.holds(delivery)) this.manager.turns.decline(delivery.partition.id);
  }

  commit(partition: OwnedPartition): Promise<void> {
    return this.manager.committer.flush(partition);
  }

  onRetryRefused(error: unknown): void {
    const { reason, message } = problemOf(error, 'BrokerRefused');
    const problem = new ProblemError(reason, `Retries have to wait in their partitions. ${message}`);
    this.manager.faults.setFor(this, problem, REFUSAL_SHOWN_MS);
  }

  private release(delivery: KafkaDelivery): boolean {
    if (!this.freeSlot(delivery)) return false;
    delivery.partition.release(delivery.entry);
    this.dispatchSoon();
    return true;
  }

  /** Whether it had one. */
  private freeSlot(delivery: KafkaDelivery): boolean {
    if (!delivery.link) return false;
    this.deliveries.remove(delivery.link);
    delivery.link = undefined;
    return true;
  }

  private unreserve(delivery: KafkaDelivery): void {
    this.putBack(delivery, delivery.entry.counts, delivery.entry.wakeAt);
  }

  private lose(partition: OwnedPartition): void {
    if (partition.options.kind === 'delay') this.manager.faults.set(this.publisher, undefined);
    const lost = this.deliveries.toArray().filter((delivery) => delivery.partition === partition);
    for (const delivery of lost) this.freeSlot(delivery);
    const delivered = lost.filter(({ isReserved }) => !isReserved);
    if (delivered.length > 0) this.listener.onLost(delivered);
  }

  /** Does all that the present state allows. Whatever changes the state calls `dispatchSoon`. */
  private dispatch(): void {
    if (this.isClosed) return;
    const { partitions, committer } = this.manager;
    const now = Date.now();
    const { maxRun, readAhead } = this;
    for (const partition of partitions) partition.advance(now, readAhead / 2);
    if (this.manager.hasSession) this.startWork(partitions, now, maxRun);
    if (partitions.some((partition) => partition.isShortOf(readAhead))) this.unpackSoon();
    for (const partition of partitions.filter(({ unreadable }) => unreadable)) {
      void this.fetcher.backOff(partition, unreadableProblem(partition));
      partition.unreadable = undefined;
    }
    this.manager.releaseRevoked();
    this.fetcher.fetchMore();
    if (partitions.some(({ hasChanged }) => hasChanged)) committer.commitWithin(COMMIT_INTERVAL_MS);
    this.wakeUp.setBy(Math.min(...partitions.map(({ nextWakeAt }) => nextWakeAt)), now);
  }

  /** Comes after the handler has been given its work, so that the two go on side by side. */
  private unpack(): void {
    for (const partition of this.manager.partitions) partition.advance(Date.now(), this.readAhead);
    this.dispatchSoon();
  }

  private get maxRun(): number {
    return this.listener.maxRun?.() ?? 1;
  }

  /** The next fetch has to be under way before the records run out, or a batch would start short. */
  private get readAhead(): number {
    return READ_AHEAD + (this.maxRun > 1 ? (2 * this.limit) / this.manager.partitions.length : 0);
  }

  /** The partitions take turns at the free slots. Forwarding needs none. */
  private startWork(partitions: OwnedPartition[], now: number, maxRun: number): void {
    for (const partition of partitions) {
      for (let entry = partition.takeForward(); entry; entry = partition.takeForward()) {
        const done: Promise<void> = this.forward(partition, entry).finally(() => this.forwards.delete(done));
        this.forwards.add(done);
      }
    }
    let inRuns = 0;
    for (let skipped = 0; skipped < partitions.length && this.deliveries.size + inRuns < this.limit;) {
      const partition = partitions[this.turn++ % partitions.length];
      const entry = partition?.take(now, maxRun);
      if (entry?.run) inRuns++;
      else if (partition && entry) this.reserve(partition, [entry]);
      skipped = entry ? 0 : skipped + 1;
    }
    if (inRuns === 0) return;
    for (const partition of partitions)
      for (const { entries } of partition.window.closeRuns()) this.reserve(partition, entries);
  }

  /** For one entry, or for a run, which is delivered whole or not at all. */
  private reserve(partition: OwnedPartition, entries: WindowEntry[]): void {
    const run = entries.map((entry) => new KafkaDelivery(partition, entry, this));
    let mustCommit = false;
    for (const delivery of run) {
      delivery.link = this.deliveries.add(delivery);
      if (partition.mustCommitBefore(delivery.entry, delivery.counts)) mustCommit = true;
    }
    if (mustCommit) void this.commitAndDeliver(partition, run);
    else this.deliver(run);
  }

  private async commitAndDeliver(partition: OwnedPartition, run: KafkaDelivery[]): Promise<void> {
    for (const delivery of run) delivery.isReserved = true;
    await this.manager.committer.flush(partition);
    if (!run.every((delivery) => this.holds(delivery))) return;
    if (this.deliveries.size > this.limit) for (const delivery of run) this.unreserve(delivery);
    else this.deliver(run);
  }

  private deliver(run: KafkaDelivery[]): void {
    for (const delivery of run) {
      delivery.isReserved = false;
      this.listener.onDelivery(delivery);
    }
  }

  private async forward(partition: OwnedPartition, entry: WindowEntry): Promise<void> {
    try {
      const delayed = unwrap(entry.record);
      const failure = delayed && (await this.publisher.forward(delayed));
      partition.window.finish(entry);
      this.manager.faults.set(this.publisher, failure);
    } catch (error) {
      partition.window.putBack(entry, undefined, Date.now() + FORWARD_RETRY_MS);
      this.manager.faults.set(this.publisher, error);
    }
    partition.release(entry);
    this.dispatchSoon();
  }
}

function unreadableProblem({ topic, partition, position, unreadable: cause }: OwnedPartition): ProblemError {
  return new ProblemError(
    'RecordUnreadable',
    `Partition ${partition} of topic "${topic}" waits at offset ${position}, which cannot be read: ${messageOf(cause)}. To pass it, pause the group and move its offset.`,
  );
}
