import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { lookup } from 'node:dns';
import { connect, type ConsumeMessage } from 'amqplib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { openBroker } from '../../src/brokers/index.ts';
import { uniqueName } from '../support/basics.ts';
import { freePort } from '../support/ports.ts';
import { QUORUM, rabbit } from '../support/rabbit.ts';
import { scaleOnlyMonitorOf } from '../support/scale-only-monitor.ts';

const { host, management } = rabbit.address;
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
  const queue = await rabbit.createQueue({ arguments: QUORUM });
  await rabbit.publish(queue, ['a', 'b']);
  const monitor = await monitorFor({ queue });
  await expect.poll(() => monitor.waiting(1000)).toBe(2);
  expect(await monitor.readAndMaintain(1000)).toEqual({
    ready: 2,
    consumers: { whyUncounted: expect.stringContaining('managementUrl') },
  });
  expect([await monitor.deadLetters(), await monitor.details()]).toEqual([0, {}]);
  expect(await queuesLike(queue)).toEqual([queue]);
  expect((await rabbit.takeAll(queue)).map(({ fields }) => fields.redelivered)).toEqual([false, false]);
});

test('creates and binds a queue only if the spec asks for that', async () => {
  const [queue, exchange] = [uniqueName('queue'), uniqueName('exchange')];
  expect(await (await monitorFor({ queue })).readAndMaintain(1000)).toMatchObject({
    problem: { reason: 'QueueNotFound' },
    keepAliveReason: `the application has to create queue "${queue}"`,
  });
  expect(await queuesLike(queue)).toEqual([]);
  const monitor = await monitorFor({ queue, declare: {}, bindings: [{ exchange, exchangeType: 'fanout' }] });
  await monitor.waiting(1000);
  await rabbit.publishTo(exchange, '', ['a']);
  expect([await monitor.waiting(1000), await queuesLike(queue)]).toEqual([1, [queue]]);
});

test.each([
  [{ autoDelete: true }, { keepAliveReason: expect.stringContaining('auto-delete') }],
  [
    { arguments: { ...QUORUM, 'x-expires': 600_000 } },
    { keepAliveReason: expect.stringContaining('x-expires') },
  ],
  [{ arguments: { 'x-queue-type': 'stream' } }, { problem: { reason: 'QueueUnsupported' } }],
])('notices a queue of %j, which cannot scale to zero', async (options, expected) => {
  const monitor = await monitorFor({ queue: await rabbit.createQueue(options) });
  await expect.poll(() => monitor.readAndMaintain(1000)).toMatchObject(expected);
});

test('adds up several queues, and goes on while one is missing', async () => {
  const queues = [await rabbit.createQueue(), uniqueName('missing'), await rabbit.createQueue()];
  await rabbit.publish(queues[0], ['a']);
  await rabbit.publish(queues[2], ['b', 'c']);
  const reading = await (await monitorFor({ queues })).readAndMaintain(1000);
  expect(reading).toMatchObject({
    ready: 3,
    capped: false,
    keepAliveReason: expect.stringContaining(queues[1]),
    consumers: { whyUncounted: expect.stringContaining('managementUrl') },
    problem: expect.objectContaining({ reason: 'QueueNotFound' }),
  });
  expect(await queuesLike(queues[1])).toEqual([]);
});

