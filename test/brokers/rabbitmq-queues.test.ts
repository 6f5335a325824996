// Drover's own monitor and consumer, on queues with every setting that a user can have given them.
import { describe, expect, onTestFinished, test } from 'vitest';
import { sleep } from '../../src/common/time.ts';
import { range, uniqueName, until } from '../support/basics.ts';
import { brokerOf, consumerOn, monitorOn } from '../support/broker.ts';
import { RabbitClient } from '../support/rabbit-client.ts';
import { QUORUM, rabbit } from '../support/rabbit.ts';

const ONCE = { failures: 1, crashes: 0 };
const DEAD = {
  reason: 'permanent-error',
  error: 'No',
  counts: ONCE,
  group: 'shop/mail',
  destination: undefined,
};
const HOUR = 3_600_000;

const brokerFor = (queue, secret = {}) =>
  brokerOf({ rabbitmq: { secretName: 'broker', queue } }, { url: rabbit.url, ...secret });

/** On the queue, and on all that Drover makes for it. */
async function setPolicy(queue, definition) {
  await rabbit.api('PUT', `policies/%2F/${queue}`, {
    pattern: `^${queue}`,
    definition,
    'apply-to': 'queues',
  });
  onTestFinished(() => rabbit.api('DELETE', `policies/%2F/${queue}`));
}

async function userWithout(rights) {
  const username = uniqueName('user');
  await rabbit.addUser(username, 'secret', { rights });
  return { secret: { username, password: 'secret' }, grant: () => rabbit.addUser(username, 'secret') };
}

const both = (settings): [string, object][] => [
  ['argument', settings],
  ['argument', { ...QUORUM, ...settings }],
];

describe('a queue works at full concurrency, and loses no retry or dead letter', () => {
  test.for<[string, any]>([
    ...both({ 'x-message-ttl': HOUR }),
    ...both({ 'x-max-length': 100, 'x-max-length-bytes': 10_000, 'x-overflow': 'reject-publish' }),
    ...both({ 'x-single-active-consumer': true }),
    ...both({ 'x-dead-letter-exchange': 'amq.fanout' }),
    ['argument', { 'x-expires': HOUR, 'x-max-priority': 5, 'x-queue-mode': 'lazy' }],
    ['argument', { ...QUORUM, 'x-delivery-limit': 1, 'x-consumer-timeout': HOUR }],
    ['policy', { 'delivery-limit': 1, 'max-length': 100, 'dead-letter-exchange': 'amq.fanout' }],
  ])('with the %s %j', async ([kind, settings]) => {
    const queue = await rabbit.createQueue({ arguments: kind === 'policy' ? QUORUM : settings });
    if (kind === 'policy') await setPolicy(queue, settings);
    await rabbit.publish(queue, range(20));
    const broker = await brokerFor(queue);
    // A worker starts with a low limit too, until it has seen how large the bodies are.
    const { consumer, got, nth } = await consumerOn(broker, 2);
    await nth(2);
    await consumer.setLimit(20);
    await nth(20);
    await Promise.all(got.slice(0, 20).map((delivery) => delivery.requeue(ONCE, 10)));
    await nth(40);
    await Promise.all(got.slice(20).map((delivery) => delivery.deadLetter(DEAD as any)));
    const letters = await rabbit.takeAll(`${queue}.dead`);
    expect(letters.map(({ content }) => Number(content)).sort((a, b) => a - b)).toEqual(range(20));
    const monitor = monitorOn(broker);
    await expect.poll(() => monitor.details()).toEqual({ delayed: 0, blocked: 0 });
  });

  test('with a concurrency of 10,000 on a quorum queue', async () => {
    const queue = await rabbit.createQueue({ arguments: QUORUM });
    onTestFinished(() => rabbit.deleteQueue(queue));
    await rabbit.publish(queue, range(10_000));
    const { got } = await consumerOn(await brokerFor(queue), 10_000);
    await expect.poll(() => got.length).toBe(10_000);
  });

  test('in a virtual host whose default type is quorum, where the broker has such a setting', async () => {
    const [vhost, queue] = [uniqueName('vhost'), uniqueName('queue')];
    await rabbit.api('PUT', `vhosts/${vhost}`, { default_queue_type: 'quorum' });
    onTestFinished(() => rabbit.api('DELETE', `vhosts/${vhost}`));
    const source = { rabbitmq: { secretName: 'broker', queue, declare: {} } };
    const broker = await brokerOf(source, { url: rabbit.url, vhost });
    const monitor = monitorOn(broker);
    await monitor.waiting(1);
    const { send, nth } = await consumerOn(broker, 1);
    await send(queue, 'a', { delayMs: 10 });
    await (await nth(1)).deadLetter(DEAD as any);
    await expect
      .poll(async () => [await monitor.deadLetters(), await monitor.details()])
      .toEqual([1, { delayed: 0, blocked: 0 }]);
  });
});

