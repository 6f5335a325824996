import type { TableSource } from '../../api/source.ts';
import type { Logger } from '../../common/log.ts';
import type { Broker } from '../contract.ts';
import { CheckedMonitor } from '../kit/checked-monitor.ts';
import { PullConsumer } from '../kit/pull-consumer.ts';
import type { PullHost } from '../kit/pull-driver.ts';
import { Claimer } from './claimer.ts';
import type { Claim } from './claims.ts';
import type { Database } from './database.ts';
import { SqlDriver } from './driver.ts';
import { SqlMonitor } from './monitor.ts';
import { scaleOnlyDriver } from './scale-only.ts';

export function openTable(
  source: TableSource,
  connect: () => Database,
  connectMonitor: (use?: { countsOnly: true }) => Database = connect,
  createDriver = (host: PullHost<Claim>, log: Logger): SqlDriver =>
    new SqlDriver(connect, source, log, new Claimer(host)),
): Broker {
  return {
    monitor: () => new CheckedMonitor(new SqlMonitor(connectMonitor(), source)),
    scaleOnlyMonitor: () => new CheckedMonitor(scaleOnlyDriver(connectMonitor({ countsOnly: true }), source)),
    consume: (listener, log) => new PullConsumer<Claim>((host) => createDriver(host, log), listener, log),
    admin: async () => new (await import('./admin.ts')).SqlAdmin(connect(), source),
  };
}
