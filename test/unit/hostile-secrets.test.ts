// Nothing in a Secret, or from the server that it names, reaches the operator's files or another group's login.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openBroker } from '../../src/brokers/index.ts';
import { readClusterConfig as readKafka } from '../../src/brokers/kafka/wire/config.ts';
import { range } from '../support/basics.ts';
import { brokerOf, monitorOf, monitorOn, readingOf } from '../support/broker.ts';
import { scratch } from '../support/scratch.ts';
import { DEPTH, fakeKafka, fakeMysql, fakeNats, fakeRabbit, mysql } from '../support/fake-servers.ts';

const FAKES = Object.entries({ RabbitMQ: fakeRabbit, NATS: fakeNats, Kafka: fakeKafka, MySQL: fakeMysql });

test.each(FAKES)(
  "%s: a client library's options, in the url or as keys, name no file or socket",
  async (_, start) => {
    const [fake, path] = [await start(), join(scratch(), 'socket')];
    let visits = 0;
    const local = createServer((socket) => void (visits++, socket.destroy())).listen(path);
    onTestFinished(() => void local.close());
    await once(local, 'listening');
    const names = ['path', 'socketPath', 'socket', 'caFile', 'certFile', 'keyFile', 'cacertfile', 'pfx'];
    const options = Object.fromEntries(names.map((name) => [name, path]));
    const monitor = await monitorOf(fake.source, {
      ...options,
      url: `${fake.secret.url}?${new URLSearchParams(options)}`,
    });
    expect([await readingOf(monitor), visits]).toEqual([DEPTH, 0]);

    for (const data of [
      { host: path },
      { host: '127.0.0.1', port: path },
      { ...fake.secret, 'ca.crt': path },
      { ...fake.secret, 'tls.crt': path, 'tls.key': path },
    ])
      await expect(brokerOf(fake.source, { database: 'app', ...data })).rejects.toMatchObject({
        reason: 'SecretInvalid',
      });
  },
);

test.each([
  ['a path', '/etc/nats/user.creds'],
  ['a long row of dashes', '-'.repeat(100_000)],
])('NATS: creds that are %s are refused', async (_, creds) => {
  const { source, secret } = await fakeNats();
  await expect(brokerOf(source, { ...secret, creds })).rejects.toMatchObject({ reason: 'SecretInvalid' });
});

test('of a long list of servers, 64 are used', () => {
  const url = range(10_000)
    .map((index) => `broker-${index}`)
    .join();
  expect(readKafka({ secret: { name: 'broker', data: { url } } }).bootstrap).toHaveLength(64);
});

/** Answers `step` with `request`, and gives all that the monitor sent from then on, once it has hung up. */
async function sentAfter(step, request) {
  const fake = await fakeMysql();
  const sent = Promise.withResolvers<string>();
  fake.fault = (now, { socket, reply }) => {
    if (now !== step) return false;
    let all = '';
    socket.on('data', (chunk) => (all += chunk)).on('close', () => sent.resolve(all));
    return (reply(request), true);
  };
  expect(await readingOf(await monitorOf(fake.source, fake.secret))).toMatch(/MySQL at/);
  return sent.promise;
}

test.each(['setup', 'depth'])(
  'MySQL: a request for a local file, in answer to the %s, gets nothing',
  async (step) => {
    const path = join(scratch(), 'token');
    writeFileSync(path, 'private');
    expect(await sentAfter(step, mysql.bytes(0xfb, path))).toBe('');
  },
);

test.each(['mysql_clear_password', 'constructor', '../plugin'])(
  'MySQL: the login plugin %s gets nothing',
  async (name) => {
    expect(await sentAfter('login', mysql.bytes(0xfe, name, 0, 'salt'))).toBe('');
  },
);

test("MySQL: no function is compiled from a column's name", async () => {
  const fake = await fakeMysql();
  const compiled: string[] = [];
  const note = (args) => compiled.push(args.join());
  vi.stubGlobal(
    'Function',
    new Proxy(Function, {
      apply: (target, _, args) => (note(args), target(...args)),
      construct: (target, args) => (note(args), target(...args)),
    }),
  );
  onTestFinished(() => void vi.unstubAllGlobals());
  fake.fault = (step, { reply }) =>
    step === 'depth' && (reply(...mysql.table(['total', 'odd"name'], [['3', '']])), true);
  expect(await readingOf(await monitorOf(fake.source, fake.secret))).toBe(3);
  expect(compiled.join()).not.toContain('odd');
});

test.each([
  ['RabbitMQ', fakeRabbit, [{ username: 'b' }, { password: 'b' }, { vhost: 'b' }]],
  ['NATS', fakeNats, [{ username: 'b' }, { password: 'b' }, { token: 'b' }]],
])(
  '%s: groups share a connection only with the same login, and a short name in one namespace',
  async (_, start, others) => {
    const fake = await start();
    const lookup = (_host, { all }, callback) =>
      all ? callback(null, [{ address: '127.0.0.1', family: 4 }]) : callback(null, '127.0.0.1', 4);
    async function connectionsAfter(more, scope = 'one') {
      const data = { host: 'broker', port: String(fake.port), username: 'a', password: 'a', ...more };
      const broker = await openBroker(fake.source, {
        secret: { name: 'broker', data },
        resolver: { scope, lookup },
      });
      await monitorOn(broker).waiting(1);
      return fake.accepted;
    }
    const counts = [
      await connectionsAfter({}),
      await connectionsAfter({}),
      await connectionsAfter({}, 'two'),
    ];
    for (const more of others) counts.push(await connectionsAfter(more));
    expect(counts).toEqual([1, 1, 2, 3, 4, 5]);
  },
);
