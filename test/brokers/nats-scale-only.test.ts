import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { createStream, natsForFile, natsForTest, streamOn } from '../support/nats.ts';
import { watch } from '../support/scale-only-monitor.ts';

const server = await natsForFile();
const { client } = server;

const pullerOf = async ({ name }) => (await client.api()).jetstream().consumers.get(name, 'workers');
const counts = (ready, held, finished) => ({
  ready,
  consumers: { held, finished },
});

test('counts the deliveries of a filtered pull consumer, and takes and creates nothing', async () => {
  const stream = await createStream(server);
  await client.addConsumer(stream.name, 'workers', {
    filter_subject: `${stream.name}.mail`,
    max_deliver: 2,
    ack_wait: 600e9,
  });
  await client.publish(`${stream.name}.other`, range(7));
  const before = Date.now() - 1;
  await client.publish(`${stream.name}.mail`, range(3));
  const monitor = await watch(stream.settings);
  expect(await monitor.read()).toEqual(counts(3, 0, 0));
  expect((await monitor.details()).oldestWaitingSince).toBeGreaterThanOrEqual(before);
  expect(await monitor.deadLetters()).toBe(0);
  expect((await stream.consumerInfo()).delivered.consumer_seq).toBe(0);

  const puller = await pullerOf(stream);
  const [first, second] = [await puller.next(), await puller.next()];
  await expect.poll(monitor.read).toEqual(counts(1, 2, 0));
  await first!.ackAck();
  await expect.poll(monitor.read).toEqual(counts(1, 1, 1));
  await (await puller.next())!.ackAck();
  second!.nak();
  const again = await puller.next();
  await expect.poll(monitor.read).toEqual(counts(0, 1, 3));
  await again!.ackAck();
  await expect.poll(monitor.read).toEqual(counts(0, 0, 4));
  expect(await monitor.details()).toEqual({});
  expect((await client.streamNames()).filter((name) => name.startsWith(stream.name))).toEqual([stream.name]);
});

test.for([
  ['all', counts(0, 3, 0)],
  ['none', counts(0, undefined, 3)],
] as const)('reads a push consumer with the ack policy %s', async ([policy, delivered]) => {
  const stream = await createStream(server);
  const subject = `push.${stream.name}`;
  await client.addConsumer(stream.name, 'workers', {
    deliver_subject: subject,
    deliver_group: 'pods',
    ack_policy: policy,
    ...(policy === 'all' && { ack_wait: 600e9 }),
  });
  await stream.publish(range(3));
  const monitor = await watch(stream.settings);
  expect((await monitor.read()).ready).toBe(3);
  const got: any[] = [];
  (await client.connection()).subscribe(subject, {
    queue: 'pods',
    callback: (_, message) => void got.push(message),
  });
  await until(() => got.length === 3);
  await expect.poll(monitor.read).toEqual(delivered);
  if (policy === 'all') got[2].respond('+ACK');
  await expect.poll(async () => (await monitor.read()).consumers?.finished).toBe(3);
});

test('asks for a pod to create what is missing, and creates it only with declare', async () => {
  const stream = streamOn(server);
  const monitor = await watch(stream.settings);
  const awaited = (reason, what) => ({
    ready: 0,
    keepAliveReason: expect.stringContaining(what),
    problem: { reason },
  });
  expect(await monitor.read()).toMatchObject(awaited('StreamNotFound', `stream "${stream.name}"`));
  expect(await monitor.details()).toEqual({});
  await client.addStream(stream.name);
  expect(await monitor.read()).toMatchObject(awaited('ConsumerUnfit', 'consumer "workers"'));
  await expect(stream.consumerInfo()).rejects.toThrow('not found');

  const declared = await watch(streamOn(server, { declare: {} }).settings);
  await expect(declared.look()).rejects.toMatchObject({ reason: 'StreamNotFound' });
  expect(await declared.read()).toEqual(counts(0, 0, 0));
});

test('needs only the rights to ask about the stream and the consumer', async () => {
  const rights = '{ publish: ["$JS.API.CONSUMER.INFO.>", "$JS.API.STREAM.INFO.>"], subscribe: ["_INBOX.>"] }';
  const guarded = await natsForTest({
    config: `authorization { users: [{ user: app, password: a }, { user: drover, password: d, permissions: ${rights} }] }`,
    login: { user: 'app', pass: 'a' },
  });
  const stream = await createStream(guarded, {
    secret: { url: guarded.url, username: 'drover', password: 'd' },
  });
  await guarded.client.addConsumer(stream.name, 'workers');
  await stream.publish(range(2));
  const monitor = await watch(stream.settings);
  expect([await monitor.read(), await monitor.details()]).toEqual([counts(2, 0, 0), {}]);
});
