import type { NatsSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { NatsConsumer } from './consumer.ts';
import { NatsMonitor } from './monitor.ts';
import { readServers } from './servers.ts';

export function openNats(given: NatsSource, access: Access): Broker {
  const source = { ...given, subjects: given.subjects && [...new Set(given.subjects)] };
  const servers = readServers(access);
  return {
    monitor: (deadLetterName) => new NatsMonitor({ ...servers, limited: true }, source, deadLetterName),
    consume: (listener, log) => new NatsConsumer(servers, source, listener, log),
    admin: async (deadLetterName) =>
      new (await import('./admin.ts')).NatsAdmin(servers, source, deadLetterName),
  };
}
