// The topics that Drover creates.
import { MAX_DELAY_MS } from '../../api/duration.ts';
import type { KafkaSource } from '../../api/source.ts';
import { MIB } from '../../common/bytes.ts';
import { digest } from '../../common/objects.ts';
import { ProblemError } from '../../common/problem.ts';
import { sleep } from '../../common/time.ts';
import { DELAY_CLASSES_MS } from './consumer/delays.ts';
import type { KafkaCluster } from './wire/cluster.ts';
import { errorName, isMissing } from './wire/errors.ts';
import { buildRequest, Code } from './wire/protocol.ts';

const CREATE_TIMEOUT_MS = 5000;
const PROPAGATION = { checks: 30, everyMs: 100 };

interface TopicSpec {
  name: string;
  partitions: number | undefined;
  replicas: number | undefined;
  configs?: Record<string, string>;
  /** Settings to do without where they are refused, as hosted services do. */
  optionalConfigs?: Record<string, string>;
}

export type TopicSettings = Omit<TopicSpec, 'name' | 'replicas'>;

export const DEAD_LETTER_SETTINGS = settings(1, -1);
export const DELAY_SETTINGS = settings(DELAY_CLASSES_MS.length, 1.5 * MAX_DELAY_MS);

function settings(partitions: number, retentionMs: number): TopicSettings {
  return {
    partitions,
    configs: { 'cleanup.policy': 'delete', 'retention.ms': String(retentionMs), 'retention.bytes': '-1' },
    // A copy is not compressed, so it can be far larger than the record was in its source.
    optionalConfigs: { 'max.message.bytes': String(64 * MIB) },
  };
}

export function deadLetterTopic({ topics }: KafkaSource, name: string | undefined): string {
  return name ?? `${topics[0]}.dead`;
}

export function delayTopic({ group }: KafkaSource): string {
  const legal = group.replace(/[^-._a-zA-Z0-9]/g, '_');
  return `${legal === group ? group : `${legal}-${digest(group)}`}.drover-delay`;
}

/** A topic that exists is left as it is. */
export async function createTopic(cluster: KafkaCluster, spec: TopicSpec): Promise<void> {
  const { name, partitions, replicas, configs, optionalConfigs } = spec;
  const entries = Object.entries({ ...configs, ...optionalConfigs });
  const configEntries = entries.map(([key, value]) => ({ name: key, value }));
  const topics = [{ topic: name, numPartitions: partitions, replicationFactor: replicas, configEntries }];
  const request = buildRequest('CreateTopics', { topics, timeout: CREATE_TIMEOUT_MS });
  const { topicErrors } = await cluster.askController(request);
  const code = topicErrors[0]?.errorCode ?? Code.none;
  if (optionalConfigs && (code === Code.invalidConfig || code === Code.policyViolation))
    return createTopic(cluster, { ...spec, optionalConfigs: undefined });
  if (code !== Code.none && code !== Code.topicExists) {
    throw new ProblemError(
      'TopicNotCreated',
      `Kafka would not create topic "${name}" (${errorName(code)}). Correct that, or create it yourself${partitions ? `, with a partition count of ${partitions}` : ''}.`,
    );
  }
  // Brokers hear of a topic a moment after the controller has made it.
  for (let check = 0; check < PROPAGATION.checks; check++) {
    if (!isMissing((await cluster.describe([name])).get(name))) return;
    await sleep(PROPAGATION.everyMs);
  }
}