describe('the status says what is wrong', () => {
  const atRisk = (text) => ({
    warning: { reason: 'MessagesAtRisk', message: expect.stringContaining(text) },
  });

  test.each([
    [{ autoDelete: true, durable: false }, atRisk('is auto-delete')],
    [{ arguments: { ...QUORUM, 'x-expires': HOUR, 'x-max-length': 5 } }, atRisk('after 1h with no worker')],
    [
      { arguments: { 'x-queue-type': 'stream', 'x-max-age': '1D' } },
      { problem: { reason: 'QueueUnsupported' } },
    ],
  ])('with %j', async (options, details) => {
    const monitor = monitorOn(await brokerFor(await rabbit.createQueue(options)));
    expect(await monitor.details()).toMatchObject(details);
  });

  test('with an exclusive queue', async () => {
    const owner = new RabbitClient(rabbit.address);
    onTestFinished(() => owner.close());
    const monitor = monitorOn(await brokerFor(await owner.createQueue({ exclusive: true })));
    await expect(monitor.read(1)).rejects.toThrow('exclusive to another connection');
  });

  test('with a classic dead-letter queue for a quorum queue, which goes on working', async () => {
    const queue = await rabbit.createQueue({ arguments: QUORUM });
    await rabbit.createQueue({ arguments: { 'x-queue-type': 'classic' } }, `${queue}.dead`);
    await rabbit.publish(queue, ['a']);
    const broker = await brokerFor(queue);
    await (await (await consumerOn(broker, 1)).nth(1)).deadLetter(DEAD as any);
    const monitor = monitorOn(broker);
    expect([await monitor.details(), await monitor.deadLetters()]).toMatchObject([
      atRisk('on one node only'),
      1,
    ]);
  });

  test('with a policy that makes the delay queues drop their heads, and not with one that does not', async () => {
    const [safe, unsafe] = await Promise.all(
      ['reject-publish', 'drop-head'].map(async (overflow) => {
        const queue = await rabbit.createQueue();
        await setPolicy(queue, { overflow });
        const broker = await brokerFor(queue);
        await (await consumerOn(broker, 0)).send(queue, 'a', { delayMs: 5000 });
        const monitor = monitorOn(broker);
        await until(() => monitor.details());
        return monitor;
      }),
    );
    // The checks take turns, so the first is over when the second is.
    await safe.waiting(1);
    await unsafe.waiting(1);
    await expect.poll(() => unsafe.details()).toMatchObject(atRisk('drop-head'));
    expect((await safe.details()).warning).toBeUndefined();
  });

  test('with a retry that fell due while its queue was full', async () => {
    const queue = await rabbit.createQueue({
      arguments: { 'x-max-length': 3, 'x-overflow': 'reject-publish' },
    });
    await rabbit.publish(queue, ['retry']);
    const { consumer, nth } = await consumerOn(await brokerFor(queue), 1);
    const delivery = await nth(1);
    await consumer.setLimit(0);
    await rabbit.publish(queue, range(3));
    await delivery.requeue(ONCE, 10);
    await until(async () => (await rabbit.depth(`${queue}.delay.1s`)) === 0);
    await consumer.setLimit(4);
    await expect.poll(() => consumer.problem?.reason).toBe('RetriesOverdue');
  });
});

test('a worker is kept for a quorum queue that expires, and none for a classic one, which reading keeps alive', async () => {
  const reasons: unknown[] = [];
  for (const type of ['quorum', 'classic']) {
    const queue = await rabbit.createQueue({ arguments: { 'x-queue-type': type, 'x-expires': HOUR } });
    const monitor = monitorOn(await brokerFor(queue));
    await monitor.waiting(1);
    reasons.push((await monitor.readAndMaintain(1)).keepAliveReason);
  }
  expect(reasons).toEqual([expect.stringContaining('x-expires'), undefined]);
});

test("asking for a queue's settings never creates it", async () => {
  const queue = uniqueName('queue');
  await monitorOn(await brokerFor(queue)).details();
  expect(await rabbit.inspect(queue)).toBeUndefined();
});

test('delayed messages are counted as their queues appear, and by a monitor that starts later', async () => {
  const queue = await rabbit.createQueue();
  await rabbit.publish(queue, range(16));
  const broker = await brokerFor(queue);
  const monitor = monitorOn(broker);
  // A first count asks for dozens of queues, and on a busy machine it ends only after the first deadline.
  const delayed = async (by = monitor) => (await until(() => by.details())).delayed;
  const { got, nth } = await consumerOn(broker, 16);
  await nth(16);
  expect(await delayed()).toBe(0);
  await Promise.all(got.slice(1).map((delivery) => delivery.requeue(ONCE, HOUR)));
  expect(await delayed()).toBe(15);
  await got[0].requeue(ONCE, HOUR / 4);
  expect([await delayed(), await delayed(monitorOn(broker))]).toEqual([16, 16]);

  // As after a rename, when the status asks about the earlier source.
  await rabbit.deleteQueue(queue);
  expect(await delayed(monitorOn(broker))).toBe(16);

  await (await rabbit.channel()).purgeQueue(`${queue}.delay.0s`);
  expect(await delayed(monitorOn(broker))).toBeUndefined();
});

