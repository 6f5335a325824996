import { randomBytes } from 'node:crypto';
import { durationMs } from '../../../api/duration.ts';
import type { KafkaSource } from '../../../api/source.ts';
import { KIB, MIB } from '../../../common/bytes.ts';
import type { Logger } from '../../../common/log.ts';
import { sleep, succeedsWithin } from '../../../common/time.ts';
import type { MemberMetadata } from '../group/assignor.ts';
import type { Truncation } from '../group/commit-metadata.ts';
import { Membership } from '../group/membership.ts';
import { readGroupOffsets, readOffsets } from '../group/offsets.ts';
import { StartOffsets } from '../group/start-offsets.ts';
import { delayTopic } from '../topics.ts';
import { isReplaced, type KafkaCluster } from '../wire/cluster.ts';
import { findTruncations } from '../wire/epochs.ts';
import { idOf, type Partition } from '../wire/protocol.ts';
import { Committer } from './committer.ts';
import { KafkaFaults } from './faults.ts';
import { OwnedPartition, type BufferLimits, type PartitionOptions } from './owned-partition.ts';
import { Revocation } from './revocation.ts';
import { TopicWatch } from './topic-watch.ts';
import { TrialTurns } from './trial-turns.ts';

const DEFAULT_SESSION_TIMEOUT = '10s';
/** What a worker's windows hold between them, each at least, and each of the delay topic's. */
const BUFFER = {
  shared: { records: 10_000, bytes: 32 * MIB },
  min: { records: 500, bytes: 256 * KIB },
  delay: { records: 500, bytes: 4 * MIB },
};
const OPEN_RETRY_MS = 500;
const CLOSE_TIMEOUT_MS = { commit: 5000, leave: 2000 };
/** The supervisor takes an old commit to be in danger of expiring. */
const RECOMMIT_MS = 3_600_000;

export interface ConsumerOptions {
  cluster: KafkaCluster;
  source: KafkaSource;
  startOffsets: string | undefined;
  log: Logger;
}

interface PartitionListener {
  onChange(): void;
  /** Whatever it still holds is no longer this worker's. */
  onEnded(partition: OwnedPartition): void;
  /** How many records the worker may have in hand. */
  limit(): number;
}

/** Opens the partitions that are assigned to this worker, and releases those that are revoked. */
export class PartitionManager {
  partitions: OwnedPartition[] = [];
  readonly faults: KafkaFaults;
  readonly topics: TopicWatch;
  readonly committer: Committer;
  readonly turns = new TrialTurns(() => this.rejoin());
  private readonly options: ConsumerOptions;
  private readonly listener: PartitionListener;
  private readonly membership: Membership;
  private readonly startOffsets: StartOffsets;
  private readonly delayTopic: string;
  private readonly owner = randomBytes(6).toString('base64url');
  private readonly recommits: NodeJS.Timeout;
  private assigned = new Map<string, Partition>();
  /** What the group was last told that this worker has. */
  private reported: string[] = [];
  /** Undefined until it first can take work. A worker that never can must not keep partitions from others. */
  private accepting: boolean | undefined;
  private isOpening = false;
  private isClosing = false;

  constructor(options: ConsumerOptions, listener: PartitionListener) {
    const { cluster, source, log } = options;
    this.options = options;
    this.listener = listener;
    this.startOffsets = new StartOffsets(source, options.startOffsets);
    this.delayTopic = delayTopic(source);
    this.faults = new KafkaFaults(log);
    const shared = { cluster, group: source.group, delayTopic: this.delayTopic };
    this.topics = new TopicWatch({
      ...shared,
      topics: source.topics,
      faults: this.faults,
      onRefresh: (hasChanged) => this.checkTopics(hasChanged),
    });
    this.membership = new Membership({
      ...shared,
      sessionTimeoutMs: durationMs(source.sessionTimeout ?? DEFAULT_SESSION_TIMEOUT),
      memberMetadata: () => this.memberMetadata(),
      onAssigned: (partitions) => this.onAssigned(partitions),
      onRenewed: () => listener.onChange(),
      onEvicted: () => this.loseAll(),
      onFault: (error) => this.faults.set(this.membership, error),
    });
    this.committer = new Committer({
      group: source.group,
      log,
      membership: this.membership,
      partitions: () => this.partitions,
      onCommitted: () => listener.onChange(),
      onFault: (error) => this.faults.set(this.committer, error),
    });
    this.recommits = setInterval(() => {
      for (const partition of this.partitions) partition.revision++;
      listener.onChange();
    }, RECOMMIT_MS).unref();
  }

