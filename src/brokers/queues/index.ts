// A source of several `queues`, made of one Broker for each. It knows no broker by name.
import type { Broker } from '../contract.ts';
import { QueuesAdmin } from './admin.ts';
import { QueuesConsumer } from './consumer.ts';
import type { Member } from './member.ts';
import { QueuesMonitor } from './monitor.ts';

export function inOrder(members: Member[]): Broker {
  return {
    monitor: (deadLetterName) =>
      new QueuesMonitor(
        new Map(members.map(({ name, broker }) => [name, broker.monitor(deadLetterName)])),
        deadLetterName !== undefined,
      ),
    scaleOnlyMonitor: () =>
      new QueuesMonitor(new Map(members.map(({ name, broker }) => [name, broker.scaleOnlyMonitor()])), false),
    consume: (listener, log) => new QueuesConsumer(members, listener, log),
    admin: async (deadLetterName) =>
      new QueuesAdmin(
        await Promise.all(
          members.map(async ({ name, broker }) => ({ name, client: await broker.admin(deadLetterName) })),
        ),
        deadLetterName !== undefined,
      ),
  };
}
