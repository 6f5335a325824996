import type { RedisSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { CheckedMonitor } from '../kit/checked-monitor.ts';
import { PullConsumer } from '../kit/pull-consumer.ts';
import { RedisAdmin } from './admin.ts';
import { RedisDriver, type Receipt } from './driver.ts';
import { layoutOf } from './layout.ts';
import { RedisMonitor } from './monitor.ts';
import { RedisScaleOnlyMonitor } from './scale-only/monitor.ts';
import { readServers } from './servers.ts';

export function open(source: RedisSource, access: Access): Broker {
  const servers = readServers(access);
  const layout = layoutOf(source);
  return {
    monitor: (deadLetterName) =>
      new CheckedMonitor(new RedisMonitor({ ...servers, limited: true }, layout, deadLetterName)),
    scaleOnlyMonitor: () =>
      new CheckedMonitor(new RedisScaleOnlyMonitor({ ...servers, limited: true }, layout, source.library)),
    consume: (listener, log) =>
      new PullConsumer<Receipt>((host) => new RedisDriver(servers, layout, host), listener, log),
    admin: async (deadLetterName) => new RedisAdmin(servers, layout, deadLetterName),
  };
}
