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
    monitor: (deadLetterName, bookmark) =>
      new KafkaMonitor(new Cluster({ ...servers, guarded: true }), source, deadLetterName, bookmark),
    consume: (listener, log, bookmark) =>
      new KafkaConsumer({ cluster: new Cluster(servers), source, bookmark, log }, listener),
    clerk: async (deadLetterName) =>
      new (await import('./clerk.ts')).KafkaClerk(new Cluster(servers), source, deadLetterName),
  };
}
