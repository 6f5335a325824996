import { connect, type ConsumeMessage } from 'amqplib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { uniqueName } from '../support/basics.ts';
import { readingOf } from '../support/broker.ts';
import { QUORUM, rabbit } from '../support/rabbit.ts';
import { scaleOnlyMonitorOf } from '../support/scale-only-monitor.ts';

const { host, port, management } = rabbit.address;
const managementUrl = `http://${host}:${management}`;
/** The statistics are up to 10 s old. */
const SOON = { timeout: 40_000, interval: 250 };

const monitorFor = (source, data = {}) =>
  scaleOnlyMonitorOf({ rabbitmq: { secretName: 'broker', ...source } }, { url: rabbit.url, ...data });

async function queuesLike(name) {
  const all = await rabbit.api('GET', 'queues?disable_stats=true');
  return all.map((queue) => queue.name).filter((other) => other.includes(name));
}

/** A user who may not configure, write or read anything. */
async function watcher(tags) {
  const username = uniqueName('user');
  await rabbit.addUser(username, 'hunter2', { rights: { configure: '^$', write: '^$', read: '^$' } });
  await rabbit.api('PUT', `users/${username}`, { password: 'hunter2', tags });
  return { username, password: 'hunter2' };
}

test('gives only the depth over AMQP, and takes and creates nothing', async () => {
  const queue = await rabbit.createQueue({ arguments: { ...QUORUM, 'x-expires': 600_000 } });
  await rabbit.publish(queue, ['a', 'b']);
  const monitor = await monitorFor({ queue });
  await expect.poll(() => monitor.waiting(1000)).toBe(2);
  expect(await monitor.readAndMaintain(1000)).toEqual({
    ready: 2,
    consumers: { whyNoTotals: expect.stringContaining('managementUrl') },
  });
  expect([await monitor.deadLetters(), await monitor.details()]).toEqual([0, {}]);
  expect(await queuesLike(queue)).toEqual([queue]);
  expect((await rabbit.takeAll(queue)).map(({ fields }) => fields.redelivered)).toEqual([false, false]);
});

test('creates and binds a queue only if the spec asks for that', async () => {
  const [queue, exchange] = [uniqueName('queue'), uniqueName('exchange')];
  expect(await readingOf(await monitorFor({ queue }))).toMatch(/^QueueNotFound/);
  expect(await queuesLike(queue)).toEqual([]);
  const monitor = await monitorFor({ queue, declare: {}, bindings: [{ exchange, exchangeType: 'fanout' }] });
  await monitor.waiting(1000);
  await rabbit.publishTo(exchange, '', ['a']);
  expect([await monitor.waiting(1000), await queuesLike(queue)]).toEqual([1, [queue]]);
});

describe('with managementUrl', () => {
  test('counts what is held and finished, however it was taken, for a user with no rights but a tag', async () => {
    const queues = [
      await rabbit.createQueue({}, uniqueName('odd/name ?#%')),
      await rabbit.createQueue({ arguments: QUORUM }),
    ];
    const data = { managementUrl, ...(await watcher('management')) };
    const monitors = await Promise.all(queues.map((queue) => monitorFor({ queue }, data)));
    const readings = () => Promise.all(monitors.map((monitor) => monitor.readAndMaintain(1000)));
    const both = (ready, held, totals) =>
      queues.map(() => ({ ready, consumers: { held, totals, lagMs: 12_000 } }));
    await expect.poll(readings, SOON).toEqual(both(0, 0, { arrived: 0, finished: 0 }));

    const connection = await connect(rabbit.url);
    onTestFinished(() => connection.close());
    for (const queue of queues) {
      const channel = await connection.createChannel();
      const got: (ConsumeMessage | null)[] = [];
      const { consumerTag } = await channel.consume(queue, (one) => got.push(one), { noAck: true });
      await rabbit.publish(queue, ['auto-ack']);
      await expect.poll(() => got.length).toBe(1);
      await channel.cancel(consumerTag);
      await rabbit.publish(queue, ['got', 'acknowledged', 'rejected', 'held', 'held', 'ready']);
      await channel.get(queue, { noAck: true });
      await channel.prefetch(2);
      await channel.consume(queue, (message) => {
        if (String(message?.content) === 'acknowledged') channel.ack(message!);
        if (String(message?.content) === 'rejected') channel.reject(message!, false);
      });
    }
    await expect.poll(readings, SOON).toEqual(both(1, 2, { arrived: 7, finished: 3 }));
    for (const queue of queues) expect(await queuesLike(queue)).toEqual([queue]);
  });
});
