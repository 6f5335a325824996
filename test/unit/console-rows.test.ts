import { expect, test } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { rowOf } from '../../src/console/rows.ts';
import { TrackedGroup } from '../../src/console/tracked-group.ts';
import { GOOD_SPECS } from '../support/specs.ts';

const IDLE = { isSupervised: true, waiting: 0, running: 0, delayed: 0, readyReplicas: 0, desiredReplicas: 0 };

/** The row's health and state after each reading. */
async function rowsFor(readings) {
  const states = readings.values();
  const readState = async () => ({
    ...IDLE,
    at: Date.now(),
    workers: [],
    events: [],
    blindSpots: [],
    ...states.next().value,
  });
  const group: any = {
    name: 'mail',
    namespace: 'shop',
    isInCluster: true,
    spec: parseSpec(GOOD_SPECS[0].spec),
    readState,
  };
  const tracked = new TrackedGroup(group, 1000, new AbortController().signal);
  const rows: string[] = [];
  while (rows.length < readings.length) {
    await tracked.read();
    const { health, state } = rowOf(await tracked.latest());
    rows.push(`${health} ${state.reason}`);
  }
  return rows;
}

test('a group whose dead letters have grown has a warning, until they are dealt with', async () => {
  const rows = await rowsFor([5, 7, 7, 5].map((deadLetters) => ({ deadLetters })));
  expect(rows).toEqual(['idle Idle', 'warning NewDeadLetters', 'warning NewDeadLetters', 'idle Idle']);
});

test('a group that handles quick messages is not called idle', async () => {
  expect(await rowsFor([{ handledPerSecond: 9 }])).toEqual(['working KeepingUp']);
});
