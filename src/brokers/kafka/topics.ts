// The topics that Drover creates.
import { MAX_DELAY_MS } from '../../api/duration.ts';
import type { KafkaSource } from '../../api/source.ts';
import { MIB } from '../../common/bytes.ts';
import { digest } from '../../common/objects.ts';
import { ProblemError } from '../../common/problem.ts';
import { sleep } from '../../common/time.ts';
import { DELAY_CLASSES_MS } from './consumer/delays.ts';
import type { KafkaCluster } from './wire/cluster.ts';
import { isMissing, errorName } from './wire/errors.ts';
import { Code, buildRequest } from './wire/protocol.ts';

const CREATE_TIMEOUT_MS = 5000;
const PROPAGATION = { checks: 30, everyMs: 100 };

/** A copy is not compressed, so it can be far larger than the record was in its source. */
const OPTIONAL_CONFIGS = { 'max.message.bytes': String(64 * MIB) };
const DELAY_RETENTION_MS = 1.5 * MAX_DELAY_MS;

export interface TopicSpec {
  name: string;
  partitions: number | undefined;
  replicas: number | undefined;
  configs?: Record<string, string>;
  /** Settings to do without where they are refused, as hosted services do. */
  optionalConfigs?: Record<string, string>;
}

export function deadLetterTopic({ topics }: KafkaSource, name: string | undefined): string {
  return name ?? `${topics[0]}.dead`;
}

export function delayTopic({ group }: KafkaSource): string {
  const legal = group.replace(/[^-._a-zA-Z0-9]/g, '_');
  return `${legal === group ? group : `${legal}-${digest(group)}`}.drover-delay`;
}

export function deadLetterSpec(name: string, replicas: number): TopicSpec {
  return { name, partitions: 1, replicas, ...retainedFor(-1) };
}

export function delaySpec(name: string, replicas: number): TopicSpec {
  return { name, partitions: DELAY_CLASSES_MS.length, replicas, ...retainedFor(DELAY_RETENTION_MS) };
}

function retainedFor(ms: number): Pick<TopicSpec, 'configs' | 'optionalConfigs'> {
  return {
    configs: { 'cleanup.policy': 'delete', 'retention.ms': String(ms), 'retention.bytes': '-1' },
    optionalConfigs: OPTIONAL_CONFIGS,
  };
}

/** A topic that exists is left as it is. */
export async function createTopic(cluster: KafkaCluster, spec: TopicSpec): Promise<void> {
  const { name, partitions, replicas, configs, optionalConfigs } = spec;
  const configEntries = Object.entries({ ...configs, ...optionalConfigs }).map(([key, value]) => ({
    name: key,
    value,
  }));
  const topics = [{ topic: name, numPartitions: partitions, replicationFactor: replicas, configEntries }];
  const { topicErrors } = await cluster.askController(
    buildRequest('CreateTopics', { topics, timeout: CREATE_TIMEOUT_MS }),
  );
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
