// Finding a limit can take the operator seven minutes. In CI, test/unit has the same load in simulated time.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { createGroup } from '../cluster/group.ts';
import { range } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';

/** Serves one call every 50 ms, until it is lifted. Any call takes 100 ms. */
async function startDownstream() {
  let [freeAt, gapMs] = [0, 50];
  const server = createServer((_request, response) => {
    freeAt = Math.max(freeAt, performance.now()) + gapMs;
    setTimeout(() => response.end(), Math.max(100, freeAt - performance.now()));
  });
  await once(server.listen(0, process.env.TEST_HOST), 'listening');
  onTestFinished(() => void server.close());
  return {
    url: `http://${process.env.TEST_HOST}:${(server.address() as AddressInfo).port}`,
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
  await expect.poll(group.status).toMatchObject({
    explanation: expect.stringMatching(
      /^[123] workers?: .*more would not help: \d workers handled only \d+ messages\/s/,
    ),
  });
  expect(await group.scalings()).toContainEqual(
    expect.stringMatching(/^From [56] to 3 .*fewer are being tried/),
  );

  downstream.lift();
  await expect.poll(group.status).toMatchObject({
    explanation: expect.stringMatching(/^6 workers: .*cleared in 10s, up to maxReplicas$/),
  });
  await rabbit.deleteQueue(group.name);
});
