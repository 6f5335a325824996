import type { RabbitSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { RabbitConsumer } from './consumer.ts';
import { RabbitMonitor } from './monitor.ts';
import { readServer } from './server.ts';

export function openRabbit(source: RabbitSource, access: Access): Broker {
  const server = readServer(access);
  return {
    monitor: (deadLetterName) => new RabbitMonitor({ ...server, guarded: true }, source, deadLetterName),
    consume: (listener, log) => new RabbitConsumer(server, source.queue, listener, log),
    clerk: async (deadLetterName) =>
      new (await import('./clerk.ts')).RabbitClerk(server, source.queue, deadLetterName),
  };
}
