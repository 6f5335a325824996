// The topics that Drover creates.
import { MAX_DELAY_MS } from '../../api/duration.ts';
import type { KafkaSource } from '../../api/source.ts';
import { MIB } from '../../common/bytes.ts';
import { digest } from '../../common/objects.ts';
import { ProblemError } from '../../common/problem.ts';
import { sleep } from '../../common/time.ts';
import { DELAY_CLASSES_MS } from './consumer/delays.ts';
import type { Cluster } from './wire/cluster.ts';
import { isMissing, nameOf } from './wire/errors.ts';
import { Code, request } from './wire/protocol.ts';

const CREATE_TIMEOUT_MS = 5000;
const APPEARANCE = { checks: 30, everyMs: 100 };

/** A copy is not compressed, so it can be far larger than the record was in its source. */
const WISHES = { 'max.message.bytes': String(64 * MIB) };
const DELAY_RETENTION_MS = 1.5 * MAX_DELAY_MS;

export interface TopicPlan {
  name: string;
  partitions: number | undefined;
  replicas: number | undefined;
  configs?: Record<string, string>;
  /** Settings to do without where they are refused, as hosted services do. */
  wishes?: Record<string, string>;
}

export function deadLetterTopic({ topics }: KafkaSource, name: string | undefined): string {
  return name ?? `${topics[0]}.dead`;
}

export function delayTopic({ group }: KafkaSource): string {
  const legal = group.replace(/[^-._a-zA-Z0-9]/g, '_');
  return `${legal === group ? group : `${legal}-${digest(group)}`}.drover-delay`;
}

export function deadLetterPlan(name: string, replicas: number): TopicPlan {
  return { name, partitions: 1, replicas, ...keepingFor(-1) };
}

export function delayPlan(name: string, replicas: number): TopicPlan {
  return { name, partitions: DELAY_CLASSES_MS.length, replicas, ...keepingFor(DELAY_RETENTION_MS) };
}

function keepingFor(ms: number): Pick<TopicPlan, 'configs' | 'wishes'> {
  return {
    configs: { 'cleanup.policy': 'delete', 'retention.ms': String(ms), 'retention.bytes': '-1' },
    wishes: WISHES,
  };
}

/** A topic that exists is left as it is. */
export async function createTopic(cluster: Cluster, plan: TopicPlan): Promise<void> {
  const { name, partitions, replicas, configs, wishes } = plan;
  const configEntries = Object.entries({ ...configs, ...wishes }).map(([key, value]) => ({
    name: key,
    value,
  }));
  const topics = [{ topic: name, numPartitions: partitions, replicationFactor: replicas, configEntries }];
  const { topicErrors } = await cluster.askController(
    request('CreateTopics', { topics, timeout: CREATE_TIMEOUT_MS }),
  );
  const code = topicErrors[0]?.errorCode ?? Code.none;
  if (wishes && (code === Code.invalidConfig || code === Code.policyViolation))
    return createTopic(cluster, { ...plan, wishes: undefined });
  if (code !== Code.none && code !== Code.topicExists) {
    throw new ProblemError(
      'TopicNotCreated',
      `Kafka would not create topic "${name}" (${nameOf(code)}). Correct that, or create it yourself${partitions ? `, with a partition count of ${partitions}` : ''}.`,
    );
  }
  // Brokers hear of a topic a moment after the controller has made it.
  for (let check = 0; check < APPEARANCE.checks; check++) {
    if (!isMissing((await cluster.describe([name])).get(name))) return;
    await sleep(APPEARANCE.everyMs);
  }
}
