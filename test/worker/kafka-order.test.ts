import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { createTopic } from '../support/kafka.ts';
import { doneBy, handler, startWorker, textsOf } from '../support/worker.ts';

/** The key of "a1" is "a". */
const keyed = (text) => ({ key: text[0] });

test.each([
  ['key', ['a1', 'b1']],
  ['partition', ['a1']],
  ['none', ['a1', 'a2', 'b1', 'b2']],
])('ordering: %s runs %j at once', async (ordering, together) => {
  const topic = await createTopic({ ordering });
  await topic.publish(['a1', 'a2', 'b1', 'b2'], keyed);
  const worker = startWorker({ ...topic.settings, code: handler('await gate()') });
  await until(() => worker.count('start') >= together.length);
  await expect.poll(topic.committed).toEqual([0]);
  expect(textsOf(worker.logged('start'))).toEqual(together);
  worker.open();
  await expect.poll(topic.committed).toEqual([4]);
});

test('records with no key have no order to keep', async () => {
  const topic = await createTopic();
  await topic.publish(range(3));
  const worker = startWorker({ ...topic.settings, code: handler('await gate()') });
  await expect.poll(() => worker.count('start')).toBe(3);
});

test('a failing key holds back only itself, and what finished past it is not run again', async () => {
  const topic = await createTopic();
  await topic.publish(['b1', 'a1', 'b2', 'a2', 'b3'], keyed);
  const code = handler("if (text === 'a1' && !context.config.mended) throw { retryAfter: 50 }");
  const settings = { ...topic.settings, code, retry: { attempts: 10_000 } };
  const first = startWorker(settings);
  await until(() => first.count('done') === 3 && first.count('The attempt failed') > 1);
  await first.stop();
  expect([textsOf(first.logged('done')), await topic.committed()]).toEqual([['b1', 'b2', 'b3'], [1]]);

  const second = startWorker({ ...settings, config: { mended: true } });
  await expect.poll(topic.committed).toEqual([5]);
  expect(second.logged('done')).toMatchObject([
    { text: 'a1', attempt: first.count('The attempt failed') + 1 },
    { text: 'a2', attempt: 1 },
  ]);
});

test('records that keep failing with the circuit breaker open do not shut out the good one behind them', async () => {
  const topic = await createTopic();
  await topic.publish([...range(19).map((number) => `bad ${number}`), 'good']);
  const code = handler("if (text !== 'good') throw { retryAfter: 1 }");
  const worker = startWorker({ ...topic.settings, code, concurrency: 1, retry: { attempts: 1000 } });
  await expect.poll(() => doneBy(worker)).toEqual(new Set(['good']));
  expect(worker.lines.map(({ reason }) => reason)).toContain('HandlerFailing');
});

test('the window behind a stuck key is bounded, and a full one holds up no other partition', async () => {
  const topic = await createTopic({ partitions: 2 });
  const inFirst = (text) => ({ ...keyed(text), partition: 0 });
  await topic.publish([...range(4000).map((number) => `a${number}`), 'b within'], inFirst);
  await topic.publish([...range(2000).map((number) => `a${number + 4000}`), 'b beyond'], inFirst);
  const worker = startWorker({ ...topic.settings, code: handler("if (text === 'a0') await gate()") });
  await until(() => doneBy(worker).has('b within'));
  await topic.publish(['other partition'], () => ({ partition: 1 }));
  await expect.poll(topic.committed).toEqual([0, 1]);
  expect(textsOf(worker.logged('done'))).toEqual(['b within', 'other partition']);
  worker.open();
  await expect.poll(topic.committed).toEqual([6002, 1]);
});

test('with ordering: none, retries leave the partition, and come back as they were', async () => {
  const topic = await createTopic({ ordering: 'none' });
  await topic.publish(range(2000), (number) => ({ key: 'k', headers: { number: String(number) } }));
  const code = `export default ({ id, key, headers, attempt, json }, { log }) => {
    if (json() % 2 && attempt === 1) throw { retryAfter: json() < 1000 ? 86_400_000 : 1500 };
    log.info({ id, key, headers, number: json() }, 'done');
  }`;
  const worker = startWorker({ ...topic.settings, code });
  await expect.poll(topic.committed).toEqual([2000]);
  await until(() => worker.count('done') === 1500);
  const retried = worker.logged('done').find(({ number }) => number === 1001);
  expect(retried).toMatchObject({ id: `${topic.name}:0:1001`, key: 'k', attempt: 2 });
  expect(retried.headers).toEqual({ number: '1001' });
});

test('delayed sends come on time, though more are waiting ahead of them than a window holds', async () => {
  const topic = await createTopic();
  // Both delays go to the partition for 4 to 16 seconds.
  const sends = `if (text === 'go') {
    await Promise.all(Array.from({ length: 700 }, () => context.send('${topic.name}', 'late', { delay: '15.9s' })));
    await context.send('${topic.name}', 'early', { delay: '5s' });
  }`;
  const worker = startWorker({ ...topic.settings, code: handler(sends) });
  await topic.publish(['go']);
  await until(() => worker.count('done') === 702);
  const [go, early, late] = worker.logged('done');
  expect([early.text, late.text]).toEqual(['early', 'late']);
  expect(early.at - go.at).toBeGreaterThanOrEqual(5000);
  expect(late.at - go.at).toBeGreaterThanOrEqual(15_900);
});
