import { expect, test } from 'vitest';
import { ignoredKeysWarning } from '../../src/brokers/ignored-keys.ts';
import { ActivityWatch, LAG_MS } from '../../src/brokers/rabbitmq/activity.ts';
import { ProblemError } from '../../src/common/problem.ts';

const COUNTERS = { ack: 0, deliver_no_ack: 0, get_no_ack: 0, get_empty: 0 };

/** `run` reads four times a second, and gives the number of requests. */
function watchOf(answer: (now: number) => any) {
  let [now, requests] = [0, 0];
  const watch = new ActivityWatch(
    async () => (requests++, { name: 'mail', messages_unacknowledged: 0, ...(await answer(now)) }),
    () => now,
  );
  async function run(seconds, isInUse) {
    const before = requests;
    for (const end = now + seconds * 1000; now < end; now += 250) await watch.read(isInUse);
    return requests - before;
  }
  return { watch, run };
}

test('asks once a second, seldom while the queue is idle, and at once when it is used again', async () => {
  const { run } = watchOf(() => ({}));
  expect(await run(10, true)).toBe(10);
  expect(await run(20, false)).toBe(LAG_MS / 1000 + 1);
  expect(await run(600, false)).toBe(5);
  expect(await run(0.25, true)).toBe(1);
});

test.each([
  ['holds a message', () => ({ messages_unacknowledged: 1, message_stats: COUNTERS })],
  ['polls', (now) => ({ message_stats: { ...COUNTERS, get_empty: Math.floor(now / 5000) } })],
])('keeps asking while a client that is no consumer %s', async (_, answer) => {
  expect(await watchOf(answer).run(60, false)).toBe(60);
});

test('asks less often while the API fails, and recovers', async () => {
  const { watch, run } = watchOf((now) =>
    now < 60_000 ? Promise.reject(new ProblemError('AccessRefused', 'No')) : {},
  );
  expect(await run(59, true)).toBe(12);
  expect(await watch.read(true)).toMatchObject({
    consumers: { hasFailed: true },
    problem: { message: 'No' },
  });
  await run(2, true);
  expect(await watch.read(true)).toEqual({
    consumers: { held: 0, lagMs: LAG_MS, finished: 0 },
  });
});

test('only warns of a failure once the API has answered', async () => {
  const { watch, run } = watchOf((now) =>
    now === 0 ? {} : Promise.reject(new ProblemError('AccessRefused', 'No')),
  );
  await run(2, true);
  expect(Object.keys(await watch.read(true))).toEqual(['consumers', 'warning']);
});

test('gives the last figures, with their age, while an answer is slow', async () => {
  const { watch, run } = watchOf((now) =>
    now === 0 ? { messages_unacknowledged: 3 } : new Promise(() => {}),
  );
  expect(await run(5, true)).toBe(2);
  expect((await watch.read(true)).consumers).toMatchObject({ held: 3, lagMs: LAG_MS + 4000 });
});

test('counts nothing as finished once it is clear that RabbitMQ counts no deliveries', async () => {
  const { watch, run } = watchOf((now) => ({ messages_unacknowledged: now < 20_000 ? 3 : 0 }));
  await run(30, true);
  expect(await watch.read(true)).toEqual({
    consumers: { held: 0, lagMs: LAG_MS, whyUncounted: expect.stringContaining('rates_mode') },
  });
});

test('managementUrl is a key of scale-only groups alone', () => {
  const source = { rabbitmq: { secretName: 'broker', queue: 'mail' } };
  const scaleOnly = { scaleTargetRef: { kind: 'Deployment', name: 'mail' } } as const;
  const connection = [{ key: 'managementUrl', value: 'http://rabbitmq:15672' }];
  const warning = (spec, key) =>
    ignoredKeysWarning({ source, ...spec }, { name: 'broker', data: { [key]: 'http://rabbitmq:15672' } })
      ?.message;
  expect(warning({ ...scaleOnly, connection }, 'managementUrl')).toBeUndefined();
  expect(warning(scaleOnly, 'RABBITMQ_MANAGEMENT_URI')).toMatch(/stands for managementUrl/);
  expect(warning({ connection }, 'managementUrl')).toMatch(/is ignored/);
  expect(warning({}, 'RABBITMQ_MANAGEMENT_URI')).toBeUndefined();
});
