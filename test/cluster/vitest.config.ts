import { writeFileSync } from 'node:fs';
import { defineConfig } from 'vitest/config';
import { deadlines } from '../../vitest.config.ts';
import { slowFirst } from '../support/slow-first.ts';

const project = (name, include, groupOrder, maxWorkers) => ({
  test: { name, include: [include], sequence: { groupOrder }, maxWorkers, ...deadlines(150, 250) },
});

/** A count of skipped tests is easy to overlook. */
const listLeftOut = {
  onTestRunEnd(modules) {
    for (const test of modules.flatMap(({ children }) => [...children.allTests('skipped')]))
      if (test.result().note) console.warn(`LEFT OUT, as it ${test.result().note}: ${test.fullName}`);
  },
};

/** Tells .ci/run when the machine has room for other tests. */
const markQuiet = {
  onTestModuleStart({ project }) {
    if (process.env.QUIET_MARK && project.name !== 'cluster') writeFileSync(process.env.QUIET_MARK, '');
  },
};

export default defineConfig({
  test: {
    globalSetup: 'test/cluster/setup.ts',
    reporters: ['default', listLeftOut, markQuiet],
    sequence: {
      sequencer: slowFirst([
        'poison',
        'commands',
        'rollouts',
        'streams',
        'scale-only',
        'scale-target',
        'stuck',
        'mesh',
        'work',
        'full-quota',
        'faults',
        'team-image',
        'healing',
        'scaling',
        'examples',
        'command-pod',
        // Of the last ones, this needs the release as it was installed.
        'install',
      ]),
    },
    projects: [
      // These mostly wait. With more files at once, their pods would ask for more than two cores, and not be scheduled.
      project('cluster', 'test/cluster/*.test.ts', 1, 7),
      // These disturb the operator or the API server.
      project('alone', 'test/cluster/alone/*.test.ts', 2, 1),
      // These read the whole audit log, and then take the operator's rights away.
      project('last', 'test/cluster/last/*.test.ts', 3, 1),
    ],
  },
});
