import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { durationMs } from '../../src/api/duration.ts';
import { publishSteadily, range, until } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';
import { createGroup, reporting, sleeping } from './group.ts';
import { leader } from './operator.ts';
import { cutOff } from './tools.ts';

const scalings = async (group) =>
  (await group.events())
    .filter(({ reason }) => reason === 'Scaled')
    .toSorted((a, b) => a.metadata.resourceVersion - b.metadata.resourceVersion)
    .map(({ message }) => message);

test('wakes one worker, and then orders the rest of a burst in one step', async () => {
  const group = await createGroup('wake', { concurrency: 2, scaling: { maxReplicas: 4 } });
  await group.publish(range(50).map((number) => `hold ${number}`));
  await expect
    .poll(() => scalings(group))
    .toEqual([
      expect.stringMatching(/^From 0 to 1 worker: \d+ waiting, and one worker starts first/),
      expect.stringMatching(/^From 1 to 4 workers: \d+ waiting .* each gets a slot, up to maxReplicas$/),
    ]);
});

test('keeps the handling time across zero, and sizes a backlog by it', async () => {
  const scaling = { maxReplicas: 12, drainTime: '20s', idleTimeout: '3s' };
  const group = await createGroup('backlog', { handler: sleeping(500), concurrency: 4, scaling });
  await group.publish(range(4));
  await expect.poll(group.status).toMatchObject({ handlingTime: expect.any(String), desiredReplicas: 0 });
  expect(durationMs((await group.status()).handlingTime)).toBeGreaterThanOrEqual(480);

  // 120 s of work in 20 s takes 6 slots. On depth it would get every worker.
  await group.publish(range(240));
  await expect.poll(group.status).toMatchObject({ desiredReplicas: 1 });
  await expect.poll(group.status).toMatchObject({ waiting: 0, desiredReplicas: 0 });
  const events = await scalings(group);
  expect(events).toContainEqual(
    expect.stringMatching(/^From 1 to \d workers: .* each, .*to be cleared in 20s/),
  );
  expect(events).not.toContainEqual(expect.stringMatching(/to 1\d workers/));
});

test('settles at the size of a stream, says why, and reruns nothing on the way up or down', async () => {
  const handler = {
    module: { inline: reporting('await new Promise((resolve) => setTimeout(resolve, 1000))') },
  };
  const group = await createGroup('stream', {
    handler,
    concurrency: 6,
    scaling: { maxReplicas: 5, idleTimeout: '3s' },
  });
  const fast = publishSteadily(group.publish, 12, 'fast');
  onTestFinished(fast.stop);
  await expect.poll(group.status).toMatchObject({
    explanation: expect.stringMatching(/^3 workers: 1[123] messages\/s take 1\.\d s each$/),
  });
  const slow = publishSteadily(group.publish, 2, 'slow');
  onTestFinished(slow.stop);
  const published = await fast.stop();
  await expect
    .poll(group.status)
    .toMatchObject({ explanation: expect.stringMatching(/^1 worker: [\d.]+ messages\/s/) });
  const total = published + (await slow.stop());
  await expect.poll(group.pods).toEqual([]);
  expect([group.started.length, group.doneTexts().size]).toEqual([total, total]);
});

/** Serves one call every 50 ms, until it is lifted. Any call takes 100 ms. */
async function startDownstream() {
  let [freeAt, gapMs] = [0, 50];
  const server = createServer((_request, response) => {
    freeAt = Math.max(freeAt, performance.now()) + gapMs;
    setTimeout(() => response.end(), Math.max(100, freeAt - performance.now()));
  });
  await once(server.listen(0, process.env.NODE_IP), 'listening');
  onTestFinished(() => void server.close());
  return {
    url: `http://${process.env.NODE_IP}:${(server.address() as AddressInfo).port}`,
    lift: () => (gapMs = 0),
  };
}

test('no gain, no growth: steps back from a saturated downstream, and grows when the limit lifts', async () => {
  const downstream = await startDownstream();
  const inline = `export default async () => (await fetch('${downstream.url}')).text()`;
  const group = await createGroup('gain', {
    handler: { module: { inline } },
    concurrency: 2,
    scaling: { maxReplicas: 6 },
  });
  await group.publish(range(20_000));
  // A busy node can hide the slowdown, and then the size is only tested after three minutes.
  await expect.poll(group.status, { timeout: 420_000 }).toMatchObject({
    explanation: expect.stringMatching(
      /^[123] workers?: .*more would not help: \d workers handled only \d+ messages\/s/,
    ),
  });
  expect(await scalings(group)).toContainEqual(expect.stringMatching(/^From 6 to 3 .*fewer are being tried/));

  downstream.lift();
  await expect.poll(group.status, { timeout: 270_000 }).toMatchObject({
    explanation: expect.stringMatching(/^6 workers: .*cleared in 10s, up to maxReplicas$/),
  });
  await rabbit.deleteQueue(group.name);
});

test('with its workers out of reach, scales on depth, says so, and keeps the last', async () => {
  const group = await createGroup('unheard', {
    concurrency: 2,
    scaling: { minReplicas: 1, idleTimeout: '1s' },
  });
  await expect.poll(group.status).toMatchObject({ readyReplicas: 1 });
  const [pod] = await group.podNames();
  const reconnect = await cutOff(pod, (await leader()).address);
  await expect
    .poll(group.status)
    .toMatchObject({ explanation: expect.stringContaining('no answer from 1 worker') });
  await group.edit({ scaling: { minReplicas: 0 } });
  await until(group.ready);
  await expect.poll(group.status).toMatchObject({
    desiredReplicas: 1,
    explanation: expect.stringContaining('(no answer from 1 worker, so the size follows the depth)'),
  });

  await group.publish(range(6).map((number) => `hold ${number}`));
  await expect
    .poll(() => scalings(group))
    .toContainEqual(
      expect.stringMatching(/^From 1 to 2 workers: 4 waiting and 0 running, at 2 for each worker/),
    );
  expect(await group.podNames()).toContain(pod);
  group.release();
  await reconnect();
  await expect.poll(group.pods).toEqual([]);
  expect([group.started.length, group.done.length]).toEqual([6, 6]);
});
