import { Changes } from '../../../common/changes.ts';
import { backoffMs, sleep } from '../../../common/time.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import { REQUEST_TIMEOUT_MS } from '../wire/connection.ts';
import { groupError } from '../wire/errors.ts';
import { buildRequest, byId, byTopic, Code, needsRejoin, type Partition } from '../wire/protocol.ts';
import { assignAsLeader, decodeAssignment, encodeMemberMetadata, type MemberMetadata } from './assignor.ts';
import type { Commit } from './commit-metadata.ts';

/** Kafka keeps out consumers with another protocol, which would not read the commit metadata. */
const PROTOCOL = 'drover';
/** A member learns of a rebalance only from a heartbeat. */
const HEARTBEAT_MS = 500;
/** A worker that hears nothing may still be a member: it takes a cluster a while to replace a coordinator. */
const EVICTION_GRACE_MS = 30_000;
const MAX_HEARTBEAT_WAIT_MS = 5000;
const BACKOFF = { firstMs: 100, maxMs: 3000 };

interface MembershipOptions {
  cluster: KafkaCluster;
  group: string;
  sessionTimeoutMs: number;
  delayTopic: string;
  memberMetadata(): MemberMetadata;
  onAssigned(partitions: Partition[]): void;
  onRenewed(): void;
  /** Another worker may have every partition by now. */
  onEvicted(): void;
  /** Called with undefined once all is well again. */
  onFault(error: unknown): void;
}

/**
 * One worker's membership of the consumer group. Unlike kafkajs's consumer, it sends heartbeats and rejoins
 * whatever the handlers are doing, and keeps its partitions while it does.
 */
export class Membership {
  private readonly options: MembershipOptions;
  private readonly changes = new Changes();
  private readonly leaving = new AbortController();
  private memberId = '';
  private generation: number | undefined;
  private mustJoin = false;
  private isJoining = false;
  private sessionEndsAt = -Infinity;
  private evictionTimer: NodeJS.Timeout | undefined;

  constructor(options: MembershipOptions) {
    this.options = options;
    void this.joinLoop();
    void this.heartbeatLoop();
  }

  /** While this holds, no other worker can have been given this one's partitions. */
  get hasSession(): boolean {
    return performance.now() < this.sessionEndsAt;
  }

  /** Joins, or joins again to tell the group of new member metadata. */
  rejoin(): void {
    this.mustJoin = true;
    this.changes.notify();
  }

  /** Kafka takes a commit only from a member of the present generation. Gives each partition's error code. */
  async commit(commits: (Partition & Commit)[]): Promise<Map<string, { errorCode: number }>> {
    const { cluster, group: groupId } = this.options;
    const { memberId, generation } = this;
    if (generation === undefined) throw groupError(Code.unknownMember, groupId);
    const topics = byTopic(commits);
    const commit = buildRequest('OffsetCommit', { groupId, memberId, groupGenerationId: generation, topics });
    const answers = byId((await cluster.askCoordinator(groupId, commit)).responses);
    for (const { errorCode } of answers.values()) {
      cluster.forgetCoordinatorIfMoved(groupId, errorCode);
      this.evictIfUnknown(errorCode, memberId);
    }
    return answers;
  }

  async leave(): Promise<void> {
    const { cluster, group: groupId } = this.options;
    this.leaving.abort();
    this.changes.notify();
    clearTimeout(this.evictionTimer);
    if (this.memberId)
      await cluster.askCoordinator(groupId, buildRequest('LeaveGroup', { groupId, memberId: this.memberId }));
  }

  private async joinLoop(): Promise<void> {
    const { signal } = this.leaving;
    for (let failures = 0; ;) {
      await this.changes.until(() => this.mustJoin || signal.aborted);
      if (signal.aborted) return;
      [this.mustJoin, this.isJoining] = [false, true];
      try {
        if (!(await this.join())) this.mustJoin = true;
        failures = 0;
        this.options.onFault(undefined);
      } catch (error) {
        this.mustJoin = true;
        if (!signal.aborted) this.options.onFault(error);
        await sleep(backoffMs(++failures, BACKOFF), signal);
      }
      this.isJoining = false;
    }
  }

