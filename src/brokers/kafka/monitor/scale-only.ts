import type { KafkaSource } from '../../../api/source.ts';
import { sum } from '../../../common/numbers.ts';
import { problemOf } from '../../../common/problem.ts';
import type { SourceDetails, SourceReading } from '../../contract.ts';
import type { MonitorDriver } from '../../kit/checked-monitor.ts';
import { readGroupOffsets, type OffsetsResult, type PartitionOffsets } from '../group/offsets.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import { idOf } from '../wire/protocol.ts';
import type { Backlog } from './details.ts';
import { countPending, LagCounter } from './lag.ts';
import { OldestFinder } from './oldest.ts';
import { OpenTransactions } from './open-transactions.ts';
import { Progress } from './progress.ts';
import { checkTopics, deadlineOf, declareTopics, retryingTransient } from './source-topics.ts';
import { expiryWarning } from './warnings.ts';

/** Clients commit every 5 seconds, unless told otherwise. */
const COMMIT_LAG_MS = 6000;

/** Reads the lag of a group whose members are not Drover's workers. */
export class KafkaScaleOnlyMonitor implements MonitorDriver {
  private readonly cluster: KafkaCluster;
  private readonly source: KafkaSource;
  private readonly lagCounter: LagCounter;
  private readonly oldest: OldestFinder;
  private readonly transactions: OpenTransactions;
  private readonly progress = new Progress();

  constructor(cluster: KafkaCluster, source: KafkaSource) {
    this.cluster = cluster;
    this.source = source;
    this.lagCounter = new LagCounter(cluster);
    this.oldest = new OldestFinder(cluster);
    this.transactions = new OpenTransactions(cluster);
  }

  get deadline(): { ms: number; message: string } {
    return deadlineOf(this.cluster);
  }

  read(enough: number): Promise<SourceReading> {
    return retryingTransient(() => this.readOnce(enough));
  }

  async deadLetters(): Promise<number> {
    return 0;
  }

  details(): Promise<SourceDetails> {
    return retryingTransient(async () => {
      const { found, fault } = await this.readOffsets();
      if (fault) throw fault;
      const backlogs = found.map(withUsableCommit).map((offsets): Backlog => {
        const pending = countPending(offsets, this.resumeAt(offsets), Date.now());
        return { ...offsets, ...pending, unread: offsets.end - pending.unreadFrom, kind: 'none' };
      });
      return {
        oldestWaitingSince: this.lagCounter.isRefused
          ? undefined
          : await this.oldest.find(backlogs, Date.now()),
        warning: await this.transactions.check(found, Date.now()),
      };
    });
  }

  declare(): Promise<boolean> {
    return declareTopics(this.cluster, this.source);
  }

  close(): Promise<void> {
    return this.cluster.close();
  }

  private async readOnce(enough: number): Promise<SourceReading> {
    const { found, fault, total, topicFault } = await this.readOffsets();
    const partitions = found.map(withUsableCommit);
    const now = performance.now();
    this.progress.update(partitions, now);

    const ranges = partitions.map((offsets) => ({
      ...offsets,
      from: this.resumeAt(offsets),
      to: offsets.end,
    }));
    // Most clients never commit past a transaction's marker, so a lag that stands still may hold no record.
    const still = ranges.filter((range) => !this.progress.hasMovedSince(range, now - COMMIT_LAG_MS));
    const records = await this.lagCounter.count(still, enough);
    const lags = ranges.map((range) => records.get(idOf(range)) ?? Math.max(0, range.to - range.from));
    const ready = sum(lags);
    // The partitions that can be read may call for pods, but they cannot show that none is needed.
    if (fault && ready === 0) throw fault;

    const overtaken = found.flatMap(({ committed, ...log }) =>
      committed && log.start < log.end ? { ...log, committed, offset: committed.offset } : [],
    );
    return {
      ready,
      lagMs: COMMIT_LAG_MS,
      consumers: { finished: this.progress.finished, lagMs: COMMIT_LAG_MS },
      keepAliveReason: this.keepAliveReasonFor(partitions),
      partitions: { total, busy: lags.filter((lag) => lag > 0).length },
      problem: (fault ?? topicFault) ? problemOf(fault ?? topicFault, 'BrokerUnreachable') : undefined,
      warning: expiryWarning(overtaken) ?? this.cluster.throttles.warning,
    };
  }

  private async readOffsets(): Promise<OffsetsResult & ReturnType<typeof checkTopics>> {
    const { group, topics: names } = this.source;
    const topics = await this.cluster.describe(names);
    const checked = checkTopics(this.source, topics);
    return { ...checked, ...(await readGroupOffsets(this.cluster, group, topics, { readsMetadata: false })) };
  }

  private resumeAt({ start, end, committed }: PartitionOffsets): number {
    return committed?.offset ?? (this.source.startFrom === 'latest' ? end : start);
  }

  /** A consumer that such a record woke would start after it, and so skip it. */
  private keepAliveReasonFor(partitions: PartitionOffsets[]): string | undefined {
    const unplaced = partitions.find(({ committed }) => !committed);
    if (!unplaced || this.source.startFrom !== 'latest') return undefined;
    return `the group has no offset in topic "${unplaced.topic}", partition ${unplaced.partition}, and would skip what arrives there while no consumer runs`;
  }
}

/** A client treats an offset outside the log as it does none. */
function withUsableCommit(offsets: PartitionOffsets): PartitionOffsets {
  const { committed, start } = offsets;
  return committed && (committed.startsOver || committed.offset < start)
    ? { ...offsets, committed: undefined }
    : offsets;
}
