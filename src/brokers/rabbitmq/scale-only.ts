// Reads a queue whose consumers are not Drover's. AMQP counts what is ready, and only the management API has more.
import type { RabbitSource } from '../../api/source.ts';
import type { Access } from '../contract.ts';
import { awaitedSource } from '../kit/awaited-source.ts';
import { SourceMissing, type MonitorDriver } from '../kit/checked-monitor.ts';
import { trimmedKey } from '../kit/secret-keys.ts';
import { ActivityWatch, type Activity } from './activity.ts';
import { expiresUnlessConsumed, WOULD_EXPIRE, type QueueSettings } from './queue-settings.ts';
import type { Server } from './server.ts';
import { SourceQueue } from './source-queue.ts';

const OVER_AMQP: Activity = {
  consumers: { whyUncounted: 'RabbitMQ counts finished messages only if the Secret has managementUrl' },
};

export function scaleOnlyDriver(server: Server, source: RabbitSource, access: Access): MonitorDriver {
  const { secret } = access;
  const queue = new SourceQueue(server, source);
  const url = trimmedKey(secret, 'managementUrl');
  // Loaded late, since it needs a schema library that a worker can do without.
  const watch = url
    ? new ActivityWatch(async () =>
        (await import('./management.ts')).readStatistics(url, access, server, source.queue),
      )
    : undefined;
  let isMissing = false;
  return {
    deadline: queue.deadline,
    async read() {
      const found = await queue.count().catch((error: unknown) => {
        if (!(error instanceof SourceMissing)) throw error;
      });
      isMissing = !found;
      if (!found)
        return awaitedSource('QueueNotFound', `queue "${source.queue}"`, source.declare !== undefined);
      const { messageCount: ready, consumerCount } = found;
      const activity = (await watch?.read(ready > 0 || consumerCount > 0)) ?? OVER_AMQP;
      return { ready, ...activity, keepAliveReason: keepAliveReason(queue.knownSettings) };
    },
    deadLetters: () => Promise.resolve(0),
    declare: () => queue.declare(),
    async upkeep() {
      if (isMissing) return {};
      const { type } = await queue.settingsOf(source.queue);
      if (type !== 'stream') return queue.keepBound();
      const message = `"${source.queue}" is a stream, whose count does not fall as it is read. Use a quorum or classic queue.`;
      return { problem: { reason: 'QueueUnsupported', message } };
    },
    close: () => queue.close(),
  };
}

/** Whoever consumes, such a queue would be gone at zero replicas, and nothing would wake the workload. */
function keepAliveReason(settings: QueueSettings): string | undefined {
  if (settings.autoDelete) return 'the queue is auto-delete, and would be deleted without one';
  return expiresUnlessConsumed(settings) ? WOULD_EXPIRE : undefined;
}