  get isWorking(): boolean {
    return this.topics.isReadable && !this.faults.get(this.membership);
  }

  get hasSession(): boolean {
    return this.membership.hasSession;
  }

  setAccepting(accepting: boolean): void {
    if (accepting === (this.accepting ?? false)) return;
    this.accepting = accepting;
    this.rejoin();
  }

  noteFinished({ id, topic }: OwnedPartition): void {
    if (!this.turns.isOnTrial || topic === this.delayTopic) return;
    if (this.options.source.topics.length === 1 && this.topics.counts.get(topic) === 1)
      this.turns.noteFinished(id);
  }

  /** Releases the revoked partitions, once they hold nothing. */
  releaseRevoked(): void {
    for (const partition of this.partitions) {
      if (partition.state === 'open' && partition.revocation && partition.heldCount === 0)
        void this.commitAndRelease(partition);
    }
  }

  /** Undefined clears it. */
  setFetchFault(partition: OwnedPartition, error: unknown): void {
    if (partition.state === 'ended') return;
    this.faults.set(partition, error);
    if (error) this.topics.refreshSoon();
  }

  /** Retention has passed the partition's position, or else its log is gone and it has to start over. */
  async resetPosition(partition: OwnedPartition): Promise<void> {
    const { found, fault } = await readOffsets(this.options.cluster, [partition]);
    const [offsets] = found;
    if (!offsets) throw fault;
    if (offsets.start <= partition.position) return this.end(partition);
    this.warnOfExpiry(partition.id, partition.position, offsets.start);
    partition.skipTo(offsets.start);
  }

  /** Ends the partition if its log has lost what was read. It is then opened again, from where that begins. */
  async endIfTruncated(partition: OwnedPartition): Promise<void> {
    const { topic, epoch, readUpTo: upTo } = partition;
    const marks = epoch ? [{ topic, partition: partition.partition, epoch, upTo }] : [];
    if ((await findTruncations(this.options.cluster, marks)).size > 0) this.end(partition);
  }

  async close(): Promise<void> {
    this.isClosing = true;
    this.topics.stop();
    clearInterval(this.recommits);
    const releases = this.partitions.map((partition) => this.commitAndRelease(partition));
    await succeedsWithin(Promise.all(releases), CLOSE_TIMEOUT_MS.commit);
    for (const partition of this.partitions) this.end(partition);
    await succeedsWithin(this.membership.leave(), CLOSE_TIMEOUT_MS.leave);
  }

  private checkTopics(hasChanged: boolean): void {
    const { cluster, log } = this.options;
    for (const partition of this.partitions) {
      const { id, topic, topicId } = partition;
      if (this.topics.counts.has(topic) && !isReplaced(topicId, cluster.topicIdOf(topic))) continue;
      log.warn({ partition: id }, 'The topic has been deleted, and with it whatever was waiting');
      this.end(partition);
    }
    if (hasChanged) this.rejoin();
  }

  private rejoin(): void {
    const hasTopics = this.topics.counts.size > 0 || this.reported.length > 0;
    if (this.accepting !== undefined && hasTopics && !this.isClosing) this.membership.rejoin();
  }

  private memberMetadata(): MemberMetadata {
    this.reported = [...new Set([...this.assigned.keys(), ...this.partitions.map(({ id }) => id)])];
    const accepting = this.accepting === true && !this.isClosing;
    const trial = accepting ? this.turns.metadata : undefined;
    return {
      accepting: accepting && !trial?.declined.length,
      topics: [...this.topics.counts],
      owned: this.reported,
      ...(trial && { trial }),
    };
  }

  private onAssigned(partitions: Partition[]): void {
    const before = [...this.assigned.keys()].sort().join();
    this.assigned = new Map(partitions.map((partition) => [idOf(partition), partition]));
    const ids = [...this.assigned.keys()].sort();
    if (ids.join() !== before) this.options.log.info({ partitions: ids }, 'Partitions assigned');
    for (const partition of this.partitions) {
      if (this.assigned.has(partition.id)) partition.revocation = undefined;
      else partition.revocation ??= new Revocation(() => partition.heldEntries(), Date.now());
    }
    this.reconcile();
  }

