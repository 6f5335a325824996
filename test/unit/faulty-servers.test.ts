// What brokers report is untrusted. An uncaught exception or an unhandled rejection fails this file too.
import { createHook } from 'node:async_hooks';
import { deflateRawSync } from 'node:zlib';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openBroker } from '../../src/brokers/index.ts';
import { range } from '../support/basics.ts';
import { brokerOf, monitorOf, monitorOn, readingOf } from '../support/broker.ts';
import { makeCertificates } from '../support/certificates.ts';
import {
  amqpMethod,
  DEPTH,
  fakeKafka,
  fakeMysql,
  fakeNats,
  fakeRabbit,
  flood,
  kafka,
  mysql,
} from '../support/fake-servers.ts';

const { i16, i32, i64, text, list, bytes } = kafka;
const MIB = 1024 * 1024;
const TOO_MUCH = /^BrokerMisbehaves: .* sent more than Drover takes for one answer\. Check/;
const UNREADABLE = /^BrokerMisbehaves: .* sent what Drover cannot read\. Check/;
const NO_COUNT = /^BrokerMisbehaves: .* negative, too large or not a number\. Check/;
const FAKES = { RabbitMQ: fakeRabbit, NATS: fakeNats, Kafka: fakeKafka, MySQL: fakeMysql };

const at = (wanted, act) => (step, context) => step === wanted && (act(context), true);
const monitorAt = (fake, more = {}) => monitorOf(fake.source, { ...fake.secret, ...more });

async function failsAndRecovers(fake, fault, problem, secret = {}) {
  const monitor = await monitorAt(fake, secret);
  fake.fault = fault;
  expect(await readingOf(monitor)).toMatch(problem);
  fake.fault = undefined;
  await expect.poll(() => readingOf(monitor)).toBe(DEPTH);
  await monitor.close();
  await expect.poll(() => fake.sockets.size).toBe(0);
}

const buckets = (count) => ({
  config: { name: 'delays' },
  state: {
    subjects: Object.fromEntries(
      range(count).map((step) => [`$DROVER.delay.MAIL.mailer.wait.${step + 1}`, 1]),
    ),
  },
});
const endlessRows = at('depth', ({ socket, reply }) => {
  reply(...mysql.table(['total'], []).slice(0, -1));
  flood(socket, bytes(range(1000).map(() => mysql.packet(mysql.row(['1'.repeat(100)])))));
});
const endlessLine = at('depth', ({ socket }) => {
  socket.write('MSG inbox 1 60000000\r\n');
  flood(socket, 'x'.repeat(MIB));
});

