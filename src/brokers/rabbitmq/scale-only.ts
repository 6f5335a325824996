// Reads a queue whose consumers are not Drover's. AMQP counts what is ready, and only the management API has more.
import type { RabbitSource } from '../../api/source.ts';
import type { Access } from '../contract.ts';
import type { MonitorDriver } from '../kit/checked-monitor.ts';
import { trimmedKey } from '../kit/secret-keys.ts';
import { ActivityWatch, type Activity } from './activity.ts';
import { readStatistics } from './management.ts';
import type { Server } from './server.ts';
import { SourceQueue } from './source-queue.ts';

const OVER_AMQP: Activity = {
  consumers: { whyNoTotals: 'RabbitMQ counts finished messages only if the Secret has managementUrl' },
};

export function scaleOnlyDriver(server: Server, source: RabbitSource, access: Access): MonitorDriver {
  const { secret } = access;
  const queue = new SourceQueue(server, source);
  const url = trimmedKey(secret, 'managementUrl');
  const watch = url ? new ActivityWatch(() => readStatistics(url, access, server, source.queue)) : undefined;
  return {
    deadline: queue.deadline,
    async read() {
      const { messageCount: ready, consumerCount } = await queue.count();
      return { ready, ...((await watch?.read(ready > 0 || consumerCount > 0)) ?? OVER_AMQP) };
    },
    deadLetters: () => Promise.resolve(0),
    declare: () => queue.declare(),
    upkeep: () => queue.keepBound(),
    close: () => queue.close(),
  };
}
