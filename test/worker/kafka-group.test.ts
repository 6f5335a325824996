import { expect, onTestFinished, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { createTopic, kafka } from '../support/kafka.ts';
import { doneBy, handler, startWorker, textsOf } from '../support/worker.ts';

const partitionsOf = (worker) => worker.logged('Partitions assigned').at(-1)?.partitions ?? [];
const share = (workers, total) =>
  until(() => workers.every((worker) => partitionsOf(worker).length === total / workers.length));

test('rebalance: 1 to 4 to 1 workers twice, and a kill, lose nothing and keep each key in order', async () => {
  const RECORDS = 10_000;
  const topic = await createTopic({ partitions: 4 });
  const code = `export default async ({ id, key, json }, { log }) => {
    await new Promise((resolve) => setTimeout(resolve, Math.random() * 30));
    log.info({ id, key, number: json(), at: Number(process.hrtime.bigint()) }, 'done');
  }`;
  const everyWorker: any[] = [];
  const start = () => everyWorker[everyWorker.push(startWorker({ ...topic.settings, code })) - 1];
  const done = () => everyWorker.flatMap((worker) => worker.logged('done'));
  let published = 0;
  /** Each change of size meets a fresh backlog. */
  async function withBacklog(change) {
    const numbers = range(RECORDS / 5).map((number) => published + number);
    published += numbers.length;
    await topic.publish(numbers, (number) => ({ key: `key ${number % 50}` }));
    await change();
    const committed = await topic.committed();
    const wanted = committed.flatMap((offset, partition) =>
      range(Math.max(0, offset)).map((at) => `${topic.name}:${partition}:${at}`),
    );
    await expect
      .poll(() => new Set(wanted).difference(new Set(done().map(({ id }) => id))).size, { timeout: 5000 })
      .toBe(0);
  }

  let workers = [start()];
  const grow = () => share((workers = [...workers, ...range(3).map(start)]), 4);
  const shrink = async () => {
    await Promise.all(workers.splice(1).map((worker) => worker.stop()));
    await share(workers, 4);
  };
  for (const change of [grow, shrink, grow]) await withBacklog(change);
  await until(() => done().length >= published);
  // A partition that is handed over repeats nothing.
  expect(done()).toHaveLength(published);
  await withBacklog(() => workers.pop().stop('SIGKILL'));
  await withBacklog(shrink);

  await until(() => new Set(done().map(({ number }) => number)).size === RECORDS);
  const firsts = [
    ...new Set(
      done()
        .sort((a, b) => a.at - b.at)
        .map(({ number }) => number),
    ),
  ];
  for (const numbers of Map.groupBy(firsts, (number) => number % 50).values())
    expect(numbers).toEqual(numbers.toSorted((a, b) => a - b));
});

test('a drain goes on committing, and gives up the partitions that it has no work in', async () => {
  const topic = await createTopic({ partitions: 2 });
  await topic.publish(['one', 'two'], () => ({ partition: 0 }));
  const leaving = startWorker({ ...topic.settings, code: handler('await gate(text)') });
  await until(() => leaving.count('start') === 2);
  const exited = leaving.stop();
  const staying = startWorker({ ...topic.settings, code: handler() });
  await until(() => leaving.count('Draining'));
  await topic.publish(['elsewhere'], () => ({ partition: 1 }));
  leaving.open('one');
  await expect.poll(topic.committed).toEqual([1, 1]);
  leaving.open('two');
  expect(await exited).toBe(0);
  await share([staying], 2);
  expect([await topic.committed(), textsOf(staying.logged('start'))]).toEqual([[2, 1], ['elsewhere']]);
});

test('attempts survive a crash', async () => {
  const topic = await createTopic({ sessionTimeout: '6s' });
  await topic.publish(['a']);
  const code = handler('if (message.attempt < 3) throw { retryAfter: 1 }; await gate()');
  const first = startWorker({ ...topic.settings, code });
  await until(() => first.count('start') === 3);
  await first.stop('SIGKILL');
  const second = startWorker({ ...topic.settings, code });
  await expect.poll(() => second.logged('start')).toMatchObject([{ attempt: 3 }]);
});

test('a worker that was frozen out cannot commit what another now has', async () => {
  const topic = await createTopic({ sessionTimeout: '6s' });
  await topic.publish(['a']);
  const code = handler("await gate(); context.log.info({ aborted: context.signal.aborted }, 'woke')");
  const frozen = startWorker({ ...topic.settings, code });
  await until(() => frozen.count('start'));
  process.kill(frozen.pid, 'SIGSTOP');
  const heir = startWorker({ ...topic.settings, code });
  await until(() => heir.count('start'));
  frozen.open();
  process.kill(frozen.pid, 'SIGCONT');
  await until(() => frozen.count('woke'));
  expect(await frozen.stop()).toBe(0);
  expect(await topic.committed()).toEqual([0]);
  heir.open();
  await expect.poll(topic.committed).toEqual([1]);
});

test('follows added partitions from their beginning, even with startFrom: latest', async () => {
  const topic = await createTopic({ startFrom: 'latest' });
  await topic.publish(['old']);
  const worker = startWorker({ ...topic.settings, code: handler() });
  await expect.poll(topic.committed).toEqual([1]);
  await kafka.growTopic(topic.name, 2);
  await topic.publish(['new'], () => ({ partition: 1 }));
  await expect.poll(topic.committed).toEqual([1, 1]);
  expect(textsOf(worker.logged('start'))).toEqual(['new']);
});

test('names a deleted topic, goes on with its others, and reads the new one from its start', async () => {
  const other = await kafka.createTopic();
  const name = await kafka.createTopic();
  const { settings } = await createTopic({ topics: [name, other] });
  await kafka.publish(name, ['before']);
  const worker = startWorker({ ...settings, code: handler() });
  await until(() => worker.count('done'));
  await kafka.deleteTopic(name);
  await expect.poll(worker.reason).toBe('TopicNotFound');
  await kafka.publish(other, ['meanwhile']);
  await until(() => doneBy(worker).has('meanwhile'));
  await kafka.createTopic({ name });
  await kafka.publish(name, ['after 1', 'after 2']);
  await expect.poll(() => doneBy(worker).size).toBe(4);
  await expect.poll(worker.reason).toBeUndefined();
});

test('a topic that is deleted and made again unseen is read from its start, however long it has grown', async () => {
  const topic = await createTopic({ sessionTimeout: '1m' });
  await topic.publish(range(600).map(() => 'old'));
  const worker = startWorker({ ...topic.settings, concurrency: 1, code: handler('await gate()') });
  await until(() => worker.count('start'));
  process.kill(worker.pid, 'SIGSTOP');
  await kafka.deleteTopic(topic.name);
  await kafka.createTopic({ name: topic.name });
  await topic.publish(range(700));
  worker.open();
  process.kill(worker.pid, 'SIGCONT');
  await expect.poll(() => new Set(range(700).map(String)).difference(doneBy(worker)).size).toBe(0);
});

test("names a group that another program is in, and goes on from that one's offsets once it has left", async () => {
  const topic = await createTopic();
  await topic.publish(['theirs']);
  const consumer = kafka.kafka.consumer({ groupId: topic.group, maxWaitTimeInMs: 100 });
  onTestFinished(() => consumer.disconnect());
  await consumer.subscribe({ topic: topic.name, fromBeginning: true });
  await consumer.run({ eachMessage: async () => {} });
  await expect.poll(topic.committed).toEqual([1]);
  const worker = startWorker({ ...topic.settings, code: handler() });
  await expect.poll(worker.reason).toBe('GroupInUse');
  await consumer.disconnect();
  await topic.publish(['ours']);
  await expect.poll(() => textsOf(worker.logged('done'))).toEqual(['ours']);
});

test("Kafka's own tool shows the group's offsets and member, and can rewind it", async () => {
  const topic = await createTopic();
  await kafka.kcat(topic.name, ['a|done', 'b|stuck', 'c|done']);
  const groupTool = (...args) =>
    kafka.tool('consumer.group.ConsumerGroupCommand', ['--group', topic.group, ...args]);
  const settings = { ...topic.settings, code: handler("if (text === 'stuck') await gate()") };
  const worker = startWorker(settings);
  await expect.poll(topic.committed).toEqual([1]);
  expect(await groupTool('--describe')).toMatch(new RegExp(`${topic.name} +0 +1 +3 +2 +drover-`));
  worker.open();
  await worker.stop();
  await groupTool('--reset-offsets', '--to-offset', '2', '--all-topics', '--execute');
  const again = startWorker(settings);
  await expect.poll(() => again.logged('done')).toMatchObject([{ messageId: `${topic.name}:0:2` }]);
});
