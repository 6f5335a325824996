import { randomInt } from 'node:crypto';
import { KIB } from '../../../common/bytes.ts';
import { backoffMs, sleep } from '../../../common/time.ts';
import type { KafkaCluster, Topic } from './cluster.ts';
import { isMissing, isRetriable, KafkaError, topicError } from './errors.ts';
import { Encoder, murmur2 } from './kafkajs.ts';
import { buildRequest, Code, idOf, type Partition } from './protocol.ts';
import { encodeBatch, type Contents } from './records.ts';

const ALL_REPLICAS = -1;
const REPLICATION_TIMEOUT_MS = 8000;
const MAX_BATCH_BYTES = 512 * KIB;
/** A cluster can take 18 seconds to replace a leader that has died. */
const RETRY = { forMs: 30_000, firstMs: 100, maxMs: 1000 };
const SLOWEST_BYTES_PER_MS = 100;

interface QueuedRecord extends PromiseWithResolvers<void> {
  contents: Contents;
}

/** Writes records. Each partition has one batch under way at most, so they are stored in the order given. */
export class Producer {
  private readonly cluster: KafkaCluster;
  private readonly queues = new Map<string, QueuedRecord[]>();

  constructor(cluster: KafkaCluster) {
    this.cluster = cluster;
  }

  /** Resolves once every replica that is in sync has the record. */
  async produce(topic: string, contents: Contents, partition?: number): Promise<void> {
    partition ??= choosePartition(await this.cluster.topic(topic), contents.key);
    const target = { topic, partition };
    const pending = { contents, ...Promise.withResolvers<void>() };
    const queue = this.queues.get(idOf(target));
    if (queue) queue.push(pending);
    else void this.drain(target, [pending]);
    return pending.promise;
  }

  private async drain(target: Partition, queue: QueuedRecord[]): Promise<void> {
    this.queues.set(idOf(target), queue);
    while (queue.length > 0) await this.sendBatch(target, takeBatch(queue));
    this.queues.delete(idOf(target));
  }

  private async sendBatch(target: Partition, batch: QueuedRecord[]): Promise<void> {
    const records = batch.map(({ contents }) => contents);
    try {
      await this.writeWithRetries(target, records);
      for (const pending of batch) pending.resolve();
    } catch (error) {
      // One record that is refused must not fail its neighbours.
      const mayBeOneRecord = batch.length > 1 && error instanceof KafkaError && !isRetriable(error);
      for (const pending of batch) {
        if (mayBeOneRecord) await this.sendBatch(target, [pending]);
        else pending.reject(error);
      }
    }
  }

  private async writeWithRetries(target: Partition, records: Contents[]): Promise<void> {
    const giveUpAt = performance.now() + RETRY.forMs;
    for (let tries = 1; ; tries++) {
      try {
        return await this.write(target, records);
      } catch (error) {
        if (!isRetriable(error)) throw error;
        const described = await this.cluster.describe([target.topic]).catch(() => undefined);
        if (isMissing(described?.get(target.topic)) || performance.now() > giveUpAt) throw error;
        await sleep(backoffMs(tries, RETRY));
      }
    }
  }

  private async write(target: Partition, records: Contents[]): Promise<void> {
    const [noTransaction, oneTopic, onePartition] = [null, 1, 1];
    const body = new Encoder()
      .writeString(noTransaction)
      .writeInt16(ALL_REPLICAS)
      .writeInt32(REPLICATION_TIMEOUT_MS);
    body.writeInt32(oneTopic).writeString(target.topic).writeInt32(onePartition).writeInt32(target.partition);
    body.writeBytes(await encodeBatch(records, Date.now()));
    const produce = buildRequest('Produce', {});
    produce.request.encode = () => body;

    await this.cluster.topic(target.topic);
    const timeoutMs = 1.5 * REPLICATION_TIMEOUT_MS + body.buffer.length / SLOWEST_BYTES_PER_MS;
    const { topics } = await this.cluster.askLeader(target, produce, { kind: 'produce', timeoutMs });
    const code = topics[0]?.partitions[0]?.errorCode ?? Code.unknownTopic;
    if (code !== Code.none) throw topicError(code, target.topic);
  }
}

/** A key goes where Java's producer would put it. */
function choosePartition({ leaders }: Topic, key: Buffer | null): number {
  if (key) return (murmur2(key) & 0x7fff_ffff) % leaders.length;
  const online = leaders.flatMap((leader, partition) => (leader ? [partition] : []));
  return online[randomInt(Math.max(1, online.length))] ?? 0;
}

function takeBatch(queue: QueuedRecord[]): QueuedRecord[] {
  let bytes = 0;
  const firstTooMany = queue.findIndex(({ contents }) => (bytes += bytesOf(contents)) > MAX_BATCH_BYTES);
  return queue.splice(0, firstTooMany === -1 ? queue.length : Math.max(1, firstTooMany));
}

function bytesOf({ key, value, headers }: Contents): number {
  return [key, value, ...headers.flat()].reduce((sum, part) => sum + (part?.length ?? 0) + 4, 0);
}
