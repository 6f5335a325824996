import { defineConfig } from 'vitest/config';
import { deadlines } from '../../vitest.config.ts';

const project = (name, files, settings) => ({
  test: { name, include: [`test/full/${files}.test.ts`], fileParallelism: false, ...settings },
});
const onBrokers = { globalSetup: 'test/support/shared-servers.ts', ...deadlines(60) };

// Each needs other servers, so test/rig/full runs them one at a time.
export default defineConfig({
  test: {
    projects: [
      project('benchmarks', 'bench', deadlines(150)),
      project('cluster', '{saturation,kubernetes-*}', {
        globalSetup: 'test/cluster/setup.ts',
        ...deadlines(420, 500),
      }),
      project('operator-upgrade', 'operator-upgrade', {
        globalSetup: 'test/cluster/setup.ts',
        ...deadlines(150, 500),
      }),
      project('mysql', 'mysql-login', onBrokers),
      project('redis', 'redis-*', deadlines(60)),
      project('sqs', 'sqs-*', deadlines(60)),
      project('postgres', 'postgres-*', onBrokers),
      project('upgrade', '{upgrade,sql-released}', onBrokers),
      project('replicated', '{*-cluster,replicated-chaos}', onBrokers),
      project('jaeger', 'jaeger', onBrokers),
      project('outages', 'outages', onBrokers),
      project(
        'clients',
        '{installs,kafka-{access,hosted,records},many-dead-letters,publishers,recipes}',
        onBrokers,
      ),
      project('slow', '{kafka-metadata-limit,rabbitmq-dead-letters,status}', onBrokers),
    ],
  },
});
