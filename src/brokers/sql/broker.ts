import type { TableSource } from '../../api/source.ts';
import type { Broker } from '../contract.ts';
import { CheckedMonitor } from '../kit/checked-monitor.ts';
import { PullConsumer } from '../kit/pull-consumer.ts';
import type { Database } from './database.ts';
import { SqlDriver } from './driver.ts';
import { SqlMonitor } from './monitor.ts';

export function openTable(source: TableSource, connect: () => Database, connectMonitor = connect): Broker {
  return {
    monitor: () => new CheckedMonitor(new SqlMonitor(connectMonitor(), source)),
    consume: (listener, log) => new PullConsumer(() => new SqlDriver(connect, source, log), listener, log),
    admin: async () => new (await import('./admin.ts')).SqlAdmin(connect(), source),
  };
}
