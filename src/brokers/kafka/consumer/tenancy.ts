import { randomBytes } from 'node:crypto';
import { durationMs } from '../../../api/duration.ts';
import type { KafkaSource } from '../../../api/source.ts';
import { KIB, MIB } from '../../../common/bytes.ts';
import type { Logger } from '../../../common/log.ts';
import { sleep, succeedsWithin } from '../../../common/time.ts';
import type { Standing } from '../group/assignor.ts';
import { StartOffsets } from '../group/start-offsets.ts';
import { Membership } from '../group/membership.ts';
import { readGroup, readPositions } from '../group/positions.ts';
import { delayTopic } from '../topics.ts';
import { isReplaced, type Cluster } from '../wire/cluster.ts';
import { idOf, type Partition } from '../wire/protocol.ts';
import { Claim, type Room, type Terms } from './claim.ts';
import { Committer } from './committer.ts';
import { Faults } from './faults.ts';
import { Handover } from './handover.ts';
import { TopicWatch } from './topic-watch.ts';

const DEFAULT_SESSION_TIMEOUT = '10s';
/** What a worker's windows hold between them, and each at least. */
const ROOM = {
  shared: { records: 10_000, bytes: 32 * MIB },
  least: { records: 500, bytes: 256 * KIB },
};
const OPEN_AGAIN_MS = 500;
const CLOSE_TIMEOUT_MS = { commit: 5000, leave: 2000 };
/** The supervisor takes a day-old commit to be in danger of expiring. */
const RECOMMIT_MS = 3_600_000;

export interface Setting {
  cluster: Cluster;
  source: KafkaSource;
  startOffsets: string | undefined;
  log: Logger;
}

interface TenancyListener {
  onChange(): void;
  /** Whatever it still holds is no longer this worker's. */
  onEnded(claim: Claim): void;
}

/** The partitions that this worker has: it claims those that the group gives it, and hands back the others. */
export class Tenancy {
  claims: Claim[] = [];
  readonly faults: Faults;
  readonly topics: TopicWatch;
  readonly committer: Committer;
  private readonly setting: Setting;
  private readonly listener: TenancyListener;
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

  constructor(setting: Setting, listener: TenancyListener) {
    const { cluster, source, log } = setting;
    this.setting = setting;
    this.listener = listener;
    this.startOffsets = new StartOffsets(source, setting.startOffsets);
    this.delayTopic = delayTopic(source);
    this.faults = new Faults(log);
    const shared = { cluster, group: source.group, delayTopic: this.delayTopic };
    this.topics = new TopicWatch({
      ...shared,
      topics: source.topics,
      faults: this.faults,
      onLook: (hasChanged) => this.checkTopics(hasChanged),
    });
    this.membership = new Membership({
      ...shared,
      sessionTimeoutMs: durationMs(source.sessionTimeout ?? DEFAULT_SESSION_TIMEOUT),
      standing: () => this.standing(),
      onAssigned: (partitions) => this.follow(partitions),
      onRenewed: () => listener.onChange(),
      onEvicted: () => this.loseAll(),
      onFault: (error) => this.faults.set(this.membership, error),
    });
    this.committer = new Committer({
      ...shared,
      membership: this.membership,
      claims: () => this.claims,
      onCommitted: () => listener.onChange(),
      onFault: (error) => this.faults.set(this.committer, error),
    });
    this.recommits = setInterval(() => {
      for (const claim of this.claims) claim.revision++;
      listener.onChange();
    }, RECOMMIT_MS).unref();
  }

  get isWorking(): boolean {
    return this.topics.isReadable && !this.faults.has(this.membership);
  }

  get hasLease(): boolean {
    return this.membership.hasLease;
  }

  setAccepting(accepting: boolean): void {
    if (accepting === (this.accepting ?? false)) return;
    this.accepting = accepting;
    this.rejoin();
  }

  /** Lets go of the claims that the group wants back, once they hold nothing. */
  handOver(): void {
    for (const claim of this.claims) {
      if (claim.state === 'open' && claim.handover && claim.held.size === 0) void this.letGo(claim);
    }
  }

  /** Retention has passed the claim's position, or else its log is gone and it has to start over. */
  async relocate(claim: Claim): Promise<void> {
    const {
      found: [position],
      fault,
    } = await readPositions(this.setting.cluster, [claim]);
    if (!position) throw fault;
    if (position.start <= claim.position) return this.end(claim);
    this.warnOfExpiry(claim.id, claim.position, position.start);
    claim.skipTo(position.start);
  }

  async close(): Promise<void> {
    this.isClosing = true;
    this.topics.stop();
    clearInterval(this.recommits);
    await succeedsWithin(Promise.all(this.claims.map((claim) => this.letGo(claim))), CLOSE_TIMEOUT_MS.commit);
    for (const claim of this.claims) this.end(claim);
    await succeedsWithin(this.membership.leave(), CLOSE_TIMEOUT_MS.leave);
  }

