import type { NatsSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { CheckedMonitor } from '../kit/checked-monitor.ts';
import { PullConsumer } from '../kit/pull-consumer.ts';
import type { Receipt } from './acknowledger.ts';
import { NatsDriver } from './driver.ts';
import { NatsMonitor } from './monitor.ts';
import { NatsScaleOnlyMonitor } from './scale-only.ts';
import { readServers } from './servers.ts';

export function open(given: NatsSource, access: Access): Broker {
  const source = { ...given, subjects: given.subjects && [...new Set(given.subjects)] };
  const servers = readServers(access);
  return {
    monitor: (deadLetterName) =>
      new CheckedMonitor(new NatsMonitor({ ...servers, limited: true }, source, deadLetterName)),
    scaleOnlyMonitor: () =>
      new CheckedMonitor(new NatsScaleOnlyMonitor({ ...servers, limited: true }, source)),
    consume: (listener, log) =>
      new PullConsumer<Receipt>((host) => new NatsDriver(servers, source, host), listener, log),
    admin: async (deadLetterName) =>
      new (await import('./admin.ts')).NatsAdmin(servers, source, deadLetterName),
  };
}
