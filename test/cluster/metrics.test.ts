import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { run } from '../support/programs.ts';
import { dashboardQueries, startPrometheus } from '../support/prometheus.ts';
import { createGroup, putUnderLoad } from './group.ts';
import { leader, replicas } from './operator.ts';
import { kubectl } from './tools.ts';

test("the leader's metrics follow a group, pass promtool, and go with the group", async () => {
  const group = await createGroup('measured', { concurrency: 2, scaling: { maxReplicas: 1 } });
  await group.publish(range(5).map((number) => `hold ${number}`));
  const { metrics, page } = await leader();
  const figures = {
    waiting: 3,
    running: 2,
    dead_letters: 0,
    desired_replicas: 1,
    ready_replicas: 1,
    max_replicas: 1,
    ready: 1,
    source_up: 1,
  };
  const labels = `{consumer_group="${group.name}",consumer_group_namespace="default"}`;
  const expected = Object.entries(figures).map(([name, value]) => [`drover_group_${name}${labels}`, value]);
  await expect.poll(metrics).toMatchObject(Object.fromEntries(expected));
  expect(await run('promtool', ['check', 'metrics'], await page())).toBe('');

  await kubectl('delete', 'cg', group.name);
  await expect.poll(page).not.toContain(group.name);
});

test('every query of the dashboard finds series in a Prometheus that scrapes the real pods', async () => {
  const group = await createGroup('graphed', { replicas: 1 });
  const account = putUnderLoad(group);
  const worker = await until(async () => (await group.pods())[0].status.podIP);
  const operators = (await replicas()).map(({ address }) => `${address}:9751`);
  const { query } = await startPrometheus([...operators, `${worker}:9750`]);
  for (const expr of dashboardQueries())
    await expect.poll(() => query(expr), { message: expr }).not.toEqual([]);
  await account();
});
