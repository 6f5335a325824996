import type { KafkaSource } from '../../../api/source.ts';
import { sum } from '../../../common/numbers.ts';
import { problemOf, type Problem } from '../../../common/problem.ts';
import type { MonitorScope, SourceDetails, SourceReading } from '../../contract.ts';
import type { MonitorDriver } from '../../kit/checked-monitor.ts';
import { sharer, type Share } from '../../kit/shared-connection.ts';
import { copyTopicWarning, readTopicFacts } from '../durability.ts';
import {
  readGroupOffsets,
  readTopicOffsets,
  type IntactMarks,
  type PartitionOffsets,
} from '../group/offsets.ts';
import { StartOffsets } from '../group/start-offsets.ts';
import { deadLetterTopic, delayTopic } from '../topics.ts';
import type { KafkaCluster, Topic } from '../wire/cluster.ts';
import type { ClusterConfig } from '../wire/config.ts';
import { isMissing, KafkaError } from '../wire/errors.ts';
import { idOf } from '../wire/protocol.ts';
import { summarise, type Backlog } from './details.ts';
import { countPending, LagCounter, type PendingCounts } from './lag.ts';
import { hasSameEnds, MOST_PARTITIONS, type LogEnd } from './log-ends.ts';
import { OffsetRetention } from './offset-retention.ts';
import { OldestFinder } from './oldest.ts';
import { OpenTransactions } from './open-transactions.ts';
import { checkTopics, deadlineOf, declareTopics, retryingTransient } from './source-topics.ts';
import { expiryWarning, truncationWarning } from './warnings.ts';

/** Settings seldom change, and Kafka logs each request for them that it refuses. */
const SETTINGS_MAX_AGE_MS = 60_000;

/** One object for the monitors that have the same brokers and login. */
const shareCluster = sharer<ClusterConfig, object>(() => ({}));

interface MonitorOptions extends MonitorScope {
  deadLetterName: string | undefined;
  startOffsets: string | undefined;
}

interface PartitionState extends PartitionOffsets, PendingCounts {
  offset: number;
}

export class KafkaMonitor implements MonitorDriver {
  private readonly cluster: KafkaCluster;
  private readonly source: KafkaSource;
  private readonly deadLetterTopic: string;
  private readonly delayTopic: string;
  /** Those whose records are counted. */
  private readonly topics: string[];
  private readonly starts: StartOffsets;
  private readonly lagCounter: LagCounter;
  private readonly oldest: OldestFinder;
  private readonly transactions: OpenTransactions;
  private readonly retention: OffsetRetention;
  private readonly intact: IntactMarks = new Map();
  private readonly peers: Share<object>;
  /** Where the partitions ended at the last reading, if that found no work. */
  private idleEnds: LogEnd[] | undefined;
  private previous = new Map<string, PartitionOffsets>();
  private copyCheck: { existing: string; at: number; warning: Problem | undefined } | undefined;

  constructor(
    cluster: KafkaCluster,
    source: KafkaSource,
    { deadLetterName, startOffsets, topicsOnly }: MonitorOptions,
  ) {
    this.cluster = cluster;
    this.source = source;
    this.peers = shareCluster(cluster.config);
    this.deadLetterTopic = deadLetterTopic(source, deadLetterName);
    this.delayTopic = delayTopic(source);
    this.topics = topicsOnly ? source.topics : [...source.topics, this.delayTopic];
    this.starts = new StartOffsets(source, startOffsets);
    this.lagCounter = new LagCounter(cluster);
    this.oldest = new OldestFinder(cluster);
    this.transactions = new OpenTransactions(cluster);
    this.retention = new OffsetRetention(cluster);
  }

  get deadline(): { ms: number; message: string } {
    return deadlineOf(this.cluster);
  }

  get startOffsets(): string | undefined {
    return this.starts.text;
  }

  read(enough: number): Promise<SourceReading> {
    return retryingTransient(() => this.readOnce(enough));
  }

  isStillEmpty(): Promise<boolean> {
    const { cluster, idleEnds: ends } = this;
    return ends ? hasSameEnds(this.peers.value, { cluster, ends }) : Promise.resolve(false);
  }

  async deadLetters(): Promise<number> {
    const found = await readTopicOffsets(this.cluster, this.deadLetterTopic);
    return sum(found.map(({ start, end }) => end - start));
  }

  details(): Promise<SourceDetails> {
    return retryingTransient(async () => {
      const topics = await this.cluster.describe([...this.topics, this.deadLetterTopic]);
      const now = Date.now();
      const backlogs = await this.readBacklogs(topics, now);
      const oldestWaitingSince = await this.oldest.find(backlogs, Date.now());
      const warning = (await this.transactions.check(backlogs, now)) ?? (await this.checkCopyTopics(topics));
      return { ...summarise(backlogs), oldestWaitingSince, warning };
    });
  }

