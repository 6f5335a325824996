import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { serveJson } from '../../src/common/http.ts';
import { OperatorMetrics } from '../../src/operator/metrics.ts';
import { publishSteadily, range, uniqueName, until } from '../support/basics.ts';
import { drover, projectOn } from '../support/command.ts';
import { freePort } from '../support/ports.ts';
import { run } from '../support/programs.ts';
import { dashboardQueries, startPrometheus } from '../support/prometheus.ts';
import { rabbit } from '../support/rabbit.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';

const alertQueries = parse(readFileSync('charts/drover/files/alerts.yaml', 'utf8')).map(
  ({ alert, expr }) => ({
    alert,
    expr: expr
      .replaceAll('$operator', 'job="drover"')
      .replaceAll('$groups', 'consumer_group_namespace="default"'),
  }),
);

const module = (inline) => ({ module: { inline } });
const on = (fields) => ({ rabbitmq: { secretName: 'broker', ...fields } });

/** Runs the specs, each as the group of its name. */
async function serve(specs, env = {}) {
  const folder = scratch();
  const groups = Object.entries<any>(specs).map(([name, spec]) => ({
    apiVersion: 'drover.dev/v1',
    kind: 'ConsumerGroup',
    metadata: { name },
    spec: { handler: module('export default () => {}'), ...spec },
  }));
  const secret = {
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name: 'broker' },
    stringData: { url: rabbit.url },
  };
  const runner = startRunner(folder, manifestOf(secret, ...groups), [folder, '--metrics-port=0'], env);
  const { url } = await until(() => runner.logged('Serving metrics')[0]);
  const page = async () => (await fetch(url)).text();
  /** By the end of the name, and the value of any further label. */
  async function samplesOf(group) {
    const labels = `consumer_group="${group}",consumer_group_namespace="default"`;
    const found = (await page()).matchAll(
      new RegExp(`^drover_(\\w+)\\{${labels}(?:,\\w+="(.*)")?\\} (.+)$`, 'gm'),
    );
    return Object.fromEntries(
      found.map(([, name, label, value]) => [label ? `${name} ${label}` : name, Number(value)]),
    );
  }
  return { runner, url: new URL(url), page, samplesOf };
}

test("adds up the workers' counts on loopback, and keeps them when the workers have gone", async () => {
  const queue = await rabbit.createQueue();
  const inline = `import { existsSync } from 'node:fs';
    export default async () => { while (!existsSync('gate')) await new Promise((go) => setTimeout(go, 20)) }`;
  const scaling = { maxReplicas: 2, idleTimeout: '1s', drainTime: '1s' };
  const { runner, url, page, samplesOf } = await serve({
    jobs: { source: on({ queue }), handler: module(inline), concurrency: 1, scaling },
  });
  expect(url.hostname).toBe('127.0.0.1');
  await rabbit.publish(queue, range(50));
  await expect
    .poll(() => samplesOf('jobs'))
    .toMatchObject({ group_waiting: 48, group_ready_replicas: 2, group_ready: 1, worker_running: 2 });
  expect(await run('promtool', ['check', 'metrics'], await page())).toBe('');
  runner.open();
  await expect.poll(runner.status).toMatchObject({ replicas: 0, handled: 50 });
  const samples = await samplesOf('jobs');
  expect(samples).toMatchObject({ 'worker_messages_total done': 50, worker_handling_seconds_count: 50 });
  expect(samples.worker_concurrency).toBeUndefined();
  runner.signal('SIGTERM');
  expect(await runner.exited).toBe(0);
});

test('says what to do about a port that is taken', async () => {
  const taken = createServer();
  await once(taken.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void taken.close());
  const { folder } = projectOn({ source: { sqlite: { path: 'jobs.db', table: 'jobs' } } });
  expect(
    await drover(['run', folder, `--metrics-port=${(taken.address() as AddressInfo).port}`]),
  ).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/EADDRINUSE.*Choose another --metrics-port/),
  });
});

