// With `startFrom: latest`, "latest" has to mean the moment that the group was first seen. Were it the moment
// that a worker starts, a group at zero would skip the very records that woke it. The supervisor may not write
// an offset, so until a worker has, it keeps that moment's offsets in the group's status.
import * as z from 'zod/mini';
import { tryJson } from '../../../common/json.ts';
import type { KafkaSource } from '../../../api/source.ts';
import type { Topic } from '../wire/cluster.ts';
import { isMissing, KafkaError } from '../wire/errors.ts';
import type { PartitionOffsets } from './offsets.ts';

const storedSchema = z.object({
  group: z.string(),
  /** By partition. One that is not listed came later, and starts at its beginning. */
  topics: z.array(z.tuple([z.string(), z.array(z.int().check(z.nonnegative()))])),
});

/** Where the partitions that have no commit start. */
export class StartOffsets {
  private readonly group: string;
  private readonly fromLatest: string[];
  private readonly offsets: Map<string, number[]>;

  constructor({ group, topics, startFrom }: KafkaSource, text: string | undefined) {
    this.group = group;
    this.fromLatest = startFrom === 'latest' ? topics : [];
    const stored = storedSchema.safeParse(tryJson(text ?? '')).data;
    const known = stored?.group === group ? stored.topics : [];
    this.offsets = new Map(known.filter(([topic]) => this.fromLatest.includes(topic)));
  }

  get text(): string | undefined {
    return this.offsets.size > 0
      ? JSON.stringify({ group: this.group, topics: [...this.offsets] })
      : undefined;
  }

  update(topics: Map<string, Topic | KafkaError>, found: PartitionOffsets[]): void {
    for (const name of this.fromLatest) {
      const topic = topics.get(name);
      if (isMissing(topic)) this.offsets.set(name, []);
      const partitions = found.filter((offsets) => offsets.topic === name);
      if (!topic || topic instanceof KafkaError || partitions.length < topic.leaders.length) continue;
      const withCommit = partitions.filter(({ committed }) => committed).length;
      if (withCommit === partitions.length) this.offsets.set(name, []);
      else if (!this.offsets.has(name))
        this.offsets.set(name, withCommit > 0 ? [] : partitions.map(({ end }) => end));
    }
  }

  /** Where the group goes on, or undefined while that is not known. */
  resumeAt({ topic, partition, start, end, committed }: PartitionOffsets): number | undefined {
    if (committed) return committed.offset;
    if (this.fromLatest.includes(topic) && !this.offsets.has(topic)) return undefined;
    const stored = this.offsets.get(topic)?.[partition] ?? start;
    return stored > end ? start : Math.max(start, stored);
  }
}
