import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { run } from '../support/programs.ts';
import { dashboardQueries, startPrometheus } from '../support/prometheus.ts';
import { NAMESPACE, readFromPod } from './api.ts';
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
    delayed: 0,
    longest_running_seconds: expect.toSatisfy((seconds) => seconds > 0),
    timeout_seconds: expect.any(Number),
    warnings: 0,
    dead_letters: 0,
    desired_replicas: 1,
    ready_replicas: 1,
    max_replicas: 1,
    min_replicas: 0,
    pinned: 0,
    paused: 0,
    ready: 1,
    source_up: 1,
  };
  const labels = `{consumer_group="${group.name}",consumer_group_namespace="${NAMESPACE}"}`;
  const expected = Object.entries(figures).map(([name, value]) => [`drover_group_${name}${labels}`, value]);
  await expect.poll(metrics).toMatchObject(Object.fromEntries(expected));
  await expect
    .poll(group.status)
    .toMatchObject({ delayed: 0, longestRunning: expect.stringMatching(/^[1-9]/) });
  expect(await run('promtool', ['check', 'metrics'], await page())).toBe('');

  await kubectl('delete', 'cg', group.name);
  await expect.poll(page).not.toContain(group.name);
});

/** An address on this machine that serves a pod's page of metrics. */
async function targetFor(page) {
  const server = createServer(async (_request, response) =>
    response.setHeader('content-type', 'text/plain').end(await page().catch(() => '')),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A plain, healthy group has none of these. test/local/metrics.test.ts brings them about. */
const OF_OTHER_GROUPS =
  /_(problem|roll\w+|failures_rising|paused|pinned|queue\w+|batch_\w+|spans_\w+|rate_limit\w+|throttled\w*|moved_\w+|namespace_up)\b/;

test('every query of the dashboard finds series in a Prometheus that scrapes the real pods', async () => {
  const group = await createGroup('graphed', { replicas: 1 });
  const account = putUnderLoad(group);
  const worker = await until(async () => (await group.pods())[0].metadata);
  const pages = [...(await replicas()).map(({ page }) => page), () => readFromPod(worker, 9750, '/metrics')];
  const { query } = await startPrometheus(await Promise.all(pages.map(targetFor)));
  for (const expr of dashboardQueries().filter((one) => !OF_OTHER_GROUPS.test(one)))
    await expect.poll(() => query(expr), { message: expr }).not.toEqual([]);
  await account();
});
