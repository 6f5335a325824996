import type { SqsSource } from '../../api/source.ts';
import type { Access, Broker } from '../contract.ts';
import { CheckedMonitor } from '../kit/checked-monitor.ts';
import { SqsAdmin } from './admin.ts';
import { Client } from './client.ts';
import { SqsConsumer } from './consumer.ts';
import { readLogin } from './login.ts';
import { SqsMonitor } from './monitor.ts';
import { scaleOnlyDriver } from './scale-only.ts';

export function open(source: SqsSource, access: Access): Broker {
  const login = readLogin(source, access);
  return {
    monitor: (deadLetterName) => new CheckedMonitor(new SqsMonitor(login, source, deadLetterName)),
    scaleOnlyMonitor: () => new CheckedMonitor(scaleOnlyDriver(login, source)),
    consume: (listener, log) => new SqsConsumer(new Client(login), source, listener, log),
    admin: async (deadLetterName) => new SqsAdmin(new Client(login), source, deadLetterName),
  };
}