const FAULTS = {
  RabbitMQ: [
    [
      'a frame of 2 GB',
      at('depth', ({ socket }) => socket.write(bytes(1, i16(1), i32(2e9), 0))),
      /^BrokerUnreachable: .*lost/,
    ],
    [
      'an endless greeting',
      at('accept', ({ socket }) => flood(socket, bytes(1, i16(0), i32(60 * MIB), Buffer.alloc(MIB)))),
      TOO_MUCH,
    ],
    [
      'an endless frame',
      at('depth', ({ socket }) => flood(socket, bytes(1, i16(1), i32(60 * MIB), Buffer.alloc(MIB)))),
      TOO_MUCH,
    ],
    [
      'endless heartbeats',
      at('depth', ({ socket }) => flood(socket, bytes(range(8000).map(() => [8, i16(0), i32(0), 0xce])))),
      TOO_MUCH,
    ],
    [
      'a message',
      at('depth', ({ socket, channel }) =>
        socket.write(
          amqpMethod('BasicDeliver', channel, {
            consumerTag: 'a',
            deliveryTag: 1,
            exchange: '',
            routingKey: '',
          }),
        ),
      ),
      /^BrokerMisbehaves: .* a message unasked/,
    ],
  ],
  NATS: [
    ['an endless greeting', at('accept', ({ socket }) => flood(socket, 'INFO '.repeat(10_000))), TOO_MUCH],
    ['an endless message', endlessLine, TOO_MUCH],
    ['endless pings', at('depth', ({ socket }) => flood(socket, 'PING\r\n'.repeat(10_000))), TOO_MUCH],
    ['a million objects', at('depth', ({ reply }) => reply(`[${'{},'.repeat(1e6)}{}]`)), TOO_MUCH],
    [
      'a stream of 2 MiB',
      at('stream', ({ reply }) => reply({ config: { name: 'x'.repeat(2 * MIB) }, state: {} })),
      TOO_MUCH,
    ],
    ['another protocol', at('depth', ({ socket }) => socket.write('220 mail ready\r\n')), UNREADABLE],
    ['what is not JSON', at('depth', ({ reply }) => reply('{')), UNREADABLE],
    [
      'endless pages',
      at('stream', ({ reply }) => reply({ config: {}, state: { subjects: {} }, total: 1, limit: 0 })),
      /too many subjects/,
    ],
    ['1,000 delay steps', at('delays', ({ reply }) => reply(buckets(1000))), /too many subjects/],
    ...[-1, 0.5, 2 ** 64, '7', null].map((depth) => [
      `a depth of ${JSON.stringify(depth)}`,
      at('depth', ({ reply, answer }) => reply({ ...answer, num_pending: depth })),
      NO_COUNT,
    ]),
    ['-1 held', at('depth', ({ reply, answer }) => reply({ ...answer, num_ack_pending: -1 })), NO_COUNT],
  ],
  Kafka: [
    ['an answer of 2 GB', at('metadata', ({ socket }) => socket.write(i32(2e9))), TOO_MUCH],
    [
      'endless answers to nothing',
      at('metadata', ({ socket }) => flood(socket, bytes(i32(MIB), i32(-1), Buffer.alloc(MIB - 4)))),
      TOO_MUCH,
    ],
    ['an answer of negative length', at('metadata', ({ socket }) => socket.write(i32(-4))), UNREADABLE],
    ['a list of 30 million', at('metadata', ({ reply }) => reply(i32(0), i32(3e7))), UNREADABLE],
    [
      'a list whose items lead back to its start',
      at('commits', ({ reply }) => reply(i32(0), i32(2 ** 31 - 1), i32(0), i16(-6))),
      UNREADABLE,
    ],
    [
      'a string of negative length',
      at('commits', ({ reply }) => reply(i32(0), i32(1), i16(-2), i16(0), i16(0))),
      UNREADABLE,
    ],
    ...[-5, 2n ** 62n].map((offset) => [
      `an offset of ${offset}`,
      at('depth', ({ reply, answer }) => reply(answer(offset))),
      NO_COUNT,
    ]),
  ],
  MySQL: [
    ['an endless greeting', at('accept', ({ socket }) => flood(socket, Buffer.alloc(MIB, 0xff))), TOO_MUCH],
    ['endless rows', endlessRows, TOO_MUCH],
    [
      'a million NULLs in 130 kB',
      at('depth', ({ reply }) =>
        reply(
          ...mysql.table(range(250).map(String), []).slice(0, -1),
          ...range(4000).map(() => bytes(0, Buffer.alloc(32, 0xff))),
          mysql.EOF,
        ),
      ),
      TOO_MUCH,
    ],
    [
      'two answers before the password is sent',
      at('login', ({ reply }) =>
        reply(bytes(0xfe, 'mysql_native_password\0', '1'.repeat(20), 0), mysql.OK, mysql.OK),
      ),
      /^BrokerUnreachable: /,
    ],
    [
      'rows with no end to their columns',
      at('depth', ({ reply }) =>
        reply(bytes(1), mysql.column('total'), mysql.row(['1']), mysql.row(['1']), bytes(0xff)),
      ),
      /^Broker\w+: .*MySQL/,
    ],
    ...['-1', 'many', '0.5'].map((depth) => [
      `a depth of ${depth}`,
      at('depth', ({ reply }) => reply(...mysql.table(['total'], [[depth]]))),
      NO_COUNT,
    ]),
    ['no row', at('depth', ({ reply }) => reply(...mysql.table(['total'], []))), NO_COUNT],
  ],
};

describe.each(Object.entries(FAKES))('%s', (kind, start) => {
  test.each(FAULTS[kind])('a reading fails on %s, and a later one succeeds', async (_, fault, problem) => {
    await failsAndRecovers(await start(), fault, problem);
  });

  test('1,000 idle groups leave no timer and no socket', async () => {
    const fake = await start();
    const timers = new Set();
    const hook = createHook({
      init: (id, type) => type === 'Timeout' && timers.add(id),
      destroy: (id) => void timers.delete(id),
    });
    onTestFinished(() => void hook.disable());
    const broker = await brokerOf(fake.source, fake.secret);
    hook.enable();
    const monitors = range(1000).map(() => broker.monitor(undefined));
    const depths = new Set();
    for (let from = 0; from < monitors.length; from += 100)
      for (const { ready } of await Promise.all(
        monitors.slice(from, from + 100).map((monitor) => monitor.readAndMaintain(1000)),
      ))
        depths.add(ready);
    await Promise.all(monitors.map((monitor) => monitor.close()));
    // Waiting takes timers of its own, so only those that exist by now are followed.
    const made = new Set(timers);
    expect(depths).toEqual(new Set([DEPTH]));
    await expect.poll(() => fake.sockets.size).toBe(0);
    await expect.poll(() => made.intersection(timers).size, { timeout: 4000 }).toBe(0);
  });
});

