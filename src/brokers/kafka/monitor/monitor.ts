import { DAY_MS } from '../../../api/duration.ts';
import type { KafkaSource } from '../../../api/source.ts';
import { sum } from '../../../common/numbers.ts';
import { problemOf, type Problem } from '../../../common/problem.ts';
import { sleep } from '../../../common/time.ts';
import type { SourceReading } from '../../contract.ts';
import { SourceMissing, type MonitorDriver } from '../../kit/checked-monitor.ts';
import { readGroupOffsets, readTopicOffsets, type PartitionOffsets } from '../group/offsets.ts';
import { StartOffsets } from '../group/start-offsets.ts';
import { createTopic, deadLetterTopic, delayTopic } from '../topics.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import { isMissing, isTransient, KafkaError } from '../wire/errors.ts';
import { idOf } from '../wire/protocol.ts';
import { countPending, LagCounter, type PendingCounts } from './lag.ts';

const RETRY = { tries: 6, pauseMs: 200 };
/** Kafka forgets the offsets of a group that has had no member for a week, or less where it is set so. */
const REFRESH_COMMITS_AFTER_MS = DAY_MS;

interface PartitionState extends PartitionOffsets, PendingCounts {
  offset: number;
}

export class KafkaMonitor implements MonitorDriver {
  /** Longer than a connection takes to time out, so that the cause has its name. */
  readonly deadline = { ms: 12_000, message: 'Kafka is slow to answer. Check the brokers and the network.' };
  private readonly cluster: KafkaCluster;
  private readonly source: KafkaSource;
  private readonly deadLetterTopic: string;
  private readonly delayTopic: string;
  private readonly starts: StartOffsets;
  private readonly lagCounter: LagCounter;
  /** Stands in for the time of another program's commit. */
  private readonly startedAt = Date.now();
  private previous = new Map<string, PartitionOffsets>();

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

  read(enough: number): Promise<SourceReading> {
    return retryingTransient(() => this.readOnce(enough));
  }

  async deadLetters(): Promise<number> {
    const found = await readTopicOffsets(this.cluster, this.deadLetterTopic);
    return sum(found.map(({ start, end }) => end - start));
  }

  declare(): Promise<boolean> {
    const { topics: names, declare: { partitions, replicationFactor: replicas } = {} } = this.source;
    return retryingTransient(async () => {
      const topics = await this.cluster.describe(names);
      for (const name of names)
        if (isMissing(topics.get(name))) await createTopic(this.cluster, { name, partitions, replicas });
      return true;
    });
  }

  close(): Promise<void> {
    return this.cluster.close();
  }

  private async readOnce(enough: number): Promise<SourceReading> {
    const topics = await this.cluster.describe([...this.source.topics, this.delayTopic]);
    this.starts.update(topics, []);
    const sources = this.source.topics.flatMap((name) => topics.get(name) ?? []);
    // With no declare, the topics that exist are read all the same.
    const missing = this.source.declare && sources.find(isMissing);
    if (missing instanceof KafkaError) throw new SourceMissing(missing.reason, missing.message);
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
    const readyIn = (state: PartitionState): number => state.ready + (unread.get(idOf(state)) ?? 0);
    const waiting = sum(states.map(readyIn));
    // The partitions that can be read may call for workers, but they cannot show that none is needed.
    if (fault && waiting === 0) throw fault;

    const busy = own.filter((state) => readyIn(state) > 0 || state.committed?.metadata?.held.length);
    return {
      ready: waiting,
      held: sum(states.map(({ held }) => held)),
      keepAliveReason: this.keepAliveReasonFor(states, now),
      partitions: { total, busy: busy.length },
      problem: (fault ?? topicFault) ? problemOf(fault ?? topicFault, 'BrokerUnreachable') : undefined,
      warning: expiryWarning(states),
    };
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

/** A topic that has just been made has no leader for a moment, which is not worth reporting. */
async function retryingTransient<T>(work: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await work();
    } catch (error) {
      if (tries === RETRY.tries || !(error instanceof KafkaError && isTransient(error))) throw error;
      await sleep(RETRY.pauseMs);
    }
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
