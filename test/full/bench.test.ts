import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

test('a short run of the benchmark gives every figure for every source', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, [
    'bench/worker/run.ts',
    '--short',
    '--json',
  ]);
  const { compared, long, large } = JSON.parse(stdout);
  for (const source of ['rabbitmq', 'kafka', 'nats', 'mysql', 'sqlite']) {
    for (const figure of ['messages/s', 'start, ms', 'idle, MiB', 'delay, ms']) {
      const { loop, Drover } = compared[`${source}: ${figure}`];
      expect(Math.min(loop, Drover), `${source}: ${figure}`).toBeGreaterThan(0);
    }
    expect(long[`${source}: 2000`]['MiB by fifths']).toMatch(/^(?:\d+ ){4}\d+$/);
    expect(large[source]['concurrency 10']).toBeGreaterThan(16);
  }
  expect(compared['rabbitmq: messages/s, by HTTP'].Drover).toBeGreaterThan(0);
});
