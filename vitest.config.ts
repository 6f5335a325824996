import { resolve } from 'node:path';
import { defineConfig } from 'vitest/config';
import { slowFirst } from './test/support/slow-first.ts';

// The tests start Node about a thousand times, and a quarter of each start goes on compiling.
process.env.NODE_COMPILE_CACHE ??= resolve('node_modules/.cache/node');

/** Deadlines for a test that has hung. None is a measure of speed. */
export const deadlines = (seconds, interval = 100) => ({
  testTimeout: seconds * 4000,
  hookTimeout: seconds * 4000,
  expect: { poll: { timeout: seconds * 1000, interval }, requireAssertions: true },
});

export default defineConfig({
  test: {
    // Most tests wait on other processes, so this is not the number of cores.
    maxWorkers: 4,
    sequence: {
      sequencer: slowFirst([
        'send-and-dead',
        'local/kafka',
        'local/nats',
        'chaos',
        'kafka-chaos',
        'broker-trouble',
      ]),
    },
    projects: [
      {
        test: {
          name: 'unit',
          include: ['test/unit/*.test.ts'],
          setupFiles: 'test/support/seed.ts',
          ...deadlines(30),
        },
      },
      {
        test: {
          name: 'brokers',
          include: ['test/{brokers,worker,local}/*.test.ts'],
          globalSetup: 'test/support/shared-servers.ts',
          ...deadlines(60),
        },
      },
    ],
  },
});