/** The operator's own metrics, with the states of a rollout, which would take a minute to bring about. */
async function operatorTarget() {
  const metrics = new OperatorMetrics();
  await metrics.timeReconcile(async () => {});
  const groups: any = ['Probation', 'RolledBack'].map((phase) => ({
    group: { name: phase.toLowerCase(), namespace: 'shop' },
    supervisor: {},
    status: { revision: 'a', rollout: { phase, latest: 'b' }, warnings: [{ reason: 'FailuresRising' }] },
  }));
  const snapshot = { isLeader: true, namespaces: [{ namespace: 'shop', isUp: true }], groups };
  const server = await serveJson({ '/metrics': () => metrics.answer(snapshot) }, 0, '127.0.0.1');
  onTestFinished(() => void server.close());
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

test('in a real Prometheus, every panel has series, every metric has a panel, and each alert names real ones', async () => {
  const [urgent, bulk, batched] = await Promise.all(range(3).map(() => rabbit.createQueue()));
  const schedule = [{ start: '@daily', duration: '2d', minReplicas: 1 }];
  const { url, samplesOf } = await serve(
    {
      limited: {
        source: on({ queues: [urgent, bulk] }),
        rateLimit: { rate: 2 },
        tenants: { header: 'customer' },
        scaling: { maxReplicas: 1 },
      },
      batched: {
        source: on({ queue: batched }),
        handler: module('export default ([{ attempt }]) => attempt === 1 && process.exit(1)'),
        batch: { size: 5 },
        scaling: { maxReplicas: 1, schedule },
      },
      held: { source: on({ queue: uniqueName('missing') }), paused: true, replicas: 1 },
    },
    {
      OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${await freePort()}`,
      OTEL_EXPORTER_OTLP_TIMEOUT: '500',
      OTEL_BSP_SCHEDULE_DELAY: '200',
    },
  );
  const { query } = await startPrometheus([url.host, await operatorTarget()]);
  await rabbit.publish(batched, ['crash']);
  const stream = publishSteadily((bodies) => rabbit.publish(bulk, bodies), 10);
  onTestFinished(stream.stop);
  await expect
    .poll(() => samplesOf('batched'))
    .toMatchObject({
      group_min_replicas: 1,
      'worker_messages_total done': 1,
      worker_handler_crashes_total: expect.toSatisfy((crashes) => crashes > 0),
      worker_batch_size_count: expect.toSatisfy((calls) => calls > 0),
    });
  await expect
    .poll(() => samplesOf('limited'))
    .toMatchObject({
      [`group_queue_waiting ${urgent}`]: 0,
      [`group_queue_waiting ${bulk}`]: expect.any(Number),
      group_throttled: 1,
      group_rate_limit_per_second: 2,
      worker_handler_crashes_total: 0,
    });
  await expect.poll(() => samplesOf('held')).toMatchObject({
    group_paused: 1,
    group_ready: 0,
    'group_problem QueueNotFound': 1,
  });

  for (const expr of dashboardQueries())
    await expect.poll(() => query(expr), { message: expr }).not.toEqual([]);
  const namesIn = (text) =>
    new Set(text.match(/\bdrover_\w+/g).map((name) => name.replace(/_(bucket|sum|count)$/, '')));
  const served = namesIn(
    (await query('{__name__=~"drover_.+"}')).map(({ labels }) => labels.__name__).join(),
  );
  expect(namesIn(dashboardQueries().join())).toEqual(served);
  expect(namesIn(alertQueries.map(({ expr }) => expr).join()).difference(served)).toEqual(new Set());
  const pending = await Promise.all(
    alertQueries.map(async ({ alert, expr }) =>
      (await query(expr)).map(({ labels }) => `${alert} ${labels.consumer_group}`),
    ),
  );
  expect(pending.flat()).toEqual(
    expect.arrayContaining(['DroverSourceUnreadable held', 'DroverGroupPinned held']),
  );
});
