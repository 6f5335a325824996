import { expect, test } from 'vitest';
import { until } from '../support/basics.ts';
import { startConsole } from '../support/console.ts';
import { NAMESPACE } from './api.ts';
import { createGroup } from './group.ts';

test('the console sends through one pod, shows the workers, and removes its pods at Ctrl-C', async () => {
  const group = await createGroup('console', { paused: true });
  await expect.poll(group.status).toMatchObject({ waiting: 0, handledPerSecond: 0, failedPerSecond: 0 });
  const ui = await startConsole(['-n', NAMESPACE]);
  const path = `groups/${NAMESPACE}/${group.name}`;
  await ui.post(`${path}/send`, { body: 'hold 1' });
  const adminPods = await group.podNames();
  await ui.post(`${path}/send`, { body: 'hold 2' });
  expect([adminPods.length, await group.podNames()]).toEqual([1, adminPods]);

  await ui.post(`${path}/pause`, { isPaused: false });
  await until(async () => (await ui.get(path)).report.workers.some((worker) => worker.longestRunningSeconds));
  await ui.post(`${path}/dead/scan`);
  expect(await ui.stop()).toMatchObject({ code: 0 });
  await group.edit({ paused: true });
  group.release();
  await expect.poll(group.pods).toEqual([]);
  await expect.poll(group.status).toMatchObject({ waiting: 0, handledPerSecond: 0 });
});
