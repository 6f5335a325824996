// These harm the broker, so they have one of their own.
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { freePort } from '../support/ports.ts';
import { makeCertificates } from '../support/certificates.ts';
import { RabbitServer } from '../support/rabbit-server.ts';
import { QUORUM } from '../support/rabbit.ts';
import { doneBy, handler, startWorker, takeDeadLetters } from '../support/worker.ts';

const { folder: certificates, pem, secret } = makeCertificates();
let server: RabbitServer;
let tlsPort;

beforeAll(async () => {
  tlsPort = await freePort();
  server = await RabbitServer.start({
    config: `
      listeners.ssl.1 = 127.0.0.1:${tlsPort}
      ssl_options.cacertfile = ${certificates}/ca.crt
      ssl_options.certfile = ${certificates}/server.crt
      ssl_options.keyfile = ${certificates}/server.key
      ssl_options.verify = verify_peer
      ssl_options.fail_if_no_peer_cert = true
      ssl_cert_login_from = common_name
      auth_mechanisms.1 = PLAIN
      auth_mechanisms.2 = EXTERNAL`,
  });
});

afterAll(() => server.remove());

const start = (settings) => startWorker({ code: handler(), secret: { url: server.client.url }, ...settings });

describe('TLS', () => {
  const secretWith = (changes) => ({
    url: `amqps://guest:guest@localhost:${tlsPort}`,
    ...secret,
    ...changes,
  });

  test('works with a private CA and a client certificate, which can be the login too', async () => {
    await server.client.addUser('client', 'unused');
    for (const changes of [{}, { url: `amqps://localhost:${tlsPort}`, saslMechanism: 'external' }]) {
      const queue = await server.client.createQueue();
      await server.client.publish(queue, ['a']);
      const worker = start({ queue, secret: secretWith(changes) });
      await expect.poll(() => worker.count('done')).toBe(1);
    }
  });

  test.each([
    ['another CA', () => ({ 'ca.crt': pem('other-ca.crt') })],
    ['another host name', () => ({ url: `amqps://guest:guest@127.0.0.1:${tlsPort}` })],
    ['no client certificate', () => ({ 'tls.crt': '', 'tls.key': '' })],
  ])('names the fault with %s', async (_, changes) => {
    const worker = start({ queue: await server.client.createQueue(), secret: secretWith(changes()) });
    await expect.poll(worker.reason).toBe('TlsFailed');
  });
});

test.each(['memory', 'disk'])(
  'names a %s alarm, goes on with what needs no publishing, and loses nothing',
  async (resource) => {
    const { client } = server;
    const queue = await client.createQueue();
    await client.publish(queue, ['bad', ...range(20)]);
    const alarm = `{resource_limit, ${resource}, node()}`;
    await server.evaluate(`rabbit_alarm:set_alarm({${alarm}, []}).`);
    const clear = () => server.evaluate(`rabbit_alarm:clear_alarm(${alarm}).`);
    onTestFinished(clear);

    const worker = start({
      queue,
      code: handler("if (text === 'bad' && message.attempt === 1) throw new Error('Once')"),
      concurrency: 1,
    });
    await expect.poll(worker.report).toMatchObject({
      problem: { reason: 'BrokerAlarm', message: expect.stringContaining(`${resource} alarm`) },
    });
    await until(() => doneBy(worker).size === 20);
    await clear();
    await until(() => doneBy(worker).has('bad'));
    expect([worker.count('done'), await worker.reason()]).toEqual([21, undefined]);
  },
);

describe('ack-timeout', () => {
  beforeAll(async () => {
    await server.evaluate(
      'application:set_env(rabbit, consumer_timeout, 6000), application:set_env(rabbit, channel_tick_interval, 500).',
    );
    return () => server.evaluate('application:set_env(rabbit, consumer_timeout, 1800000).');
  });

  async function startHanging(settings) {
    const queue = await server.client.createQueue({ arguments: QUORUM });
    await server.client.publish(queue, ['hang', ...range(20)]);
    return {
      queue,
      worker: start({
        queue,
        code: handler("if (text === 'hang') await gate()"),
        concurrency: 1,
        ...settings,
      }),
    };
  }

  test("when the broker's timeout comes first, the worker resubscribes and names the cause", async () => {
    const { worker } = await startHanging({});
    await until(() => doneBy(worker).size === 20);
    expect(worker.count('Subscribed')).toBeGreaterThan(1);
    expect((await worker.report()).problem).toMatchObject({
      reason: 'AckTimeout',
      message: expect.stringContaining('consumer_timeout'),
    });
  });

  test('when our timeout comes first, the message is dead-lettered', async () => {
    const { queue, worker } = await startHanging({
      timeout: '500ms',
      retry: { attempts: 2, backoff: '10ms' },
    });
    expect(await takeDeadLetters(queue, 1, server.client)).toMatchObject([
      { text: 'hang', headers: { 'drover-reason': 'attempts-exhausted' } },
    ]);
    await until(() => doneBy(worker).size === 20);
    expect(worker.count('Subscribed')).toBe(1);
  });
});

test('broker-restart: halfway through 1,000 messages, and 100 more follow', async () => {
  const queue = await server.client.createQueue();
  await server.client.publish(queue, range(1000));
  const worker = start({
    queue,
    code: handler("if (Number(text) >= 500) await gate('gate', context.signal)"),
  });
  await until(() => doneBy(worker).size === 500);
  await server.kill();
  await expect.poll(worker.reason).toBe('BrokerUnreachable');
  expect(await worker.isReady()).toBe(false);

  worker.open();
  await server.resume();
  await server.client.publish(
    queue,
    range(100).map((number) => 1000 + number),
  );
  await until(() => doneBy(worker).size === 1100);
  expect([await worker.isReady(), await worker.reason()]).toEqual([true, undefined]);
});

test('a broker that keeps crashing makes no message a suspect, though it flags them all as redelivered', async () => {
  const queue = await server.client.createQueue();
  await server.client.publish(queue, range(200));
  const worker = start({ queue, code: handler("await gate('gate', context.signal)") });
  for (const round of [1, 2, 3]) {
    await until(() => worker.count('start') === round * 10);
    if (round < 3) await server.restart();
  }
  worker.open();
  await expect.poll(() => doneBy(worker).size).toBe(200);
});