  declare(): Promise<boolean> {
    return declareTopics(this.cluster, this.source);
  }

  close(): Promise<void> {
    void this.peers.release();
    return this.cluster.close();
  }

  private async readOnce(enough: number): Promise<SourceReading> {
    this.idleEnds = undefined;
    const topics = await this.cluster.describe(this.topics);
    this.starts.update(topics, []);
    const { total, topicFault } = checkTopics(this.source, topics);
    const { found, fault } = await readGroupOffsets(this.cluster, this.source.group, topics, {
      intact: this.intact,
    });
    this.starts.update(topics, found);

    const now = Date.now();
    const states = found.flatMap((offsets) => this.stateOf(offsets, now));
    await this.retention.update(found, this.previous);
    this.previous = new Map(found.map((offsets) => [idOf(offsets), offsets]));
    const own = states.filter(({ topic }) => topic !== this.delayTopic);
    const ranges = own.map((state) => ({ ...state, from: state.unreadFrom, to: state.end }));
    const unread = await this.lagCounter.count(ranges, enough);
    const readyIn = (state: PartitionState): number => state.ready + (unread.get(idOf(state)) ?? 0);
    const waiting = sum(states.map(readyIn));
    // The partitions that can be read may call for workers, but they cannot show that none is needed.
    if (fault && waiting === 0) throw fault;

    // A record that is open may fall due with no change to the log.
    if (!fault && waiting === 0 && states.length === found.length && states.every(({ open }) => open === 0))
      this.idleEnds = this.endsOf(states, topics);

    const busy = own.filter((state) => readyIn(state) > 0 || state.committed?.metadata?.held.length);
    return {
      ready: waiting,
      held: sum(states.map(({ held }) => held)),
      keepAliveReason: this.keepAliveReasonFor(states, now),
      partitions: { total, busy: busy.length },
      problem: (fault ?? topicFault) ? problemOf(fault ?? topicFault, 'BrokerUnreachable') : undefined,
      warning:
        truncationWarning(found, now) ??
        expiryWarning(states) ??
        this.retention.warning ??
        this.cluster.throttles.warning,
    };
  }

  private endsOf(states: PartitionState[], topics: Map<string, Topic | KafkaError>): LogEnd[] | undefined {
    if (states.length > MOST_PARTITIONS) return undefined;
    const missing = [...topics.keys()].filter((name) => isMissing(topics.get(name)));
    return [
      ...this.cluster
        .byLeader(states)
        .flatMap(([leader, led]) =>
          led.map(({ topic, partition, end }) => ({ topic, partition, leader, end })),
        ),
      ...missing.map((topic) => ({ topic, partition: 0 })),
    ];
  }

  /** A topic that is missing has none: the delay topic can outlast its sources. */
  private async readBacklogs(described: Map<string, Topic | KafkaError>, now: number): Promise<Backlog[]> {
    const { topics: names, group, ordering = 'key' } = this.source;
    for (const topic of names.map((name) => described.get(name)))
      if (topic instanceof KafkaError && !isMissing(topic)) throw topic;
    const topics = new Map([...described].filter(([name]) => this.topics.includes(name)));
    const { found, fault } = await readGroupOffsets(this.cluster, group, topics, { intact: this.intact });
    if (fault) throw fault;
    return found.map((offsets) => {
      const pending = countPending(offsets, this.starts.resumeAt(offsets) ?? offsets.end, now);
      const unread = this.lagCounter.estimate({ ...offsets, from: pending.unreadFrom, to: offsets.end });
      return { ...offsets, ...pending, unread, kind: offsets.topic === this.delayTopic ? 'delay' : ordering };
    });
  }

  private async checkCopyTopics(described: Map<string, Topic | KafkaError>): Promise<Problem | undefined> {
    const copies = [
      ['delay', this.delayTopic],
      ['dead', this.deadLetterTopic],
    ] as const;
    const existing = copies.filter(([, name]) => !(described.get(name) instanceof KafkaError)).join();
    if (!existing) return undefined;
    const [last, at] = [this.copyCheck, Date.now()];
    if (last?.existing === existing && at - last.at < SETTINGS_MAX_AGE_MS) return last.warning;
    const facts = await readTopicFacts(this.cluster, described);
    const sources = this.source.topics.flatMap((name) => facts.get(name) ?? []);
    const warning = copies
      .map(([kind, name]) => {
        const topic = facts.get(name);
        return topic && copyTopicWarning(kind, name, topic, sources);
      })
      .find(Boolean);
    this.copyCheck = { existing, at, warning };
    return warning;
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
    const isStale = states.some((state) => this.retention.isInDanger(state, now));
    return isStale ? 'the offsets have to be committed again, or Kafka will forget them' : undefined;
  }
}
