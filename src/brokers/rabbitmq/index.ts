import type { RabbitSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { CheckedMonitor } from '../kit/checked-monitor.ts';
import { RabbitConsumer } from './consumer.ts';
import { RabbitMonitor } from './monitor.ts';
import { scaleOnlyDriver } from './scale-only.ts';
import { readServer } from './server.ts';

export function open(source: RabbitSource, access: Access): Broker {
  const server = readServer(access);
  return {
    monitor: (deadLetterName) =>
      new CheckedMonitor(new RabbitMonitor({ ...server, limited: true }, source, deadLetterName)),
    scaleOnlyMonitor: () => new CheckedMonitor(scaleOnlyDriver({ ...server, limited: true }, source, access)),
    consume: (listener, log) => new RabbitConsumer(server, source.queue, listener, log),
    admin: async (deadLetterName) =>
      new (await import('./admin.ts')).RabbitAdmin(server, source.queue, deadLetterName),
  };
}
