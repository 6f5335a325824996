// Reads a queue whose consumers are not Drover's.
import type { SqsSource } from '../../api/source.ts';
import type { MonitorDriver } from '../kit/checked-monitor.ts';
import { Cache } from './cache.ts';
import { Client } from './client.ts';
import type { Login } from './login.ts';
import { countIn, KEPT_MS, LAG_MS } from './monitor.ts';
import { Queue } from './queue.ts';

export function scaleOnlyDriver(login: Login, source: SqsSource): MonitorDriver {
  const client = new Client(login, { limited: true });
  const queue = new Queue(client, source.queue, source.account);
  const counts = new Cache(KEPT_MS.counts, async () => {
    const attributes = await queue.attributes();
    return {
      ready: countIn(attributes, 'ApproximateNumberOfMessages'),
      held: countIn(attributes, 'ApproximateNumberOfMessagesNotVisible'),
      delayed: countIn(attributes, 'ApproximateNumberOfMessagesDelayed'),
    };
  });
  return {
    async read() {
      const { ready, held } = await counts.get(performance.now());
      return {
        ready,
        consumers: { held, lagMs: LAG_MS, whyUncounted: 'SQS does not count finished messages' },
      };
    },
    details: async () => ({ delayed: (await counts.get(performance.now())).delayed }),
    deadLetters: () => Promise.resolve(0),
    async declare() {
      if (!source.declare) return false;
      await queue.create();
      counts.forget();
      return true;
    },
    close: async () => client.close(),
  };
}
