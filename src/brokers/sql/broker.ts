import type { TableSource } from '../../api/source.ts';
import type { Broker } from '../contract.ts';
import { SqlConsumer } from './consumer.ts';
import type { Database } from './database.ts';
import { SqlMonitor } from './monitor.ts';

export function openTable(source: TableSource, connect: () => Database, connectMonitor = connect): Broker {
  return {
    monitor: () => new SqlMonitor(connectMonitor(), source),
    consume: (listener, log) => new SqlConsumer(connect, source, listener, log),
    admin: async () => new (await import('./admin.ts')).SqlAdmin(connect(), source),
  };
}
