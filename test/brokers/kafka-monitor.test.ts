import { expect, test } from 'vitest';
import { range, uniqueName, until } from '../support/basics.ts';
import { createTopic, kafka, topicIn, writeTransactions } from '../support/kafka.ts';
import { monitorOf, readingOf } from '../support/broker.ts';
import { handler, startWorker, textsOf } from '../support/worker.ts';

const monitorFor = ({ settings }, startOffsets?) => monitorOf(settings.source, settings.secret, startOffsets);

const commit = ({ group, name }, offset, metadata = '') =>
  kafka.using(kafka.kafka.consumer({ groupId: group, maxWaitTimeInMs: 50 }), async (consumer) => {
    await consumer.subscribe({ topic: name });
    await consumer.run({ autoCommit: false, eachMessage: async () => {} });
    await consumer.commitOffsets([{ topic: name, partition: 0, offset: String(offset), metadata }]);
  });

test('counts all with no commit yet, and neither joins the group nor writes an offset', async () => {
  const topic = await createTopic({ partitions: 3 });
  await topic.publish(range(5), (number) => ({ partition: number % 2 }));
  const monitor = await monitorFor(topic);
  expect([await readingOf(monitor), monitor.latest.partitions]).toEqual([5, { total: 3, busy: 2 }]);
  const { groups } = await kafka.admin((admin) => admin.listGroups());
  expect(groups.map(({ groupId }) => groupId)).not.toContain(topic.group);
});

test('with startFrom: latest, counts from when the group was first seen, also after a restart', async () => {
  const topic = await createTopic({ startFrom: 'latest' });
  await topic.publish(range(5));
  const first = await monitorFor(topic);
  expect(await readingOf(first)).toBe(0);
  await topic.publish(range(2));
  expect(await readingOf(await monitorFor(topic, first.startOffsets))).toBe(2);
  const otherGroup = topicIn(kafka, topic.name, { startFrom: 'latest' });
  expect(await readingOf(await monitorFor(otherGroup, first.startOffsets))).toBe(0);
});

test('leaves out what retention has removed and warns of it, and a worker goes on from what is left', async () => {
  const topic = await createTopic();
  await topic.publish(range(10));
  await commit(topic, 2);
  await kafka.admin(async (admin) => {
    await admin.fetchTopicOffsets(topic.name);
    await admin.deleteTopicRecords({ topic: topic.name, partitions: [{ partition: 0, offset: '7' }] });
  });
  const monitor = await monitorFor(topic);
  expect([await readingOf(monitor), monitor.latest.warning]).toEqual([
    3,
    { reason: 'RecordsExpired', message: expect.stringContaining('offsets 2 to 6') },
  ]);
  const worker = startWorker({ ...topic.settings, code: handler() });
  await expect.poll(() => textsOf(worker.logged('done'))).toEqual(['7', '8', '9']);
  await expect.poll(async () => [await readingOf(monitor), monitor.latest.warning]).toEqual([0, undefined]);
});

test('counts the records that compaction has left, not their offsets', async () => {
  const configs = { 'cleanup.policy': 'compact', 'segment.ms': 1, 'min.cleanable.dirty.ratio': 0 };
  const topic = await createTopic({ configs });
  await topic.publish(range(500), (number) => ({ key: `key ${number % 5}` }));
  await topic.publish(['rolls the segment'], () => ({ key: 'last', timestamp: String(Date.now() + 1000) }));
  await until(async () => (await kafka.read(topic.name)).length === 6);
  const monitor = await monitorFor(topic);
  expect(await readingOf(monitor)).toBe(6);
  const worker = startWorker({ ...topic.settings, code: handler() });
  await expect.poll(topic.committed).toEqual([501]);
  await expect.poll(() => worker.count('done')).toBe(6);
});

