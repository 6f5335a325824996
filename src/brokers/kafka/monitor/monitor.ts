import { DAY_MS } from '../../../api/duration.ts';
import type { KafkaSource } from '../../../api/source.ts';
import { sum } from '../../../common/numbers.ts';
import { problemOf, ProblemError, type Problem } from '../../../common/problem.ts';
import { sleep, withDeadline } from '../../../common/time.ts';
import type { Monitor, Partitions } from '../../contract.ts';
import { StartOffsets } from '../group/start-offsets.ts';
import { readGroup, readPositions, type Position } from '../group/positions.ts';
import { createTopic, deadLetterTopic, delayTopic } from '../topics.ts';
import type { Cluster, Topic } from '../wire/cluster.ts';
import { isMissing, isRoutine, Refusal } from '../wire/errors.ts';
import { idOf, partitionsOf } from '../wire/protocol.ts';
import { Census } from './census.ts';
import { tally, type Tally } from './depth.ts';

/** Longer than a connection takes to time out, so that the cause has its name. */
const READ_TIMEOUT_MS = 12_000;
const ROUTINE = { tries: 6, pauseMs: 200 };
/** Kafka forgets the offsets of a group that has had no member for a week, or less where it is set so. */
const REFRESH_COMMITS_AFTER_MS = DAY_MS;

interface Reading extends Position, Tally {
  offset: number;
}

export class KafkaMonitor implements Monitor {
  problem: Problem | undefined;
  warning: Problem | undefined;
  held = 0;
  keepAliveReason: string | undefined;
  partitions: Partitions | undefined;
  private readonly cluster: Cluster;
  private readonly source: KafkaSource;
  private readonly deadLetterTopic: string;
  private readonly delayTopic: string;
  private readonly marks: StartOffsets;
  private readonly census: Census;
  /** Stands in for the time of another program's commit. */
  private readonly startedAt = Date.now();
  private previous = new Map<string, Position>();
  private pending: Promise<number> | undefined;

  constructor(
    cluster: Cluster,
    source: KafkaSource,
    deadLetterName: string | undefined,
    startOffsets?: string,
  ) {
    this.cluster = cluster;
    this.source = source;
    this.deadLetterTopic = deadLetterTopic(source, deadLetterName);
    this.delayTopic = delayTopic(source);
    this.marks = new StartOffsets(source, startOffsets);
    this.census = new Census(cluster);
  }

  get startOffsets(): string | undefined {
    return this.marks.text;
  }

  /** A reading that hangs is waited for again, not repeated. */
  waiting(enough: number): Promise<number> {
    this.pending ??= this.readPatiently(enough).finally(() => (this.pending = undefined));
    const silence = 'Kafka is slow to answer. Check the brokers and the network.';
    return withDeadline(this.pending, READ_TIMEOUT_MS, () => new ProblemError('BrokerUnreachable', silence));
  }

  async deadLetters(): Promise<number> {
    const topic = (await this.cluster.describe([this.deadLetterTopic])).get(this.deadLetterTopic);
    if (!topic || isMissing(topic)) return 0;
    if (topic instanceof Refusal) throw topic;
    const { found, fault } = await readPositions(
      this.cluster,
      partitionsOf(this.deadLetterTopic, topic.leaders.length),
    );
    if (fault) throw fault;
    return sum(found.map(({ start, end }) => end - start));
  }

  close(): Promise<void> {
    return this.cluster.close();
  }

