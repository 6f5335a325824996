// Celery's guide has short tasks prefetched by a large multiplier, and names 50. Its default is 4. Both are run,
// and the quicker counts. Tasks are acknowledged late, as under Drover.
// https://github.com/celery/celery/blob/main/docs/userguide/optimizing.rst
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { RabbitServer } from '../../test/support/rabbit-server.ts';
import { emptyFunction, environmentFor, taskRate, underDrover } from '../celery-queue.ts';
import { median } from '../worker/statistics.ts';
import { compared, takeTurns } from './rounds.ts';
import type { Row } from './table.ts';

const PROCESSES = 2;
const BACKLOG = 10_000;
const QUIET = ['--without-mingle', '--without-gossip', '--without-heartbeat'];

const optionsFor = (client) => ({ env: { ...process.env, ...environmentFor(client) } });

const underCelery = (multiplier) => (client, queue) => {
  const flags = [`--concurrency=${PROCESSES}`, `--prefetch-multiplier=${multiplier}`, ...QUIET];
  const options = { ...optionsFor(client), stdio: 'ignore' } as const;
  const child = spawn('celery', ['-A', 'empty', 'worker', '-Q', queue, ...flags], options);
  return { stop: () => child.kill() && once(child, 'exit') };
};

export async function celery(rounds): Promise<Row[]> {
  const server = await RabbitServer.start();
  const { client } = server;
  const rates = await takeTurns(rounds, {
    'multiplier 4': () => taskRate(client, BACKLOG, underCelery(4)),
    'multiplier 50': () => taskRate(client, BACKLOG, underCelery(50)),
    task: () => taskRate(client, BACKLOG, underDrover({ python: { celery: 'empty' } }, PROCESSES)),
    function: () => taskRate(client, 10 * BACKLOG, underDrover(emptyFunction(), 100)),
  }).finally(() => server.remove());
  const multiplier = median(rates['multiplier 4']) > median(rates['multiplier 50']) ? 4 : 50;
  const [version] = String(execFileSync('celery', ['--version'], optionsFor(client))).split(/\s/);
  const row = (figure, ours, atLeast): Row => ({
    peer: 'Celery',
    version,
    settings: `${PROCESSES} processes, \`task_acks_late\`, \`--prefetch-multiplier=${multiplier}\``,
    figure: `Tasks a second on RabbitMQ, ${figure}`,
    ...compared(ours, rates[`multiplier ${multiplier}`]),
    target: { atLeast },
  });
  return [
    row('with the same task under Drover', rates.task, 1),
    row('with a Python function under Drover', rates.function, 5),
  ];
}
