import type { KafkaSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { CheckedMonitor } from '../kit/checked-monitor.ts';
import { KafkaConsumer } from './consumer/consumer.ts';
import { KafkaMonitor } from './monitor/monitor.ts';
import { KafkaScaleOnlyMonitor } from './monitor/scale-only.ts';
import { KafkaCluster } from './wire/cluster.ts';
import { readClusterConfig } from './wire/config.ts';

export function open(given: KafkaSource, access: Access): Broker {
  const source = { ...given, topics: [...new Set(given.topics)] };
  const config = readClusterConfig(access);
  return {
    monitor(deadLetterName, startOffsets, scope) {
      const cluster = new KafkaCluster({ ...config, limited: true });
      return new CheckedMonitor(
        new KafkaMonitor(cluster, source, { deadLetterName, startOffsets, ...scope }),
      );
    },
    scaleOnlyMonitor: () =>
      new CheckedMonitor(new KafkaScaleOnlyMonitor(new KafkaCluster({ ...config, limited: true }), source)),
    consume: (listener, log, startOffsets) =>
      new KafkaConsumer({ cluster: new KafkaCluster(config), source, startOffsets, log }, listener),
    admin: async (deadLetterName) =>
      new (await import('./admin.ts')).KafkaAdmin(new KafkaCluster(config), source, deadLetterName),
  };
}
