import { defineConfig } from 'vitest/config';
import { patient } from '../../vitest.config.ts';

// Apart from the others, since Helm has to be built with Go.
export default defineConfig({ test: { include: ['test/chart/*.test.ts'], ...patient(15) } });
