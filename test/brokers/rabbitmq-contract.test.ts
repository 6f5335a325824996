import { expect, test } from 'vitest';
import { range, uniqueName, until } from '../support/basics.ts';
import { brokerOf, consumerOn } from '../support/broker.ts';
import { startProxy } from '../support/proxy.ts';
import { QUORUM, rabbit } from '../support/rabbit.ts';
import { brokerContract } from './contract.ts';
import { FRAME_ROOM, RABBITMQ, text } from './messages/rabbitmq.ts';
import { DEATH } from './messages/round-trip.ts';

async function createPlace(queueArguments) {
  const queue = await rabbit.createQueue({ arguments: queueArguments });
  const proxy = await startProxy(rabbit.address);
  return {
    name: queue,
    source: { rabbitmq: { secretName: 'broker', queue } },
    secret: { url: proxy.url },
    revoke: () => proxy.cut(),
    publish: (bodies, { headers }: any = {}) =>
      rabbit.publish(queue, bodies, { messageId: 'm', headers }).then(() => 'm'),
    deadLetters: async () =>
      (await rabbit.takeAll(`${queue}.dead`)).map(({ content, properties: { headers = {} } }) => ({
        body: content,
        headers,
        key: headers['drover-key'],
        reason: headers['drover-reason'],
        error: headers['drover-error'],
        attempts: headers['drover-attempts'],
        group: headers['drover-group'],
        firstAt: Date.parse(headers['drover-timestamp']),
        deadAt: Date.parse(headers['drover-dead-at']),
      })),
  };
}

brokerContract('RabbitMQ, classic', () => createPlace({}), RABBITMQ);
brokerContract('RabbitMQ, quorum', () => createPlace(QUORUM), RABBITMQ);

test('what a quorum queue takes back as the limit falls is not taken for a crash redelivery', async () => {
  const place = await createPlace(QUORUM);
  await place.publish(range(1000));
  const { consumer, got } = await consumerOn(await brokerOf(place.source, place.secret), 0);
  await until(() => consumer.subscribed);
  for (let settled = 0; settled < 1000;) {
    await consumer.setLimit(20);
    await until(() => got.length > settled);
    while (settled < got.length) await got[settled++].acknowledge();
    // The acknowledgements go out, and the cancellation meets the messages that they make room for.
    await new Promise(setImmediate);
    await consumer.setLimit(0);
  }
  expect(got.filter(({ isCrashRedelivery }) => isCrashRedelivery).length).toBe(0);
});

async function consumerOf(place) {
  return consumerOn(await brokerOf(place.source, place.secret), 10);
}

test('a copy with no room gives up its stack, then most of its error, and only then its largest header', async () => {
  const place = await createPlace({});
  const kept = { small: 'a', traceparent: `00-${'1'.repeat(32)}-${'2'.repeat(16)}-01` };
  const samples = [3000, 1000, 110].map((left) => ({
    correlationId: 'c',
    headers: Object.entries({ ...kept, large: 'x'.repeat(FRAME_ROOM - left) }).map(([name, value]) => [
      name,
      text(value),
    ]),
  }));
  await RABBITMQ.publish(place, samples);
  const { nth } = await consumerOf(place);
  await nth(3);
  for (const number of [1, 2, 3]) await (await nth(number)).requeue(DEATH.counts, 1);
  for (const number of [4, 5, 6])
    await (await nth(number)).deadLetter({ ...DEATH, error: 'e'.repeat(2000), stack: 's'.repeat(4000) });
  const letters = (await rabbit.takeAll(`${place.name}.dead`)).map(({ properties }) => properties);
  expect(letters).toMatchObject(range(3).map(() => ({ correlationId: 'c', headers: kept })));
  expect(
    letters.map(({ headers = {} }) => [
      headers['drover-stack']?.length,
      headers['drover-error'].length,
      'large' in headers,
      headers['drover-headers-dropped'],
    ]),
  ).toEqual([
    [undefined, 2000, true, undefined],
    [undefined, 100, true, undefined],
    [4000, 2000, false, true],
  ]);
});

test("a handler's headers keep their types, and those that AMQP cannot hold fail only their own send", async () => {
  const [place, target] = [await createPlace({}), await createPlace({})];
  const { send, nth } = await consumerOf(place);
  for (const value of [
    'x'.repeat(FRAME_ROOM),
    NaN,
    2n ** 63n,
    { '!': 'int8', value: 128 },
    { ['n'.repeat(256)]: 1 },
  ])
    await expect(send(target.name, 'a', { headers: { value } })).rejects.toMatchObject({
      reason: 'MessageUnencodable',
    });
  const same = {
    numbers: [0, -129, 2 ** 15, 2 ** 31, 2 ** 53, 2 ** 63, 0.5],
    nested: { flag: true, none: null, text: 'å', bytes: Buffer.of(255) },
    time: { '!': 'timestamp', value: 7 },
    price: { '!': 'decimal', value: { places: 2, digits: 199 } },
    table: { '!': 'table', value: { '!': 1 } },
  };
  const headers = { ...same, float: { '!': 'float', value: 0.1 }, date: new Date(0), unset: undefined };
  await send(target.name, 'a', { headers });
  const [{ properties }] = await rabbit.takeAll(target.name);
  expect(properties.headers).toEqual({ ...same, float: Math.fround(0.1), date: '1970-01-01T00:00:00.000Z' });
  await send(place.name, 'a', { headers: { long: 2n ** 53n + 1n } });
  expect((await nth(1)).message.headers).toEqual({ long: 2n ** 53n + 1n });
});

test('a send to a name that is not UTF-8 is not taken for routed', async () => {
  const { send } = await consumerOf(await createPlace({}));
  await expect(send('nowhere\udcff', 'a')).rejects.toMatchObject({ reason: 'Unroutable' });
});

test('a send that is routed is not taken for one with the same key and body that is not', async () => {
  const { send } = await consumerOf(await createPlace({}));
  const [exchange, queue] = [uniqueName('by-header'), await rabbit.createQueue()];
  const channel = await rabbit.channel();
  await channel.assertExchange(exchange, 'headers', { durable: false, autoDelete: true });
  await channel.bindQueue(queue, exchange, '', { wanted: true });
  const wanted = range(20).map((number) => number % 2 === 1);
  const sends = await Promise.allSettled(
    wanted.map((isWanted) => send({ exchange }, 'same', { headers: { wanted: isWanted } })),
  );
  expect(sends.map(({ status }) => status === 'fulfilled')).toEqual(wanted);
});