  private checkTopics(hasChanged: boolean): void {
    for (const claim of this.claims) {
      const isGone =
        !this.topics.counts.has(claim.topic) ||
        isReplaced(claim.log, this.setting.cluster.logOf(claim.topic));
      if (!isGone) continue;
      this.setting.log.warn(
        { partition: claim.id },
        'The topic has been deleted, and with it whatever was waiting',
      );
      this.end(claim);
    }
    if (hasChanged) this.rejoin();
  }

  private rejoin(): void {
    const hasTopics = this.topics.counts.size > 0 || this.reported.length > 0;
    if (this.accepting !== undefined && hasTopics && !this.isClosing) this.membership.rejoin();
  }

  private standing(): Standing {
    this.reported = [...new Set([...this.assigned.keys(), ...this.claims.map(({ id }) => id)])];
    return {
      accepting: this.accepting === true && !this.isClosing,
      topics: [...this.topics.counts],
      owned: this.reported,
    };
  }

  private follow(partitions: Partition[]): void {
    const before = [...this.assigned.keys()].sort().join();
    this.assigned = new Map(partitions.map((partition) => [idOf(partition), partition]));
    const ids = [...this.assigned.keys()].sort();
    if (ids.join() !== before) this.setting.log.info({ partitions: ids }, 'Partitions assigned');
    for (const claim of this.claims) {
      if (this.assigned.has(claim.id)) claim.handover = undefined;
      else claim.handover ??= new Handover(claim.held, Date.now());
    }
    this.catchUp();
  }

  private loseAll(): void {
    if (this.claims.length > 0) {
      this.setting.log.warn(
        { reason: 'SessionExpired' },
        'Kafka has not heard from this worker in time, so its partitions are lost',
      );
    }
    this.assigned = new Map();
    for (const claim of this.claims) this.end(claim);
  }

  private async letGo(claim: Claim): Promise<void> {
    claim.state = 'closing';
    claim.revision++;
    await this.committer.store(claim);
    this.end(claim);
  }

  private end(claim: Claim): void {
    if (claim.state === 'ended') return;
    claim.state = 'ended';
    this.claims = this.claims.filter((other) => other !== claim);
    this.faults.set(claim, undefined);
    this.committer.noteEnded();
    this.listener.onEnded(claim);
    this.catchUp();
  }

  private catchUp(): void {
    const claimed = new Set(this.claims.map(({ id }) => id));
    // The group keeps a partition from its next owner until it hears that this one has let go.
    if (this.reported.some((id) => !this.assigned.has(id) && !claimed.has(id))) this.rejoin();
    if (!this.isOpening) void this.openAll();
    this.listener.onChange();
  }

  private unclaimed(): Partition[] {
    const claimed = new Set(this.claims.map(({ id }) => id));
    return this.isClosing
      ? []
      : [...this.assigned].filter(([id]) => !claimed.has(id)).map(([, partition]) => partition);
  }

  private async openAll(): Promise<void> {
    this.isOpening = true;
    while (this.unclaimed().length > 0) {
      const { assigned } = this;
      await this.open().catch((error: unknown) => this.faults.set(this, error));
      if (assigned !== this.assigned || this.unclaimed().length === 0) continue;
      this.topics.lookSoon();
      await sleep(OPEN_AGAIN_MS);
    }
    this.faults.set(this, undefined);
    this.isOpening = false;
  }

  /** Opens those that it can. */
  private async open(): Promise<void> {
    const { cluster, source } = this.setting;
    const { assigned } = this;
    const wanted = this.unclaimed();
    const topics = await cluster.describe([...new Set(wanted.map(({ topic }) => topic))]);
    const { found, fault } = await readGroup(cluster, source.group, topics);
    // After a rebalance, what was read may be from before another worker's turn.
    if (assigned !== this.assigned || this.isClosing) return;
    this.startOffsets.update(topics, found);
    const ids = new Set(wanted.map(idOf));
    for (const position of found.filter((partition) => ids.has(idOf(partition)))) {
      const offset = this.startOffsets.resumeAt(position);
      if (offset === undefined) continue;
      if (position.committed?.startsOver)
        this.setting.log.warn(
          { partition: idOf(position) },
          'The commit is from a log that is gone, so the partition starts over',
        );
      if (offset < position.start) this.warnOfExpiry(idOf(position), offset, position.start);
      this.claims = [...this.claims, new Claim(position, offset, this.termsFor(position))];
    }
    this.committer.commitWithin(0);
    this.listener.onChange();
    if (fault && this.unclaimed().length > 0) throw fault;
  }

  private termsFor({ topic }: Partition): Terms {
    const { owner } = this;
    if (topic === this.delayTopic)
      return { owner, kind: 'delay', room: () => ({ ...ROOM.least, bytes: ROOM.shared.bytes / 8 }) };
    return { owner, kind: this.setting.source.ordering ?? 'key', room: () => this.room() };
  }

  private room(): Room {
    const { shared, least } = ROOM;
    return {
      records: Math.max(least.records, shared.records / this.claims.length),
      bytes: Math.max(least.bytes, shared.bytes / this.claims.length),
    };
  }

  private warnOfExpiry(partition: string, from: number, to: number): void {
    const fields = { reason: 'RecordsExpired', partition, from, to };
    this.setting.log.warn(fields, 'Retention has removed records that the group had not finished');
  }
}