describe('under TLS, which these clients put on top of their socket', () => {
  const { pem } = makeCertificates();
  test.each([
    ['NATS', fakeNats, endlessLine],
    [
      'NATS, before its login',
      fakeNats,
      at('login', ({ socket }) => flood(socket, '+OK\r\n'.repeat(10_000))),
    ],
    ['MySQL', fakeMysql, at('depth', ({ socket }) => flood(socket, Buffer.alloc(MIB, 0xff)))],
  ])('%s has the same allowance', async (_, start, fault) => {
    const fake = await start({ cert: pem('server.crt'), key: pem('server.key') });
    const secret = { url: fake.secret.url.replace('127.0.0.1', 'localhost'), 'ca.crt': pem('ca.crt') };
    await failsAndRecovers(fake, fault, TOO_MUCH, secret);
  });
});

test('a RabbitMQ that keeps the connection but never answers loses it after 20 seconds', async () => {
  const fake = await fakeRabbit();
  const monitor = await monitorAt(fake);
  const asked = Promise.withResolvers();
  fake.fault = at('depth', asked.resolve);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const reading = readingOf(monitor);
  await asked.promise;
  await vi.advanceTimersByTimeAsync(20_000);
  vi.useRealTimers();
  expect(await reading).toMatch(/^BrokerUnreachable: /);
  fake.fault = undefined;
  await expect.poll(() => readingOf(monitor)).toBe(DEPTH);
  expect(fake.accepted).toBe(2);
});

test('a Kafka that trickles an answer loses the connection after 20 seconds', async () => {
  const fake = await fakeKafka();
  const monitor = await monitorAt(fake);
  const asked = Promise.withResolvers<any>();
  fake.fault = at('metadata', asked.resolve);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const count = () => monitor.deadLetters().catch(({ message }) => message);
  const counts = [count()];
  const { socket } = await asked.promise;
  for (const byte of [0, 0, 1, 0]) {
    // The first caller gives up after 12 seconds. The second waits for the same answer.
    if (byte === 1) counts.push(count());
    await new Promise((resolve) => socket.write(bytes(byte), resolve));
    for (const _ of range(3)) await new Promise((resolve) => setImmediate(resolve));
    await vi.advanceTimersByTimeAsync(5000);
  }
  expect(await counts[0]).toMatch(/slow to answer/);
  expect(await counts[1]).toMatch(/left a request unanswered for 20 seconds/);
});

test('servers that each stay within their allowance share one of 64 MiB', async () => {
  const fakes = await Promise.all(range(4).map(() => fakeNats()));
  const readings = fakes.map(async (fake) => {
    fake.fault = at('depth', ({ socket }) => socket.write(`MSG inbox 1 60000000\r\n${'x'.repeat(20 * MIB)}`));
    return readingOf(await monitorAt(fake));
  });
  expect(await Promise.race(readings)).toMatch(TOO_MUCH);
});

test('NATS: delayed messages of 16 MiB in three steps are read', async () => {
  const fake = await fakeNats();
  const head = JSON.stringify({ message: { data: Buffer.alloc(16 * MIB).toString('base64') } });
  fake.fault = (step, context) =>
    at('delays', ({ reply }) => reply(buckets(3)))(step, context) ||
    at('head', ({ reply }) => reply(head))(step, context);
  expect(await readingOf(await monitorAt(fake))).toBe(DEPTH + 3);
});

test('NATS: a count of dead letters is checked too', async () => {
  const fake = await fakeNats();
  fake.fault = at('dead', ({ reply }) => reply({ config: {}, state: { messages: 'many' } }));
  await expect((await monitorAt(fake)).deadLetters()).rejects.toMatchObject({ reason: 'BrokerMisbehaves' });
});

