import { expect, test } from 'vitest';
import { until } from '../support/basics.ts';
import { run } from '../support/programs.ts';
import { startProxy } from '../support/proxy.ts';
import { rabbit } from '../support/rabbit.ts';
import { handler, startWorker } from '../support/worker.ts';

const LABELS = 'consumer_group="test",consumer_group_namespace="default"';

const CODE = handler(`
  if (text === 'held') await gate('gate', context.signal);
  if (text === 'slow') await new Promise((resolve) => setTimeout(resolve, 300));
  if (text === 'refuse') throw { permanent: true, message: 'private' };
  if (text === 'stumble' && message.attempt === 1) throw new Error('private')`);

async function setUp(settings = {}) {
  const queue = await rabbit.createQueue();
  const worker = startWorker({ queue, code: CODE, retry: { backoff: '100ms' }, ...settings });
  const target = `127.0.0.1:${(await until(() => worker.logged('Started')[0])).port}`;
  const page = async () => (await fetch(`http://${target}/metrics`)).text();
  /** By the end of the name, and the value of any label besides the group's. */
  async function samples() {
    const sample = new RegExp(`^drover_worker_(\\w+)\\{${LABELS}(?:,\\w+="(.*)")?\\} (.+)$`, 'gm');
    const found = [...(await page()).matchAll(sample)];
    return Object.fromEntries(
      found.map(([, name, label, value]) => [label ? `${name} ${label}` : name, Number(value)]),
    );
  }
  return { queue, worker, page, samples };
}

const outcomes = (done, retried, dead, returned) => ({
  'messages_total done': done,
  'messages_total retried': retried,
  'messages_total dead_lettered': dead,
  'messages_total returned': returned,
});

test('counts outcomes and times attempts, in a form that promtool accepts', async () => {
  const { queue, page, samples } = await setUp();
  expect(await samples()).toMatchObject({ ...outcomes(0, 0, 0, 0), handling_seconds_count: 0 });
  await rabbit.publish(queue, ['slow', 'stumble', 'refuse']);
  await expect.poll(samples).toMatchObject({
    ...outcomes(2, 1, 1, 0),
    handling_seconds_count: 4,
    'handling_seconds_bucket 60': 4,
    wait_seconds_count: 3,
  });
  const found = await samples();
  expect(found['handling_seconds_bucket 0.25']).toBeLessThan(4);
  expect(found.handling_seconds_sum).toBeGreaterThan(0.29);

  expect(await run('promtool', ['check', 'metrics'], await page())).toBe('');
  expect(await page()).not.toMatch(/guest|private|stumble/);
});

test("a wait counts from the message's timestamp, and is never negative", async () => {
  const { queue, samples } = await setUp();
  const now = Math.floor(Date.now() / 1000);
  await rabbit.publish(queue, ['from a clock that is ahead'], { timestamp: now + 7200 });
  await expect.poll(samples).toMatchObject({ wait_seconds_count: 1, wait_seconds_sum: 0 });
  await rabbit.publish(queue, ['old'], { timestamp: now - 600 });
  await expect.poll(samples).toMatchObject({ 'wait_seconds_bucket 300': 1, 'wait_seconds_bucket 900': 2 });
});

test('an expired message is a dead letter, but no attempt', async () => {
  const { queue, samples } = await setUp({ expireAfter: '1m' });
  await rabbit.publish(queue, ['old'], { timestamp: 1_700_000_000 });
  await expect
    .poll(samples)
    .toMatchObject({ ...outcomes(0, 0, 1, 0), handling_seconds_count: 0, wait_seconds_count: 0 });
});

test('the gauges follow the work and live edits, and what the broker takes back is returned', async () => {
  const proxy = await startProxy(rabbit.address);
  const { queue, worker, samples } = await setUp({ concurrency: 2, secret: { url: proxy.url } });
  await rabbit.publish(queue, ['held', 'held', 'held']);
  await expect.poll(samples).toMatchObject({ running: 2, concurrency: 2 });
  await worker.edit({ concurrency: 5 });
  await expect.poll(samples).toMatchObject({ running: 3, concurrency: 5 });
  proxy.cut();
  await expect.poll(samples).toMatchObject({ 'messages_total returned': 3 });
  worker.open();
  await expect
    .poll(samples)
    .toMatchObject({ running: 0, 'messages_total done': 3, 'messages_total retried': 0 });
});
