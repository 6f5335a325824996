import { existsSync, statfsSync } from 'node:fs';
import { resolve } from 'node:path';
import { defineConfig } from 'vitest/config';
import './test/support/no-aws.ts';
import { slowFirst } from './test/support/slow-first.ts';

// The tests start Node about a thousand times, and a quarter of each start goes on compiling.
process.env.NODE_COMPILE_CACHE ??= resolve('node_modules/.cache/node');

// Servers that flush to one disk stall each other. The long runs write more than memory holds.
const shm = existsSync('/dev/shm') && !process.env.TEST_SIZE ? statfsSync('/dev/shm') : undefined;
if (shm && shm.bavail * shm.bsize > 2 ** 33) process.env.SERVER_FOLDER ??= '/dev/shm';

/** Deadlines for a test that has hung. None is a measure of speed. */
export const deadlines = (seconds, interval = 100) => ({
  testTimeout: seconds * 4000,
  hookTimeout: seconds * 4000,
  expect: { poll: { timeout: seconds * 1000, interval }, requireAssertions: true },
});

export default defineConfig({
  test: {
    // Most tests wait on other processes, so this is not the number of cores.
    maxWorkers: 6,
    sequence: {
      sequencer: slowFirst([
        'broker-trouble',
        'chaos',
        'celery',
        'worker/sql',
        'kafka-group',
        'local/kafka',
        'send-and-dead',
        'crashes',
        'nats-streams',
        'kafka-chaos',
        'retries',
        'local/run',
        'sql-tables',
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
          include: ['test/{brokers,worker,local,console}/*.test.ts'],
          globalSetup: 'test/support/shared-servers.ts',
          ...deadlines(60),
        },
      },
    ],
  },
});
