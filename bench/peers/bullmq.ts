// BullMQ's guide calls a concurrency of 100 to 300 usual, and has finished jobs removed:
// https://docs.bullmq.io/guide/parallelism-and-concurrency
// https://docs.bullmq.io/guide/workers/auto-removal-of-jobs
import { createRequire } from 'node:module';
import { range } from '../../test/support/basics.ts';
import { RedisServer } from '../../test/support/redis-server.ts';
import { drover, loop } from '../worker/contenders.ts';
import { installPeer, versionIn } from './install.ts';
import { compared, drainRate, takeTurns } from './rounds.ts';
import type { Row } from './table.ts';

const LOADS = [
  { concurrency: 100, backlog: 40_000 },
  { concurrency: 10, backlog: 20_000 },
];
const BATCH = 1000;
const DATA = { text: 'x'.repeat(100) };
const BODY = JSON.stringify(DATA);

export async function bullmq(rounds): Promise<Row[]> {
  const folder = installPeer('bullmq@6.9.0', 'ioredis@5.8.2');
  const { Queue } = createRequire(`${folder}/`)('bullmq');
  const server = await RedisServer.start();
  // It keeps almost no events, which is its quickest.
  const queue = new Queue('jobs', { connection: server.address, streams: { events: { maxLen: 1 } } });
  const job = { name: 'job', data: DATA, opts: { removeOnComplete: true } };

  async function rowsAt({ concurrency, backlog }): Promise<Row[]> {
    const measure = (add, start) => async () => {
      const used = (await server.call('KEYS', '*')).filter((key) => key !== 'bull:jobs:meta');
      await server.call('DEL', 'stream', ...used);
      for (const _ of range(backlog / BATCH)) await add();
      return drainRate(start, backlog);
    };
    const underDrover = (fields) => (every) => {
      const source = { redis: { secretName: 'broker', ...fields } };
      return drover({ source, secret: { url: server.url }, fields: { concurrency } }, every);
    };
    const rates = await takeTurns(rounds, {
      BullMQ: measure(
        () => queue.addBulk(Array(BATCH).fill(job)),
        (every) => loop({ loop: ['bullmq', folder, server.address.port, 'jobs', concurrency] }, every),
      ),
      stream: measure(
        () => Promise.all(range(BATCH).map(() => server.call('XADD', 'stream', '*', 'body', BODY))),
        underDrover({ stream: 'stream', group: 'bench', trim: true }),
      ),
      list: measure(
        () => server.call('LPUSH', 'list', ...Array(BATCH).fill(BODY)),
        underDrover({ list: 'list' }),
      ),
    });
    return ['stream', 'list'].map((kind) => ({
      peer: 'BullMQ',
      version: versionIn(folder, 'bullmq'),
      settings: `\`concurrency: ${concurrency}\`, \`removeOnComplete\``,
      figure: `Messages a second, on a Redis ${kind}`,
      ...compared(rates[kind], rates.BullMQ),
      target: { atLeast: 1.5 },
    }));
  }

  try {
    return (await Array.fromAsync(LOADS, rowsAt)).flat();
  } finally {
    await queue.close();
    await server.remove();
  }
}
