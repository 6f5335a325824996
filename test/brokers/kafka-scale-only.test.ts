import { expect, test } from 'vitest';
import { range, uniqueName, until } from '../support/basics.ts';
import { createTopic, kafka, topicIn, writeTransactions } from '../support/kafka.ts';
import { watch } from '../support/scale-only-monitor.ts';

/** Runs `work` with a kafkajs consumer that commits only when told to. */
const asMember = ({ group, name }, work) =>
  kafka.using(kafka.kafka.consumer({ groupId: group, maxWaitTimeInMs: 50 }), async (consumer) => {
    await consumer.subscribe({ topic: name });
    await consumer.run({ autoCommit: false, eachMessage: async () => {} });
    await work((partition, offset, metadata = '') =>
      consumer.commitOffsets([{ topic: name, partition, offset: String(offset), metadata }]),
    );
  });

test('gives the lag and progress of a kafkajs consumer, and leaves no trace', async () => {
  const topic = await createTopic({ partitions: 3 });
  const timestamp = Date.now() - 60_000;
  await topic.publish(range(5), (number) => ({ partition: number % 2, timestamp: String(timestamp) }));
  const monitor = await watch(topic.settings);
  expect(await monitor.read()).toEqual({
    ready: 5,
    lagMs: 6000,
    consumers: { finished: 0, lagMs: 6000 },
    partitions: { total: 3, busy: 2 },
  });
  expect([await monitor.details(), await monitor.deadLetters()]).toEqual([
    { oldestWaitingSince: timestamp },
    0,
  ]);
  const { groups } = await kafka.admin((admin) => admin.listGroups());
  expect(groups.map(({ groupId }) => groupId)).not.toContain(topic.group);

  await kafka.using(kafka.kafka.consumer({ groupId: topic.group, maxWaitTimeInMs: 50 }), async (consumer) => {
    const taken: unknown[] = [];
    await consumer.subscribe({ topic: topic.name, fromBeginning: true });
    await consumer.run({ eachMessage: async ({ message }) => void taken.push(message) });
    await expect.poll(topic.committed).toEqual([3, 2, -1]);
    // First commits say nothing of how fast the consumer is, since it may have skipped to them.
    expect(await monitor.read()).toMatchObject({
      ready: 0,
      consumers: { finished: 0 },
    });
    await topic.publish(range(6), (number) => ({ partition: number % 3 }));
    await expect.poll(topic.committed).toEqual([5, 4, 2]);
    expect(await monitor.read()).toMatchObject({
      ready: 0,
      consumers: { finished: 6 },
    });
    expect(taken).toHaveLength(11);
  });
  const related = (await kafka.topics()).filter(
    (name) => name.includes(topic.name) || name.includes(topic.group),
  );
  expect(related).toEqual([topic.name]);
});

test('with startFrom: latest, asks for a pod until every partition has an offset', async () => {
  const topic = await createTopic({ partitions: 2, startFrom: 'latest' });
  await topic.publish(range(6), (number) => ({ partition: number % 2 }));
  const monitor = await watch(topic.settings);
  expect(await monitor.read()).toMatchObject({
    ready: 0,
    keepAliveReason: expect.stringContaining('partition 0'),
  });
  await asMember(topic, async (commit) => {
    await commit(0, 3);
    expect((await monitor.read()).keepAliveReason).toContain('partition 1');
    await commit(1, 3);
  });
  await topic.publish(['wakes the group']);
  expect(await monitor.read()).toMatchObject({
    ready: 1,
    keepAliveReason: undefined,
    consumers: { finished: 0 },
  });
});

test('ignores commit metadata, and takes an offset outside the log for none', async () => {
  const topic = await createTopic();
  await topic.publish(range(10));
  const monitor = await watch(topic.settings);
  const latest = await watch(
    topicIn(kafka, topic.name, { group: topic.group, startFrom: 'latest' }).settings,
  );
  await asMember(topic, async (commit) => {
    await commit(0, 1, '{"drover":1,"offset":1,"at":1700000000000,"span":5,"open":[0,1,2,1]}');
    expect(await monitor.read()).toMatchObject({ ready: 9, keepAliveReason: undefined });
    await kafka.admin(async (admin) => {
      await admin.fetchTopicOffsets(topic.name);
      await admin.deleteTopicRecords({ topic: topic.name, partitions: [{ partition: 0, offset: '7' }] });
    });
    expect(await monitor.read()).toMatchObject({ ready: 3, warning: { reason: 'RecordsExpired' } });
    expect(await latest.read()).toMatchObject({ ready: 0, keepAliveReason: expect.any(String) });
    await commit(0, 99);
    expect(await monitor.read()).toMatchObject({ ready: 3, warning: undefined });
  });
});

test('counts no marker and no aborted record, which a consumer would never clear', async () => {
  const topic = await createTopic({ partitions: 3 });
  await writeTransactions(kafka, topic.name);
  await until(async () => String(await kafka.ends(topic.name)) === '6,6,6');
  await asMember(topic, (commit) => Promise.all(range(3).map((partition) => commit(partition, 2))));
  const monitor = await watch(topic.settings);
  expect(await monitor.read()).toMatchObject({ ready: 0, partitions: { busy: 0 } });
  expect(await monitor.details()).toEqual({});
});

test('creates a topic only with declare', async () => {
  const name = uniqueName('topic');
  const undeclared = await watch(topicIn(kafka, name).settings);
  await expect(undeclared.read()).rejects.toMatchObject({ reason: 'TopicNotFound' });
  expect(await kafka.topics()).not.toContain(name);
  const declared = await watch(topicIn(kafka, name, { declare: { partitions: 2 } }).settings);
  expect((await declared.read()).partitions).toEqual({ total: 2, busy: 0 });
});
