import { defineConfig } from 'vitest/config';
import { patient } from '../../vitest.config.ts';

// Apart from the others, since these need a server that Debian lacks. test/rig/versions runs them.
export default defineConfig({
  test: {
    include: ['test/versions/*.test.ts'],
    globalSetup: 'test/support/shared-servers.ts',
    ...patient(60),
  },
});
