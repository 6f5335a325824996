import { defineConfig } from 'vitest/config';
import { deadlines } from '../../vitest.config.ts';

const project = (name, file, settings) => ({ test: { name, include: [`test/full/${file}`], ...settings } });
const onBrokers = { globalSetup: 'test/support/shared-servers.ts', ...deadlines(60) };

// Each needs other servers, so test/rig/full runs them one at a time.
export default defineConfig({
  test: {
    projects: [
      project('benchmarks', 'bench.test.ts', deadlines(150)),
      project('cluster', 'saturation.test.ts', {
        globalSetup: 'test/cluster/setup.ts',
        ...deadlines(420, 500),
      }),
      project('mysql', 'mysql-login.test.ts', onBrokers),
      project('upgrade', 'upgrade.test.ts', onBrokers),
    ],
  },
});
