import { DAY_MS } from '../../../api/duration.ts';
import type { KafkaSource } from '../../../api/source.ts';
import { sum } from '../../../common/numbers.ts';
import { problemOf, ProblemError, type Problem } from '../../../common/problem.ts';
import { sleep, withDeadline } from '../../../common/time.ts';
import type { Monitor, Partitions } from '../../contract.ts';
import { readGroupOffsets, readTopicOffsets, type PartitionOffsets } from '../group/offsets.ts';
import { StartOffsets } from '../group/start-offsets.ts';
import { createTopic, deadLetterTopic, delayTopic } from '../topics.ts';
import type { KafkaCluster, Topic } from '../wire/cluster.ts';
import { isMissing, isTransient, KafkaError } from '../wire/errors.ts';
import { idOf } from '../wire/protocol.ts';
import { countPending, LagCounter, type PendingCounts } from './lag.ts';

/** Longer than a connection takes to time out, so that the cause has its name. */
const READ_TIMEOUT_MS = 12_000;
const RETRY = { tries: 6, pauseMs: 200 };
/** Kafka forgets the offsets of a group that has had no member for a week, or less where it is set so. */
const REFRESH_COMMITS_AFTER_MS = DAY_MS;

interface PartitionState extends PartitionOffsets, PendingCounts {
  offset: number;
}

export class KafkaMonitor implements Monitor {
  problem: Problem | undefined;
  warning: Problem | undefined;
  held = 0;
  keepAliveReason: string | undefined;
  partitions: Partitions | undefined;
  private readonly cluster: KafkaCluster;
  private readonly source: KafkaSource;
  private readonly deadLetterTopic: string;
  private readonly delayTopic: string;
  private readonly starts: StartOffsets;
  private readonly lagCounter: LagCounter;
  /** Stands in for the time of another program's commit. */
  private readonly startedAt = Date.now();
  private previous = new Map<string, PartitionOffsets>();
  private inFlight: Promise<number> | undefined;

  constructor(
    cluster: KafkaCluster,
    source: KafkaSource,
    deadLetterName: string | undefined,
    startOffsets?: string,
  ) {
    this.cluster = cluster;
    this.source = source;
    this.deadLetterTopic = deadLetterTopic(source, deadLetterName);
    this.delayTopic = delayTopic(source);
    this.starts = new StartOffsets(source, startOffsets);
    this.lagCounter = new LagCounter(cluster);
  }

  get startOffsets(): string | undefined {
    return this.starts.text;
  }

  /** A read that hangs is waited for again, not repeated. */
  waiting(enough: number): Promise<number> {
    this.inFlight ??= this.readWithRetries(enough).finally(() => (this.inFlight = undefined));
    const message = 'Kafka is slow to answer. Check the brokers and the network.';
    return withDeadline(this.inFlight, READ_TIMEOUT_MS, () => new ProblemError('BrokerUnreachable', message));
  }

  async deadLetters(): Promise<number> {
    const found = await readTopicOffsets(this.cluster, this.deadLetterTopic);
    return sum(found.map(({ start, end }) => end - start));
  }

  close(): Promise<void> {
    return this.cluster.close();
  }

  /** A topic that has just been made has no leader for a moment, which is not worth reporting. */
  private async readWithRetries(enough: number): Promise<number> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.read(enough);
      } catch (error) {
        if (tries === RETRY.tries || !(error instanceof KafkaError && isTransient(error))) throw error;
        await sleep(RETRY.pauseMs);
      }
    }
  }

  private async read(enough: number): Promise<number> {
    const topics = await this.describe();
    const sources = this.source.topics.flatMap((name) => topics.get(name) ?? []);
    const topicFault = sources.find((topic) => topic instanceof KafkaError);
    const total = sum(sources.map((topic) => (topic instanceof KafkaError ? 0 : topic.leaders.length)));
    if (topicFault && total === 0) throw topicFault;
    const { found, fault } = await readGroupOffsets(this.cluster, this.source.group, topics);
    this.starts.update(topics, found);

    const now = Date.now();
    const states = found.flatMap((offsets) => this.stateOf(offsets, now));
    this.previous = new Map(found.map((offsets) => [idOf(offsets), offsets]));
    const own = states.filter(({ topic }) => topic !== this.delayTopic);
    const ranges = own.map((state) => ({ ...state, from: state.unreadFrom, to: state.end }));
    const unread = await this.lagCounter.count(ranges, enough);
    const waitingIn = (state: PartitionState): number => state.ready + (unread.get(idOf(state)) ?? 0);
    const waiting = sum(states.map(waitingIn));
    // The partitions that can be read may call for workers, but they cannot show that none is needed.
    if (fault && waiting === 0) throw fault;

    this.problem = (fault ?? topicFault) ? problemOf(fault ?? topicFault, 'BrokerUnreachable') : undefined;
    this.warning = expiryWarning(states);
    this.held = sum(states.map(({ held }) => held));
    this.keepAliveReason = this.keepAliveReasonFor(states, now);
    this.partitions = {
      total,
      busy: own.filter((state) => waitingIn(state) > 0 || state.committed?.metadata?.held.length).length,
    };
    return waiting;
  }

  private async describe(): Promise<Map<string, Topic | KafkaError>> {
    const { topics: names, declare } = this.source;
    const topics = await this.cluster.describe([...names, this.delayTopic]);
    this.starts.update(topics, []);
    const missing = names.filter((name) => isMissing(topics.get(name)));
    if (!declare || missing.length === 0) return topics;
    const { partitions, replicationFactor: replicas } = declare;
    for (const name of missing) await createTopic(this.cluster, { name, partitions, replicas });
    return this.cluster.describe([...names, this.delayTopic]);
  }

  /** A live worker's commit is a moment old, so it is set against what was true a moment ago. */
  private stateOf(offsets: PartitionOffsets, now: number): PartitionState[] {
    const offset = this.starts.resumeAt(offsets);
    if (offset === undefined) return [];
    const state = { ...offsets, ...countPending(offsets, offset, now), offset };
    const [metadata, before] = [offsets.committed?.metadata, this.previous.get(idOf(offsets))];
    if (!metadata?.owner || !before) return [state];
    const isMoving = metadata.at !== before.committed?.metadata?.at;
    return [{ ...state, end: Math.min(before.end, offsets.end), held: isMoving ? 0 : state.held }];
  }

  private keepAliveReasonFor(states: PartitionState[], now: number): string | undefined {
    const hasUnreadDelays = states.some(
      ({ topic, unreadFrom, end, committed }) =>
        topic === this.delayTopic && unreadFrom < end && !committed?.metadata?.full,
    );
    if (hasUnreadDelays) return 'delayed records have to be read, to learn when they are due';
    const isStale = states.some(
      ({ committed }) =>
        committed && now - (committed.metadata?.at ?? this.startedAt) > REFRESH_COMMITS_AFTER_MS,
    );
    return isStale ? 'the offsets have to be committed again, or Kafka will forget them' : undefined;
  }
}

function expiryWarning(states: PartitionState[]): Problem | undefined {
  const expired = states.find(({ offset, start }) => offset < start);
  if (!expired) return undefined;
  const { topic, partition, offset, start } = expired;
  return {
    reason: 'RecordsExpired',
    message: `Retention has removed offsets ${offset} to ${start - 1} of topic "${topic}", partition ${partition}, before the group had finished them. Raise the topic's retention, or let the group keep up.`,
  };
}
