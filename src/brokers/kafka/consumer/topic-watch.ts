import { isDeepStrictEqual } from 'node:util';
import { sleep } from '../../../common/time.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import { isMissing, KafkaError } from '../wire/errors.ts';
import type { KafkaFaults } from './faults.ts';

const INTERVAL_MS = { min: 300, afterFault: 1000, usual: 5000 };

interface TopicWatchOptions {
  cluster: KafkaCluster;
  topics: string[];
  /** It exists only once something has been delayed. */
  delayTopic: string;
  faults: KafkaFaults;
  /** After each metadata refresh, whether or not the counts have changed. */
  onRefresh(hasChanged: boolean): void;
}

/** Follows the topics as they come, go and grow, and keeps their cached leaders fresh. */
export class TopicWatch {
  /** The topics that exist, with their numbers of partitions. */
  counts = new Map<string, number>();
  /** The cluster answers, and has one of the source's topics at least. */
  isReadable = false;
  private readonly options: TopicWatchOptions;
  private readonly stopping = new AbortController();
  private refreshRequested = new AbortController();

  constructor(options: TopicWatchOptions) {
    this.options = options;
    void this.watch();
  }

  refreshSoon(): void {
    this.refreshRequested.abort();
  }

  stop(): void {
    this.stopping.abort();
    this.refreshSoon();
  }

  private async watch(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      this.refreshRequested = new AbortController();
      const fault = await this.refresh().catch((error: unknown) => {
        this.isReadable = false;
        return error;
      });
      if (signal.aborted) return;
      this.options.faults.set(this, fault);
      await sleep(INTERVAL_MS.min, signal);
      await sleep(fault ? INTERVAL_MS.afterFault : INTERVAL_MS.usual, this.refreshRequested.signal);
    }
  }

  private async refresh(): Promise<KafkaError | undefined> {
    const { cluster, topics, delayTopic } = this.options;
    const described = await cluster.describe([...topics, delayTopic]);
    const counts = new Map(this.counts);
    for (const [name, topic] of described) {
      if (isMissing(topic)) counts.delete(name);
      else if (!(topic instanceof KafkaError)) counts.set(name, topic.leaders.length);
    }
    const hasChanged = !isDeepStrictEqual(counts, this.counts);
    this.counts = counts;
    this.isReadable = topics.some((name) => counts.has(name));
    this.options.onRefresh(hasChanged);
    return topics.map((name) => described.get(name)).find((topic) => topic instanceof KafkaError);
  }
}
