// Whether partitions still end where they did. The groups of a cluster share one request to each broker.
import { batchedCheck } from '../../kit/batched-check.ts';
import { addressOf } from '../../kit/connection-secret.ts';
import type { KafkaCluster } from '../wire/cluster.ts';
import type { HostPort } from '../wire/config.ts';
import { buildRequest, byId, byTopic, Code, idOf, type Partition } from '../wire/protocol.ts';

/** With more, the answer for a whole batch could be too large. */
export const MOST_PARTITIONS = 256;

export interface LogEnd extends Partition {
  /** With none, the topic does not exist, which any broker can say. */
  leader?: HostPort | undefined;
  end?: number;
}

/** The first argument stands for the brokers and the login. */
export const hasSameEnds = batchedCheck<object, { cluster: KafkaCluster; ends: LogEnd[] }>(async (groups) => {
  const [{ cluster }] = groups as [(typeof groups)[number]];
  // Kafka refuses a partition that is named twice.
  const distinct = [...new Map(groups.flatMap(({ ends }) => ends.map((one) => [idOf(one), one]))).values()];
  const anyLeader = distinct.find(({ leader }) => leader)?.leader;
  const byBroker = Map.groupBy(distinct, ({ leader = anyLeader }) => leader && addressOf(leader));
  const listings = [...byBroker.values()].map(async (led) => {
    const topics = byTopic(led.map(({ topic, partition }) => ({ topic, partition, timestamp: -1 })));
    const request = buildRequest('ListOffsets', { isolationLevel: 1, topics });
    return (await cluster.ask(led[0]?.leader ?? anyLeader, request)).responses;
  });
  const answers = byId((await Promise.all(listings)).flat());
  return groups.map(({ ends }) =>
    ends.every((known) => {
      const { errorCode, offset } = answers.get(idOf(known)) ?? {};
      return known.leader
        ? errorCode === Code.none && Number(offset) === known.end
        : errorCode === Code.unknownTopic;
    }),
  );
});
