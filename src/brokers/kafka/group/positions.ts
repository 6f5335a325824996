// Reads where a group stands in its partitions. Nothing here joins the group or writes to it.
import { MIB } from '../../../common/bytes.ts';
import { counted } from '../../checked-monitor.ts';
import { isReplaced, type Cluster, type LogId, type Topic } from '../wire/cluster.ts';
import { groupRefusal, Refusal, topicRefusal } from '../wire/errors.ts';
import { byId, byTopic, Code, idOf, partitionsOf, request, type Partition } from '../wire/protocol.ts';
import { readLedger, type Ledger } from './ledger.ts';

const MARKS = {
  start: { timestamp: -2, isolationLevel: 0 },
  /** Where open transactions begin. */
  stableEnd: { timestamp: -1, isolationLevel: 1 },
  end: { timestamp: -1, isolationLevel: 0 },
};

/** A deflated ledger can grow a thousandfold. Past this much text, a monitor counts as if there were none. */
const LIMITED_LEDGER_BYTES = 4 * MIB;

interface Committed {
  offset: number;
  ledger: Ledger | undefined;
  /** The commit was from a log that is gone, so this is the beginning of the present one. */
  startsOver?: true;
}

export interface Position extends Partition {
  log: LogId | undefined;
  start: number;
  /** The offset after the last record that can be read. */
  end: number;
  committed: Committed | undefined;
}

export interface Positions {
  found: Position[];
  /** Why some are left out. */
  fault: unknown;
}

/** Of every partition of the topics that exist. */
export async function readGroup(
  cluster: Cluster,
  group: string,
  topics: Map<string, Topic | Refusal>,
): Promise<Positions> {
  const partitions = [...topics].flatMap(([name, topic]) =>
    topic instanceof Refusal ? [] : partitionsOf(name, topic.leaders.length),
  );
  if (partitions.length === 0) return { found: [], fault: undefined };
  return readPositions(cluster, partitions, await readCommits(cluster, group, partitions));
}

async function readCommits(
  cluster: Cluster,
  groupId: string,
  partitions: Partition[],
): Promise<Map<string, Committed>> {
  const answer = await cluster.askCoordinator(
    groupId,
    request('OffsetFetch', { groupId, topics: byTopic(partitions) }),
  );
  if (answer.errorCode !== Code.none) throw groupRefusal(answer.errorCode, groupId);
  const commits = new Map<string, Committed>();
  const budget = { bytes: cluster.isLimited ? LIMITED_LEDGER_BYTES : Infinity };
  for (const [id, { errorCode, offset, metadata }] of byId(answer.responses)) {
    if (errorCode !== Code.none && errorCode !== Code.unknownTopic) throw groupRefusal(errorCode, groupId);
    const commit = { offset: Number(offset), metadata: metadata ?? '' };
    if (commit.offset >= 0) commits.set(id, { offset: commit.offset, ledger: readLedger(commit, budget) });
  }
  return commits;
}

/** The commits are to be read first: one that is past the end can then only be from a log that is gone. */
export async function readPositions(
  cluster: Cluster,
  partitions: Partition[],
  commits = new Map<string, Committed>(),
): Promise<Positions> {
  const positions: Positions = { found: [], fault: undefined };
  async function list(items: Partition[], mark: keyof typeof MARKS): Promise<Map<string, number>> {
    const { timestamp, isolationLevel } = MARKS[mark];
    const offsets = new Map<string, number>();
    const readings = cluster.byLeader(items).map(async ([leader, led]) => {
      const topics = byTopic(led.map((item) => ({ ...item, timestamp })));
      const answers = byId(
        (await cluster.ask(leader, request('ListOffsets', { isolationLevel, topics }))).responses,
      );
      for (const item of led) {
        const { errorCode = Code.unknownTopic, offset } = answers.get(idOf(item)) ?? {};
        if (errorCode === Code.none) offsets.set(idOf(item), counted(Number(offset)));
        else positions.fault ??= topicRefusal(errorCode, item.topic);
      }
    });
    await Promise.all(
      readings.map((reading) => reading.catch((error: unknown) => (positions.fault ??= error))),
    );
    return offsets;
  }

  const [starts, ends] = await Promise.all([list(partitions, 'start'), list(partitions, 'stableEnd')]);
  // Other consumers may commit within an open transaction.
  const doubtful = partitions.filter(
    (item) => reachOf(commits.get(idOf(item))) > (ends.get(idOf(item)) ?? Infinity),
  );
  const logEnds = new Map([
    ...ends,
    ...doubtful.map((item) => [idOf(item), undefined] as const),
    ...(await list(doubtful, 'end')),
  ]);

  for (const { topic, partition } of partitions) {
    const id = idOf({ topic, partition });
    const [start, end, logEnd, commit] = [starts.get(id), ends.get(id), logEnds.get(id), commits.get(id)];
    if (start === undefined || end === undefined || logEnd === undefined) continue;
    const log = cluster.logOf(topic);
    positions.found.push({
      topic,
      partition,
      log,
      start,
      end,
      committed: commit && checked(commit, { log, start, logEnd }),
    });
  }
  return positions;
}

function reachOf(commit: Committed | undefined): number {
  return (commit?.offset ?? 0) + (commit?.ledger?.span ?? 0);
}

/** A topic can be deleted and made again, and an unclean election cuts a log short. Neither may skip a record. */
function checked(
  commit: Committed,
  { log, start, logEnd }: Pick<Position, 'log' | 'start'> & { logEnd: number },
): Committed {
  if (commit.offset > logEnd || isReplaced(commit.ledger?.log, log))
    return { offset: start, ledger: undefined, startsOver: true };
  return reachOf(commit) > logEnd ? { offset: commit.offset, ledger: undefined } : commit;
}
