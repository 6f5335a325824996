import type { KafkaSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { KafkaConsumer } from './consumer/consumer.ts';
import { KafkaMonitor } from './monitor/monitor.ts';
import { Cluster } from './wire/cluster.ts';
import { readServers } from './wire/servers.ts';

export function openKafka(given: KafkaSource, access: Access): Broker {
  const source = { ...given, topics: [...new Set(given.topics)] };
  const servers = readServers(access);
  return {
    monitor: (deadLetterName, startOffsets) =>
      new KafkaMonitor(new Cluster({ ...servers, limited: true }), source, deadLetterName, startOffsets),
    consume: (listener, log, startOffsets) =>
      new KafkaConsumer({ cluster: new Cluster(servers), source, startOffsets, log }, listener),
    admin: async (deadLetterName) =>
      new (await import('./admin.ts')).KafkaAdmin(new Cluster(servers), source, deadLetterName),
  };
}
