// Python handlers beside a module, on RabbitMQ. docs/internals/measurements.md has the method.
//
//   npm run bench:python -- [ROUNDS]
import { RabbitServer } from '../test/support/rabbit-server.ts';
import { emptyFunction, taskRate, underDrover } from './celery-queue.ts';
import { compared, takeTurns } from './peers/rounds.ts';
import { median } from './worker/statistics.ts';

const MODULE = { module: { inline: 'export default () => {}' } };

const server = await RabbitServer.start();
const measure = (backlog, handler, concurrency) => () =>
  taskRate(server.client, backlog, underDrover(handler, concurrency));
const rates = await takeTurns(Number(process.argv[2] ?? 7), {
  module: measure(100_000, MODULE, 100),
  Python: measure(100_000, emptyFunction(), 100),
  'Python, async': measure(60_000, emptyFunction('async def'), 100),
  'module, one at a time': measure(10_000, MODULE, 1),
  'Python, one at a time': measure(10_000, emptyFunction(), 1),
}).finally(() => server.remove());

for (const [name, all] of Object.entries(rates)) console.log(`${name}: ${median(all).toFixed(0)} a second`);
console.log(`Python against a module: ${compared(rates.Python, rates.module).ratio.toFixed(2)}`);
const addedMs = 1000 / median(rates['Python, one at a time']) - 1000 / median(rates['module, one at a time']);
console.log(`A warm Python call adds ${addedMs.toFixed(2)} ms to a module's`);