describe('Kafka', () => {
  test('four billion tagged fields are not skipped one by one', async () => {
    const fake = Object.assign(await fakeKafka(), { metadataVersion: 10 });
    fake.fault = at('metadata', ({ reply }) => reply(0xff, 0xff, 0xff, 0xff, 0x0f));
    expect(await readingOf(await monitorAt(fake))).toMatch(UNREADABLE);
  });

  test('two billion rounds of SCRAM are not begun', async () => {
    const fake = await fakeKafka();
    fake.fault = at('login', ({ request, reply }) => {
      const challenge = `r=${/,r=(.*)/.exec(request.toString())![1]}x,s=c2FsdA==,i=2000000000`;
      reply(i16(0), i16(-1), i32(challenge.length), challenge, i64(0));
    });
    const monitor = await monitorAt(fake, { username: 'a', password: 'b', saslMechanism: 'SCRAM-SHA-256' });
    expect(await readingOf(monitor)).toMatch(/^BrokerMisbehaves: .* too many rounds of SCRAM/);
  });

  test.each([
    ['mechanisms', 'resetAndDestroy'],
    ['login', 'resetAndDestroy'],
    ['login', 'destroy'],
  ])(
    'a connection that ends at the step "%s" by %s is not taken for a refused login',
    async (step, ending) => {
      const login = { username: 'a', password: 'b', saslMechanism: 'SCRAM-SHA-256' };
      const fake = await fakeKafka();
      fake.fault = at(step, ({ socket }) => socket[ending]());
      expect(await readingOf(await monitorAt(fake, login))).toMatch(/^BrokerUnreachable: /);
    },
  );

  test('a group has at most 20,000 partitions', async () => {
    const fake = Object.assign(await fakeKafka(), { partitions: 20_001 });
    expect(await readingOf(await monitorAt(fake))).toMatch(/more than 20000 partitions/);
  });

  test('600 advertised brokers get 512 connections, which go when they are no longer advertised', async () => {
    const fake = await fakeKafka();
    const lookup = (_host, _options, callback) => callback(null, [{ address: '127.0.0.1', family: 4 }]);
    const access = { secret: { name: 'broker', data: fake.secret }, resolver: { scope: 'test', lookup } };
    const monitor = monitorOn(await openBroker(fake.source, access));
    const brokers = range(600).map((id) => [i32(id), text(`broker-${id}`), i32(fake.port), i16(-1)]);
    const partitions = range(600).map((id) => [i16(0), i32(id), i32(id), list([]), list([]), list([])]);
    const topics = [[i16(0), text('mail'), 0, list(partitions)]];
    fake.fault = at('metadata', ({ reply }) =>
      reply(i32(0), list(brokers), text('cluster'), i32(0), list(topics)),
    );
    await readingOf(monitor);
    expect(fake.accepted).toBe(512);
    fake.fault = undefined;
    await expect.poll(() => readingOf(monitor)).toBe(DEPTH);
    await expect.poll(() => fake.sockets.size).toBeLessThan(3);
  });

  test('a request that the broker holds back for weeks leaves no timer', async () => {
    const fake = await fakeKafka();
    const monitor = await monitorAt(fake);
    fake.fault = at('metadata', ({ reply, answer }) => reply(i32(2e9), answer().slice(1)));
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    await monitor.deadLetters();
    const reading = readingOf(monitor);
    await vi.advanceTimersByTimeAsync(1000);
    await monitor.close();
    expect([await reading, vi.getTimerCount()]).toEqual([expect.stringMatching(/Kafka/), 0]);
  });

  test('of commit metadata that inflates to a gigabyte, only a little is read', async () => {
    const fake = Object.assign(await fakeKafka(), { partitions: 1000 });
    const padded = JSON.stringify({ drover: 1, offset: 0, at: Date.now(), span: DEPTH }).padEnd(MIB);
    const metadata = JSON.stringify({ drover: 1, deflated: deflateRawSync(padded).toString('base64') });
    fake.fault = at('commits', ({ reply, answer }) => reply(answer(metadata)));
    // Metadata that is read says that its partition is finished.
    expect(await (await monitorAt(fake)).waiting(1e6)).toBe((1000 - 4) * DEPTH);
  });

  const batch = (count, records) => {
    const rest = bytes(
      i32(0),
      2,
      i32(0),
      i16(1),
      i32(DEPTH - 1),
      i64(0),
      i64(0),
      i64(-1),
      i16(-1),
      i32(-1),
      i32(count),
      records,
    );
    return bytes(i64(0), i32(rest.length), rest);
  };
  test.each([
    ['is counted by its header, and never unpacked', batch(3, 'not gzip'), 3],
    ['with a negative count is taken as a record for each offset', batch(-9, ''), DEPTH],
    ['of 16 MiB is taken as a record for each offset', batch(3, Buffer.alloc(16 * MIB)), DEPTH],
  ])('a compressed batch %s', async (_, batches, depth) => {
    const fake = await fakeKafka();
    fake.fault = at('fetch', ({ reply, answer }) => reply(answer(batches)));
    const monitor = await monitorAt(fake);
    expect([await readingOf(monitor), await monitor.deadLetters()]).toEqual([depth, 0]);
  });

  test('a topic that was not asked for is passed over', async () => {
    const fake = await fakeKafka();
    fake.source.kafka.topics = ['other'];
    expect(await readingOf(await monitorAt(fake))).toBe(0);
  });
});
