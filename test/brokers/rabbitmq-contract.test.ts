import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { brokerOf, consumerOn } from '../support/broker.ts';
import { startProxy } from '../support/proxy.ts';
import { QUORUM, rabbit } from '../support/rabbit.ts';
import { brokerContract } from './contract.ts';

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

brokerContract('RabbitMQ, classic', () => createPlace({}));
brokerContract('RabbitMQ, quorum', () => createPlace(QUORUM));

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
