// Reads partitions' log offsets and a group's commits. Nothing here joins the group or writes to it.
import { MIB } from '../../../common/bytes.ts';
import { counted } from '../../kit/checked-monitor.ts';
import { isReplaced, type KafkaCluster, type Topic, type TopicId } from '../wire/cluster.ts';
import { findTruncations, type ReadMark } from '../wire/epochs.ts';
import { groupError, isMissing, KafkaError, topicError } from '../wire/errors.ts';
import { buildRequest, byId, byTopic, Code, idOf, partitionsOf, type Partition } from '../wire/protocol.ts';
import { parseMetadata, type CommitMetadata, type Truncation } from './commit-metadata.ts';

const OFFSET_QUERIES = {
  start: { timestamp: -2, isolationLevel: 0 },
  /** Where open transactions begin. */
  stableEnd: { timestamp: -1, isolationLevel: 1 },
  end: { timestamp: -1, isolationLevel: 0 },
};

/** Deflated metadata can grow a thousandfold. Past this much text, a monitor counts as if there were none. */
const LIMITED_METADATA_BYTES = 4 * MIB;

interface Committed {
  offset: number;
  metadata: CommitMetadata | undefined;
  /** The commit was from a log that is gone, so this is the beginning of the present one. */
  startsOver?: true;
  /** The log has lost records that the commit had passed, so this is no later than the first in their place. */
  truncated?: Truncation;
}

export interface PartitionOffsets extends Partition {
  topicId: TopicId | undefined;
  start: number;
  /** The offset after the last record that can be read. */
  end: number;
  committed: Committed | undefined;
}

interface Log extends Pick<PartitionOffsets, 'topicId' | 'start'> {
  logEnd: number;
  truncatedAt: number | undefined;
}

/** By partition id, the commit and the leader for which the log was last found whole. It saves asking again. */
export type IntactMarks = Map<string, string>;

export interface OffsetsResult {
  found: PartitionOffsets[];
  /** Why some are left out. */
  fault: unknown;
}

/** Of every partition of the topics that exist. */
export async function readGroupOffsets(
  cluster: KafkaCluster,
  group: string,
  topics: Map<string, Topic | KafkaError>,
  { intact, readsMetadata = true }: { intact?: IntactMarks; readsMetadata?: boolean } = {},
): Promise<OffsetsResult> {
  const partitions = [...topics].flatMap(([name, topic]) =>
    topic instanceof KafkaError ? [] : partitionsOf(name, topic.leaders.length),
  );
  if (partitions.length === 0) return { found: [], fault: undefined };
  return readOffsets(
    cluster,
    partitions,
    await readCommits(cluster, group, partitions, readsMetadata),
    intact,
  );
}

/** Of every partition of one topic, with no commits. A topic that does not exist has none. */
export async function readTopicOffsets(cluster: KafkaCluster, name: string): Promise<PartitionOffsets[]> {
  const topic = (await cluster.describe([name])).get(name);
  if (!topic || isMissing(topic)) return [];
  if (topic instanceof KafkaError) throw topic;
  const { found, fault } = await readOffsets(cluster, partitionsOf(name, topic.leaders.length));
  if (fault) throw fault;
  return found;
}

async function readCommits(
  cluster: KafkaCluster,
  groupId: string,
  partitions: Partition[],
  readsMetadata: boolean,
): Promise<Map<string, Committed>> {
  const request = buildRequest('OffsetFetch', { groupId, topics: byTopic(partitions) });
  const answer = await cluster.askCoordinator(groupId, request);
  if (answer.errorCode !== Code.none) throw groupError(answer.errorCode, groupId);
  const commits = new Map<string, Committed>();
  const budget = { bytes: cluster.isLimited ? LIMITED_METADATA_BYTES : Infinity };
  for (const [id, { errorCode, offset, metadata }] of byId(answer.responses)) {
    if (errorCode !== Code.none && errorCode !== Code.unknownTopic) throw groupError(errorCode, groupId);
    const commit = { offset: Number(offset), metadata: metadata ?? '' };
    if (commit.offset >= 0)
      commits.set(id, {
        offset: commit.offset,
        metadata: readsMetadata ? parseMetadata(commit, budget) : undefined,
      });
  }
  return commits;
}