  private loseAll(): void {
    if (this.partitions.length > 0) {
      this.options.log.warn(
        { reason: 'SessionExpired' },
        'Kafka has not heard from this worker in time, so its partitions are lost',
      );
    }
    this.assigned = new Map();
    for (const partition of this.partitions) this.end(partition);
  }

  private async commitAndRelease(partition: OwnedPartition): Promise<void> {
    partition.state = 'closing';
    partition.revision++;
    await this.committer.flush(partition);
    this.end(partition);
  }

  private end(partition: OwnedPartition): void {
    if (partition.state === 'ended') return;
    partition.state = 'ended';
    this.partitions = this.partitions.filter((other) => other !== partition);
    this.faults.set(partition, undefined);
    this.turns.noteReleased(partition.id);
    this.committer.notifyEnded();
    this.listener.onEnded(partition);
    this.reconcile();
  }

  private reconcile(): void {
    const opened = new Set(this.partitions.map(({ id }) => id));
    // The group keeps a partition from its next owner until it hears that this one has let go.
    if (this.reported.some((id) => !this.assigned.has(id) && !opened.has(id))) this.rejoin();
    if (!this.isOpening) void this.openAll();
    this.listener.onChange();
  }

  private unopened(): Partition[] {
    const opened = new Set(this.partitions.map(({ id }) => id));
    return [...this.assigned.values()].filter((partition) => !this.isClosing && !opened.has(idOf(partition)));
  }

  private async openAll(): Promise<void> {
    this.isOpening = true;
    while (this.unopened().length > 0) {
      const { assigned } = this;
      await this.open().catch((error: unknown) => this.faults.set(this, error));
      if (assigned !== this.assigned || this.unopened().length === 0) continue;
      this.topics.refreshSoon();
      await sleep(OPEN_RETRY_MS);
    }
    this.faults.set(this, undefined);
    this.isOpening = false;
  }

  /** Opens those that it can. */
  private async open(): Promise<void> {
    const { cluster, source, log } = this.options;
    const { assigned } = this;
    const wanted = this.unopened();
    const topics = await cluster.describe([...new Set(wanted.map(({ topic }) => topic))]);
    const { found, fault } = await readGroupOffsets(cluster, source.group, topics);
    // After a rebalance, what was read may be from before another worker's turn.
    if (assigned !== this.assigned || this.isClosing) return;
    this.startOffsets.update(topics, found);
    const ids = new Set(wanted.map(idOf));
    for (const offsets of found.filter((partition) => ids.has(idOf(partition)))) {
      const offset = this.startOffsets.resumeAt(offsets);
      if (offset === undefined) continue;
      const id = idOf(offsets);
      if (offsets.committed?.startsOver)
        log.warn({ partition: id }, 'The commit is from a log that is gone, so the partition starts over');
      if (offsets.committed?.truncated) this.warnOfTruncation(id, offsets.committed.truncated);
      if (offset < offsets.start) this.warnOfExpiry(id, offset, offsets.start);
      this.partitions = [...this.partitions, new OwnedPartition(offsets, offset, this.optionsFor(offsets))];
    }
    this.committer.commitWithin(0);
    this.listener.onChange();
    if (fault && this.unopened().length > 0) throw fault;
  }

  private optionsFor({ topic }: Partition): PartitionOptions {
    const { owner } = this;
    if (topic === this.delayTopic) return { owner, kind: 'delay', bufferLimits: () => BUFFER.delay };
    return { owner, kind: this.options.source.ordering ?? 'key', bufferLimits: () => this.bufferLimits() };
  }

  private bufferLimits(): BufferLimits {
    const { shared, min } = BUFFER;
    const records = Math.max(shared.records, 2 * this.listener.limit());
    return {
      records: Math.max(min.records, records / this.partitions.length),
      bytes: Math.max(min.bytes, shared.bytes / this.partitions.length),
    };
  }

  private warnOfTruncation(partition: string, [from, to]: Truncation): void {
    const fields = { reason: 'LogTruncated', partition, from, to };
    this.options.log.warn(
      fields,
      'Kafka has lost records that were read, so those in their place are read too',
    );
  }

  private warnOfExpiry(partition: string, from: number, to: number): void {
    const fields = { reason: 'RecordsExpired', partition, from, to };
    this.options.log.warn(fields, 'Retention has removed records that the group had not finished');
  }
}