  /** False if it has to be done again. */
  private async join(): Promise<boolean> {
    const { cluster, group: groupId, sessionTimeoutMs } = this.options;
    // The answer comes when every member has joined, or been given up on.
    const via = { kind: 'join', timeoutMs: 2 * sessionTimeoutMs + REQUEST_TIMEOUT_MS } as const;
    const askedAs = this.memberId;
    const join = buildRequest('JoinGroup', {
      groupId,
      memberId: askedAs,
      sessionTimeout: sessionTimeoutMs,
      rebalanceTimeout: sessionTimeoutMs,
      protocolType: 'consumer',
      groupProtocols: [{ name: PROTOCOL, metadata: encodeMemberMetadata(this.options.memberMetadata()) }],
    });
    const { errorCode, memberId, generationId, members } = await cluster.askCoordinator(groupId, join, via);
    if (errorCode === Code.memberIdRequired || errorCode === Code.none) this.memberId = memberId;
    if (!this.mayContinue(errorCode, askedAs)) return false;
    this.generation = generationId;

    const sentAt = performance.now();
    const groupAssignment = assignAsLeader(members, this.options.delayTopic);
    const sync = buildRequest('SyncGroup', { groupId, memberId, generationId, groupAssignment });
    const synced = await cluster.askCoordinator(groupId, sync, via);
    if (!this.mayContinue(synced.errorCode, memberId) || this.memberId !== memberId) return false;
    this.renewSession(sentAt);
    this.options.onAssigned(decodeAssignment(synced.memberAssignment));
    return true;
  }

  private mayContinue(code: number, memberId: string): boolean {
    this.evictIfUnknown(code, memberId);
    if (code !== Code.none && code !== Code.memberIdRequired && !needsRejoin(code))
      throw groupError(code, this.options.group);
    return code === Code.none && !this.leaving.signal.aborted;
  }

  private async heartbeatLoop(): Promise<void> {
    const { signal } = this.leaving;
    while (!signal.aborted) {
      // One that fails is made up for by the next. If none gets through, the session expires.
      await this.heartbeat().catch(() => {});
      await sleep(HEARTBEAT_MS, signal);
    }
  }

  private async heartbeat(): Promise<void> {
    const { cluster, group: groupId, sessionTimeoutMs } = this.options;
    const { memberId, generation } = this;
    if (generation === undefined) return;
    const sentAt = performance.now();
    const request = buildRequest('Heartbeat', { groupId, memberId, groupGenerationId: generation });
    const timeoutMs = Math.min(sessionTimeoutMs / 3, MAX_HEARTBEAT_WAIT_MS);
    const { errorCode } = await cluster.askCoordinator(groupId, request, { kind: 'heartbeat', timeoutMs });
    this.evictIfUnknown(errorCode, memberId);
    if (generation !== this.generation) return;
    if (errorCode === Code.none || errorCode === Code.rebalancing) this.renewSession(sentAt);
    if ((errorCode === Code.rebalancing || errorCode === Code.illegalGeneration) && !this.isJoining)
      this.rejoin();
  }

  /** It is counted from the request, so that it runs out here before it does at the broker. */
  private renewSession(sentAt: number): void {
    clearTimeout(this.evictionTimer);
    if (this.leaving.signal.aborted) return;
    const hadLapsed = !this.hasSession;
    this.sessionEndsAt = Math.max(this.sessionEndsAt, sentAt + this.options.sessionTimeoutMs);
    this.evictionTimer = setTimeout(() => this.evict(), this.options.sessionTimeoutMs + EVICTION_GRACE_MS);
    if (hadLapsed) this.options.onRenewed();
  }

  private evictIfUnknown(code: number, memberId: string): void {
    if (code !== Code.unknownMember || memberId !== this.memberId) return;
    this.memberId = '';
    this.evict();
  }

  private evict(): void {
    clearTimeout(this.evictionTimer);
    this.generation = undefined;
    if (this.leaving.signal.aborted) return;
    this.options.onEvicted();
    this.rejoin();
  }
}