/** Stands where a proxy before the management API would. */
async function httpServer(answer) {
  const server = createServer(answer).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

describe('with managementUrl', () => {
  test('counts what is held and finished, however it was taken, for a user with no rights but a tag', async () => {
    const queues = [
      await rabbit.createQueue({}, uniqueName('odd/name ?#%')),
      await rabbit.createQueue({ arguments: QUORUM }),
    ];
    const data = { managementUrl, ...(await watcher('management')) };
    const monitors = await Promise.all(queues.map((queue) => monitorFor({ queue }, data)));
    const readings = () => Promise.all(monitors.map((monitor) => monitor.readAndMaintain(1000)));
    const both = (ready, held, finished) => queues.map(() => ({ ready, consumers: { held, finished } }));
    await expect.poll(readings, SOON).toMatchObject(both(0, 0, 0));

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
    await expect.poll(readings, SOON).toMatchObject(both(1, 2, 3));
    for (const queue of queues) expect(await queuesLike(queue)).toEqual([queue]);
    const together = await monitorFor({ queues }, data);
    await expect
      .poll(() => together.read(1000), SOON)
      .toMatchObject({ ready: 2, consumers: { held: 4, finished: 6 } });
  });

  test('shows at once what a classic queue holds, where RabbitMQ can', async () => {
    const queue = await rabbit.createQueue();
    await rabbit.publish(queue, ['a', 'b']);
    const connection = await connect(rabbit.url);
    onTestFinished(() => connection.close());
    await (await connection.createChannel()).get(queue);
    // With the virtual host at its end, as KEDA has it.
    const monitor = await monitorFor({ queue }, { managementUrl: `${managementUrl}/%2f` });
    await expect.poll(async () => (await monitor.read(1000)).consumers.finished, SOON).toBe(0);
    const isNew = Number.parseInt((await rabbit.api('GET', 'overview')).rabbitmq_version) >= 4;
    const expected = isNew ? { held: 1, isHeldCurrent: true, lagMs: 7000 } : { held: 1 };
    await expect.poll(() => monitor.read(1000), SOON).toMatchObject({ consumers: expected });
  });

  test('keeps a path prefix, prefers the login in the URL, and names the virtual host', async () => {
    const [vhost, seen] = [uniqueName('a/b'), new Set()];
    const path = `queues/${encodeURIComponent(vhost)}/mail`;
    await rabbit.api('PUT', `vhosts/${encodeURIComponent(vhost)}`);
    onTestFinished(() => rabbit.api('DELETE', `vhosts/${encodeURIComponent(vhost)}`));
    await rabbit.api('PUT', path, { durable: true });
    const proxy = await httpServer(async ({ url, headers }, response) => {
      seen.add(`${atob(headers.authorization.slice(6))} ${url.split('?')[0]}`);
      response.end(JSON.stringify(await rabbit.api('GET', url.replace('/mq/api/', ''))));
    });
    const monitor = await monitorFor(
      { queue: 'mail' },
      { vhost, managementUrl: `http://me:p%40ss@${proxy}/mq/` },
    );
    await expect.poll(() => monitor.read(1000), SOON).toMatchObject({ consumers: { held: 0 } });
    expect([...seen]).toEqual([`me:p@ss /mq/api/${path}`]);
  });

  test('still gives the depth when the API fails, with the cure and no credential', async () => {
    const queue = await rabbit.createQueue();
    await rabbit.publish(queue, ['a']);
    const paths: string[] = [];
    const odd = await httpServer(async ({ url }, response) => {
      const kind = url.split('/')[1];
      paths.push(kind);
      if (kind === 'moved') response.writeHead(302, { location: '/followed' }).end('hunter2');
      if (kind === 'long') response.end(JSON.stringify({ name: 'hunter2'.repeat(20_000), incoming: [] }));
      if (kind === 'negative')
        response.end(JSON.stringify({ name: queue, incoming: [], messages_unacknowledged: -1 }));
      // RabbitMQ takes this option and its setting of that name in the same way.
      if (kind === 'off')
        response.end(
          JSON.stringify(await rabbit.api('GET', `${url.replace('/off/api/', '')}&disable_stats=true`)),
        );
    });
    const cases: [object, RegExp][] = [
      [{ managementUrl, ...(await watcher('')) }, /^AccessRefused: .*tag "management"/],
      [{ managementUrl: `http://guest:hunter2@${host}:${management}` }, /^AccessRefused/],
      [
        { managementUrl: `http://guest:hunter2@${host}:${await freePort()}` },
        /^BrokerUnreachable: .*ECONNREFUSED/,
      ],
      [{ managementUrl: `http://${host}:${rabbit.address.port}` }, /^SecretInvalid: .*does not speak HTTP/],
      [{ managementUrl: `https://${host}:${management}` }, /^TlsFailed/],
      [{ managementUrl: `${managementUrl}/hunter2` }, /^BrokerRefused: .*path prefix/],
      [{ managementUrl: `http://${odd}/hunter2@${host}` }, /^SecretInvalid: .*Percent-encode/],
      [{ managementUrl: rabbit.url }, /^SecretInvalid: .*managementUrl/],
      [{ managementUrl: `http://${odd}/moved` }, /^BrokerRefused: .*no redirect/],
      [{ managementUrl: `http://${odd}/long` }, /^BrokerRefused: .*HTTP 200/],
      [{ managementUrl: `http://${odd}/negative` }, /^BrokerRefused: .*HTTP 200/],
      [{ managementUrl: `http://${odd}/off` }, /^StatisticsOff: .*disable_stats/],
      [{ managementUrl: `http://${odd}/silent` }, /^BrokerUnreachable: .*in time/],
    ];
    for (const [data, expected] of cases) {
      const monitor = await monitorFor({ queue }, data);
      const problem = async () => (
        await monitor.waiting(1000),
        Object.values(monitor.latest.problem).join(': ')
      );
      await expect.poll(problem, SOON).toMatch(expected);
      expect(monitor.latest).toMatchObject({ ready: 1, consumers: { hasFailed: true } });
      expect(JSON.stringify(monitor.latest)).not.toMatch(/hunter2|"held"|"finished"/);
    }
    expect(paths).not.toContain('followed');
  });

  test("is kept from the operator's own loopback", async () => {
    let requests = 0;
    const local = await httpServer((_, response) => response.end(String(++requests)));
    const broker = await openBroker(
      { rabbitmq: { secretName: 'broker', queue: await rabbit.createQueue() } },
      {
        secret: { name: 'broker', data: { url: rabbit.url, managementUrl: `http://${local}` } },
        resolver: { scope: 'shop', lookup },
      },
    );
    const monitor = broker.scaleOnlyMonitor();
    onTestFinished(() => monitor.close());
    await expect.poll(async () => (await monitor.read(1000)).problem?.message, SOON).toMatch(/loopback/);
    expect(requests).toBe(0);
  });
});