/** The commits are to be read first: one that is past the end can then only be from a log that is gone. */
export async function readOffsets(
  cluster: KafkaCluster,
  partitions: Partition[],
  commits = new Map<string, Committed>(),
  intact: IntactMarks = new Map(),
): Promise<OffsetsResult> {
  const result: OffsetsResult = { found: [], fault: undefined };
  async function list(items: Partition[], query: keyof typeof OFFSET_QUERIES): Promise<Map<string, number>> {
    const { offsets, fault } = await listOffsets(cluster, items, query);
    result.fault ??= fault;
    return offsets;
  }

  const [starts, ends] = await Promise.all([list(partitions, 'start'), list(partitions, 'stableEnd')]);
  // Other consumers may commit within an open transaction.
  const pastStableEnd = partitions.filter(
    (item) => readUpTo(commits.get(idOf(item))) > (ends.get(idOf(item)) ?? Infinity),
  );
  const logEnds = new Map([
    ...ends,
    ...pastStableEnd.map((item) => [idOf(item), undefined] as const),
    ...(await list(pastStableEnd, 'end')),
  ]);

  const marks = partitions.flatMap((item) =>
    logEnds.get(idOf(item)) === undefined ? [] : markToCheck(cluster, item, commits.get(idOf(item))),
  );
  const truncations = await findNewTruncations(cluster, marks, intact).catch((error: unknown) => {
    result.fault ??= error;
    for (const mark of marks) logEnds.delete(idOf(mark));
  });

  for (const { topic, partition } of partitions) {
    const id = idOf({ topic, partition });
    const [start, end, logEnd, commit] = [starts.get(id), ends.get(id), logEnds.get(id), commits.get(id)];
    if (start === undefined || end === undefined || logEnd === undefined) continue;
    const topicId = cluster.topicIdOf(topic);
    const committed =
      commit && validated(commit, { topicId, start, logEnd, truncatedAt: truncations?.get(id) });
    result.found.push({ topic, partition, topicId, start, end, committed });
  }
  return result;
}

/** By partition id. `fault` is why some are left out. */
export async function listOffsets(
  cluster: KafkaCluster,
  items: Partition[],
  query: keyof typeof OFFSET_QUERIES,
): Promise<{ offsets: Map<string, number>; fault: unknown }> {
  let fault: unknown;
  const { timestamp, isolationLevel } = OFFSET_QUERIES[query];
  const offsets = new Map<string, number>();
  const listings = cluster.byLeader(items).map(async ([leader, led]) => {
    const topics = byTopic(led.map((item) => ({ ...item, timestamp })));
    const request = buildRequest('ListOffsets', { isolationLevel, topics });
    const answers = byId((await cluster.ask(leader, request)).responses);
    for (const item of led) {
      const { errorCode = Code.unknownTopic, offset } = answers.get(idOf(item)) ?? {};
      if (errorCode === Code.none) offsets.set(idOf(item), counted(Number(offset)));
      else fault ??= topicError(errorCode, item.topic);
    }
  });
  await Promise.all(listings.map((listing) => listing.catch((error: unknown) => (fault ??= error))));
  return { offsets, fault };
}

function readUpTo(commit: Committed | undefined): number {
  return (commit?.offset ?? 0) + (commit?.metadata?.span ?? 0);
}

/** None if the commit is from another log, or if there has been no election since its records were written. */
function markToCheck(cluster: KafkaCluster, item: Partition, commit: Committed | undefined): ReadMark[] {
  const { epoch, log } = commit?.metadata ?? {};
  if (!epoch || epoch[0] === cluster.leaderEpochOf(item)) return [];
  if (log && String(log) !== String(cluster.topicIdOf(item.topic))) return [];
  return [{ topic: item.topic, partition: item.partition, epoch, upTo: readUpTo(commit) }];
}

/** The commit of an idle group keeps its old epoch after every restart of a broker. */
async function findNewTruncations(
  cluster: KafkaCluster,
  marks: ReadMark[],
  intact: IntactMarks,
): Promise<Map<string, number>> {
  const unchecked = marks.flatMap((mark) => {
    const leaderEpoch = cluster.leaderEpochOf(mark);
    const state = String([cluster.topicIdOf(mark.topic), leaderEpoch, mark.epoch, mark.upTo]);
    return leaderEpoch !== undefined && intact.get(idOf(mark)) === state ? [] : [{ ...mark, state }];
  });
  const truncations = await findTruncations(cluster, unchecked);
  for (const mark of unchecked) if (!truncations.has(idOf(mark))) intact.set(idOf(mark), mark.state);
  return truncations;
}

/** A topic can be deleted and made again, and an unclean election cuts a log short. Neither may skip a record. */
function validated(commit: Committed, { topicId, start, logEnd, truncatedAt }: Log): Committed {
  if (truncatedAt !== undefined) {
    const truncated: Truncation = [truncatedAt, readUpTo(commit), Date.now()];
    return { offset: Math.min(commit.offset, truncatedAt), metadata: undefined, truncated };
  }
  if (commit.offset > logEnd || isReplaced(commit.metadata?.log, topicId))
    return { offset: start, metadata: undefined, startsOver: true };
  return readUpTo(commit) > logEnd ? { offset: commit.offset, metadata: undefined } : commit;
}