describe('refused copies', () => {
  async function failWithoutRight(count, fail) {
    const queue = await rabbit.createQueue({ arguments: QUORUM });
    const { secret, grant } = await userWithout({ configure: '^$' });
    await rabbit.publish(queue, range(count), { headers: { tenant: 'a' } });
    const broker = await brokerFor(queue, secret);
    const consuming = await consumerOn(broker, 10);
    for (const number of range(count)) await fail(await consuming.nth(number + 1));
    return { ...consuming, queue, broker, grant };
  }

  test('stop no other message, are not run again, and are stored whole once they can be', async () => {
    const { queue, consumer, got, nth, grant } = await failWithoutRight(150, (delivery) =>
      delivery.deadLetter({ ...DEAD, stack: 'at here' }),
    );
    await rabbit.publish(queue, ['good']);
    expect(String((await nth(151)).message.body)).toBe('good');
    expect(consumer.problem).toEqual({
      reason: 'AccessRefused',
      message: expect.stringMatching(`${queue}.dead.*the configure right`),
    });
    await grant();
    await expect.poll(() => rabbit.depth(`${queue}.dead`)).toBe(150);
    const [{ properties }] = await rabbit.takeAll(`${queue}.dead`);
    expect(properties.headers).toMatchObject({
      tenant: 'a',
      'drover-error': 'No',
      'drover-stack': 'at here',
    });
    expect(properties.headers).not.toHaveProperty('drover-pending');
    expect([got.length, consumer.problem]).toEqual([151, undefined]);
  });

  test('are retried when they are due, by any worker', async () => {
    let requeuedAt = 0;
    const { consumer, broker } = await failWithoutRight(1, (delivery) => {
      requeuedAt = Date.now();
      return delivery.requeue(ONCE, 1500);
    });
    await consumer.setLimit(0);
    await consumer.close();
    const { counts, message, isCrashRedelivery } = await (await consumerOn(broker, 1)).nth(1);
    expect(Date.now() - requeuedAt).toBeGreaterThanOrEqual(1500);
    expect([counts, message.headers, isCrashRedelivery]).toEqual([ONCE, { tenant: 'a' }, false]);
  });

  test('never go to a queue that only their header names', async () => {
    const queue = await rabbit.createQueue();
    const dead = { ...DEAD, destination: uniqueName('other') };
    await rabbit.publish(queue, ['a'], {
      headers: { 'drover-pending': JSON.stringify({ refusedAt: 0, dead }) },
    });
    await (await consumerOn(await brokerFor(queue), 1)).nth(1);
    expect(await rabbit.inspect(dead.destination)).toBeUndefined();
  });
});

describe('a delayed send that may go unrouted', () => {
  const options = { allowUnrouted: true, delayMs: 10 };

  test.each([0, 10])('succeeds with no such queue or exchange, after %i ms', async (delayMs) => {
    const { send } = await consumerOn(await brokerFor(await rabbit.createQueue()), 0);
    for (const destination of [uniqueName('missing'), { exchange: uniqueName('missing') }])
      await expect(send(destination, 'a', { ...options, delayMs })).resolves.toBeUndefined();
  });

  test('is dropped if nothing is bound for it, and holds up no other', async () => {
    const [queue, exchange] = [await rabbit.createQueue(), uniqueName('exchange')];
    const channel = await rabbit.channel();
    await channel.assertExchange(exchange, 'direct');
    await channel.bindQueue(queue, exchange, 'bound');
    const { send, nth } = await consumerOn(await brokerFor(queue), 1);
    // RabbitMQ hands on 32 at a time.
    await Promise.all(range(40).map(() => send({ exchange, routingKey: 'unbound' }, 'a', options)));
    await send({ exchange, routingKey: 'bound' }, 'b', options);
    expect(String((await nth(1)).message.body)).toBe('b');
  });
});

test('no delayed message is refused while its delay queue is being created', async () => {
  for (const _ of range(8)) {
    const queue = await rabbit.createQueue();
    const broker = await brokerOf({ rabbitmq: { secretName: 'broker', queue } }, { url: rabbit.url });
    const senders = [await consumerOn(broker, 0), await consumerOn(broker, 0)];
    // Spread out, so that some meet the queue half made.
    const send = (at) => sleep(at).then(() => senders[at % 2].send(queue, 'later', { delayMs: 3_600_000 }));
    await Promise.all(range(100).map(send));
    await expect.poll(() => rabbit.depth(`${queue}.delay.4096s`)).toBeGreaterThanOrEqual(100);
  }
});