  /** A topic that has just been made has no leader for a moment, and that is no news. */
  private async readPatiently(enough: number): Promise<number> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.read(enough);
      } catch (error) {
        if (tries === ROUTINE.tries || !(error instanceof Refusal && isRoutine(error))) throw error;
        await sleep(ROUTINE.pauseMs);
      }
    }
  }

  private async read(enough: number): Promise<number> {
    const topics = await this.describe();
    const sources = this.source.topics.flatMap((name) => topics.get(name) ?? []);
    const refusal = sources.find((topic) => topic instanceof Refusal);
    const total = sum(sources.map((topic) => (topic instanceof Refusal ? 0 : topic.leaders.length)));
    if (refusal && total === 0) throw refusal;
    const { found, fault } = await readGroup(this.cluster, this.source.group, topics);
    this.marks.update(topics, found);

    const now = Date.now();
    const readings = found.flatMap((position) => this.interpret(position, now));
    this.previous = new Map(found.map((position) => [idOf(position), position]));
    const own = readings.filter(({ topic }) => topic !== this.delayTopic);
    const stretches = own.map(({ topic, partition, unreadFrom, end }) => ({
      topic,
      partition,
      from: unreadFrom,
      to: end,
    }));
    const unread = await this.census.count(stretches, enough);
    const waitingIn = (reading: Reading): number => reading.ready + (unread.get(idOf(reading)) ?? 0);
    const waiting = sum(readings.map(waitingIn));
    // The partitions that can be read may call for workers, but they cannot show that none is needed.
    if (fault && waiting === 0) throw fault;

    this.problem = (fault ?? refusal) ? problemOf(fault ?? refusal, 'BrokerUnreachable') : undefined;
    this.warning = expiryWarning(readings);
    this.held = sum(readings.map(({ held }) => held));
    this.keepAliveReason = this.keepAliveReasonFor(readings, now);
    this.partitions = {
      total,
      busy: own.filter((reading) => waitingIn(reading) > 0 || reading.committed?.ledger?.held.length).length,
    };
    return waiting;
  }

  private async describe(): Promise<Map<string, Topic | Refusal>> {
    const { topics: names, declare } = this.source;
    const topics = await this.cluster.describe([...names, this.delayTopic]);
    this.marks.update(topics, []);
    const missing = names.filter((name) => isMissing(topics.get(name)));
    if (!declare || missing.length === 0) return topics;
    for (const name of missing)
      await createTopic(this.cluster, {
        name,
        partitions: declare.partitions,
        replicas: declare.replicationFactor,
      });
    return this.cluster.describe([...names, this.delayTopic]);
  }

  /** A live worker's commit is a moment old, so it is set against what was true a moment ago. */
  private interpret(position: Position, now: number): Reading[] {
    const offset = this.marks.resumeAt(position);
    if (offset === undefined) return [];
    const reading = { ...position, ...tally(position, offset, now), offset };
    const [ledger, before] = [position.committed?.ledger, this.previous.get(idOf(position))];
    if (!ledger?.owner || !before) return [reading];
    const isMoving = ledger.at !== before.committed?.ledger?.at;
    return [{ ...reading, end: Math.min(before.end, position.end), held: isMoving ? 0 : reading.held }];
  }

  private keepAliveReasonFor(readings: Reading[], now: number): string | undefined {
    const hasUnsorted = readings.some(
      ({ topic, unreadFrom, end, committed }) =>
        topic === this.delayTopic && unreadFrom < end && !committed?.ledger?.full,
    );
    if (hasUnsorted) return 'delayed records have to be read, to learn when they are due';
    const isStale = readings.some(
      ({ committed }) =>
        committed && now - (committed.ledger?.at ?? this.startedAt) > REFRESH_COMMITS_AFTER_MS,
    );
    return isStale ? 'the offsets have to be committed again, or Kafka will forget them' : undefined;
  }
}

function expiryWarning(readings: Reading[]): Problem | undefined {
  const overtaken = readings.find(({ offset, start }) => offset < start);
  if (!overtaken) return undefined;
  const { topic, partition, offset, start } = overtaken;
  return {
    reason: 'RecordsExpired',
    message: `Retention has removed offsets ${offset} to ${start - 1} of topic "${topic}", partition ${partition}, before the group had finished them. Raise the topic's retention, or let the group keep up.`,
  };
}
