import { defineConfig } from 'vitest/config';
import { patient } from '../../vitest.config.ts';

const project = (name, include, groupOrder, maxWorkers) => ({
  test: { name, include: [include], sequence: { groupOrder }, maxWorkers, ...patient(150, 500) },
});

export default defineConfig({
  test: {
    globalSetup: 'test/cluster/setup.ts',
    projects: [
      project('cluster', 'test/cluster/*.test.ts', 1, 3),
      // These disturb the operator or the API server, or need them quiet.
      project('alone', 'test/cluster/alone/*.test.ts', 2, 1),
      // These read the whole audit log, and then take the operator's rights away.
      project('last', 'test/cluster/last/*.test.ts', 3, 1),
    ],
  },
});
