// What both kinds of monitor do with a source's own topics.
import type { KafkaSource } from '../../../api/source.ts';
import { sum } from '../../../common/numbers.ts';
import { sleep } from '../../../common/time.ts';
import { SourceMissing } from '../../kit/checked-monitor.ts';
import { createTopic } from '../topics.ts';
import type { KafkaCluster, Topic } from '../wire/cluster.ts';
import { isMissing, isTransient, KafkaError } from '../wire/errors.ts';

/** Longer than a connection takes to time out, so that the cause has its name. */
const DEADLINE_MS = 12_000;
const RETRY = { tries: 6, pauseMs: 200 };

export function deadlineOf(cluster: KafkaCluster): { ms: number; message: string } {
  const cause = cluster.throttles.warning?.message ?? 'Check the brokers and the network.';
  return { ms: DEADLINE_MS, message: `Kafka is slow to answer. ${cause}` };
}

/** How many partitions the topics have, and why one cannot be read. It throws if none can. */
export function checkTopics(
  source: KafkaSource,
  described: Map<string, Topic | KafkaError>,
): { total: number; topicFault: KafkaError | undefined } {
  const sources = source.topics.flatMap((name) => described.get(name) ?? []);
  // With no declare, the topics that exist are read all the same.
  const missing = source.declare && sources.find(isMissing);
  if (missing instanceof KafkaError) throw new SourceMissing(missing.reason, missing.message);
  const topicFault = sources.find((topic) => topic instanceof KafkaError);
  const total = sum(sources.map((topic) => (topic instanceof KafkaError ? 0 : topic.leaders.length)));
  if (topicFault && total === 0) throw topicFault;
  return { total, topicFault };
}

export function declareTopics(cluster: KafkaCluster, source: KafkaSource): Promise<boolean> {
  const { topics: names, declare: { partitions, replicationFactor: replicas } = {} } = source;
  return retryingTransient(async () => {
    const topics = await cluster.describe(names);
    for (const name of names)
      if (isMissing(topics.get(name))) await createTopic(cluster, { name, partitions, replicas });
    return true;
  });
}

/** A topic that has just been made has no leader for a moment, which is not worth reporting. */
export async function retryingTransient<T>(work: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await work();
    } catch (error) {
      if (tries === RETRY.tries || !(error instanceof KafkaError && isTransient(error))) throw error;
      await sleep(RETRY.pauseMs);
    }
  }
}