test('counts committed records only: no marker, nothing aborted, and no open transaction', async () => {
  const topic = await createTopic({ partitions: 3 });
  await writeTransactions(kafka, topic.name);
  await until(async () => String(await kafka.ends(topic.name)) === '6,6,6');
  const options = { transactionalId: uniqueName('open'), idempotent: true, maxInFlightRequests: 1 };
  await kafka.producer(async (producer) => {
    await (await producer.transaction()).send({ topic: topic.name, messages: [{ value: 'open' }] });
    expect(await readingOf(await monitorFor(topic))).toBe(6);
  }, options);
});

test('reads the first format of commit metadata, and asks for a worker before old offsets expire', async () => {
  const topic = await createTopic({ ordering: 'none' });
  await topic.publish(range(8));
  await commit(
    topic,
    1,
    '{"drover":1,"offset":1,"at":1700000000000,"span":5,"open":[0,1,2,1],"tried":[[3,2,0,0]]}',
  );
  const monitor = await monitorFor(topic);
  expect([await readingOf(monitor), monitor.latest.keepAliveReason]).toEqual([
    4,
    expect.stringContaining('committed again'),
  ]);
  const worker = startWorker({ ...topic.settings, code: handler() });
  await expect
    .poll(async () => [await readingOf(monitor), monitor.latest.keepAliveReason])
    .toEqual([0, undefined]);
  await expect
    .poll(() => Object.fromEntries(worker.logged('done').map(({ text, attempt }) => [text, attempt])))
    .toEqual({ 1: 1, 4: 3, 6: 1, 7: 1 });
});

test('a delayed record needs a worker to read it, and then none until it is due', async () => {
  const topic = await createTopic();
  const monitor = await monitorFor(topic);
  const worker = startWorker({
    ...topic.settings,
    code: handler(`await gate(); await context.send('${topic.name}', 'x', { delay: '1d' })`),
  });
  await topic.publish(['go']);
  await until(() => worker.count('start'));
  const exited = worker.stop();
  await until(() => worker.count('Draining'));
  worker.open();
  await exited;
  expect([await readingOf(monitor), monitor.latest.keepAliveReason]).toEqual([
    0,
    expect.stringContaining('delayed records'),
  ]);
  const reader = startWorker({ ...topic.settings, code: handler() });
  await until(async () => (await readingOf(monitor)) === 0 && !monitor.latest.keepAliveReason);
  await reader.stop();
  expect([await readingOf(monitor), monitor.latest.held, monitor.latest.keepAliveReason]).toEqual([
    0,
    0,
    undefined,
  ]);
});

test('names a missing topic without creating it, and with declare creates it', async () => {
  const name = uniqueName('topic');
  expect(await readingOf(await monitorFor(topicIn(kafka, name)))).toMatch(/^TopicNotFound: .*declare/);
  expect(await kafka.topics()).not.toContain(name);
  const impossible = topicIn(kafka, name, { declare: { replicationFactor: 3 } });
  expect(await readingOf(await monitorFor(impossible))).toMatch(
    /^TopicNotCreated: .*INVALID_REPLICATION_FACTOR/,
  );
  const declaring = await monitorFor(topicIn(kafka, name, { declare: { partitions: 3 } }));
  await expect.poll(() => readingOf(declaring)).toBe(0);
  expect(await readingOf(await monitorFor(topicIn(kafka, name, { declare: { partitions: 9 } })))).toBe(0);
  expect(await kafka.ends(name)).toEqual([0, 0, 0]);
});

test('goes on counting its other topics when one is deleted', async () => {
  const topics = [await kafka.createTopic(), await kafka.createTopic()];
  await kafka.publish(topics[1], range(2));
  const monitor = await monitorFor(topicIn(kafka, '', { topics }));
  expect([await readingOf(monitor), monitor.latest.problem]).toEqual([2, undefined]);
  await kafka.deleteTopic(topics[0]);
  expect([await readingOf(monitor), monitor.latest.problem?.reason]).toEqual([2, 'TopicNotFound']);
});
