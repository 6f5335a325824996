import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { uniqueName } from '../support/basics.ts';
import { freePort } from '../support/ports.ts';
import { makeCertificates } from '../support/certificates.ts';
import { KafkaServer } from '../support/kafka-client.ts';
import { createTopic, kafka, topicIn } from '../support/kafka.ts';
import { brokerOf, monitorOf, readingOf } from '../support/broker.ts';
import { watch } from '../support/scale-only-monitor.ts';
import { handler, startWorker } from '../support/worker.ts';

const { folder, pem, secret: mutual } = makeCertificates();
const ca = { 'ca.crt': pem('ca.crt') };
const PASSWORD = 'hunter2, =é';
const PROTOCOLS = {
  MUTUAL: 'SSL',
  LOGIN: 'SASL_PLAINTEXT',
  SECURE: 'SASL_SSL',
  ASTRAY: 'PLAINTEXT',
  UNNAMED: 'SSL',
};
const ports: any = {};
let server;

beforeAll(async () => {
  for (const name of [...Object.keys(PROTOCOLS), 'nowhere']) ports[name] = await freePort();
  writeFileSync(join(folder, 'keystore.pem'), pem('server.key') + pem('server.crt'));
  const listeners = (host, portOf) =>
    Object.keys(PROTOCOLS)
      .map((name) => `${name}://${name === 'UNNAMED' ? '127.0.0.1' : host}:${portOf(name)}`)
      .join();
  const scram = 'sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;';
  server = await KafkaServer.start({
    settings: async ({ host, port }, controller) => [
      `listeners=PLAINTEXT://${host}:${port},${controller},${listeners(host, (name) => ports[name])}`,
      `advertised.listeners=PLAINTEXT://${host}:${port},${listeners('localhost', (name) => ports[name === 'ASTRAY' ? 'nowhere' : name])}`,
      `listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,${Object.entries(PROTOCOLS)
        .map((pair) => pair.join(':'))
        .join()}`,
      'ssl.keystore.type=PEM',
      `ssl.keystore.location=${folder}/keystore.pem`,
      'ssl.truststore.type=PEM',
      `ssl.truststore.location=${folder}/ca.crt`,
      'listener.name.mutual.ssl.client.auth=required',
      'listener.name.login.sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256',
      `listener.name.login.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_ada="${PASSWORD.replace('é', '\\u00e9')}" user_guest="guest";`,
      `listener.name.login.scram-sha-256.${scram}`,
      'listener.name.secure.sasl.enabled.mechanisms=SCRAM-SHA-512',
      `listener.name.secure.scram-sha-512.${scram}`,
      'authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer',
      'super.users=User:ANONYMOUS;User:CN=client;User:ada;User:test',
    ],
  });
});
afterAll(() => server.remove());

const at = (listener, scheme = '') => `${scheme}localhost:${ports[listener]}`;
/** The certificate names neither this address nor the one that the broker advertises. */
const unnamed = () => ({ url: `127.0.0.1:${ports.UNNAMED}`, ...ca });
const scramLogin = (bits) => ({ username: 'test', password: 'test', saslMechanism: `scram-sha-${bits}` });

test.each([
  ['a client certificate', () => ({ url: at('MUTUAL'), ...mutual })],
  ['PLAIN', () => ({ url: at('LOGIN'), username: 'ada', password: `${PASSWORD}\n` })],
  ['SCRAM-SHA-256', () => ({ host: 'localhost', port: String(ports.LOGIN), ...scramLogin(256) })],
  ['SCRAM-SHA-512 over TLS', () => ({ url: at('SECURE', 'SASL_SSL://'), ...ca, ...scramLogin(512) })],
  ['only the CA checked', () => ({ ...unnamed(), tlsVerify: 'ca' })],
  ['another name checked', () => ({ ...unnamed(), tlsServerName: 'localhost' })],
  ['a list whose first server is down', () => ({ url: `${at('nowhere')}, ${server.client.url}\n` })],
])('reads, consumes and dead-letters with %s', async (_, secretOf) => {
  const topic = await createTopic({ client: server.client });
  await topic.publish(['a']);
  expect(await readingOf(await monitorOf(topic.settings.source, secretOf()))).toBe(1);
  const worker = startWorker({
    ...topic.settings,
    secret: secretOf(),
    code: handler('throw { permanent: true }'),
  });
  await expect.poll(topic.committed).toEqual([1]);
  expect(await topic.deadLetters()).toHaveLength(1);
  expect(worker.output()).not.toContain('hunter2');
});

const wrong = { username: 'ada', password: 'hunter2' };

test.each([
  ['a wrong password', /^LoginRefused: .*refused the login/, () => ({ url: at('LOGIN'), ...wrong })],
  [
    'a wrong SCRAM password',
    /^LoginRefused/,
    () => ({ url: at('LOGIN'), ...scramLogin(256), password: 'hunter2' }),
  ],
  ['no login', /^LoginRefused: .*wants a login/, () => ({ url: at('LOGIN') })],
  [
    'a wrong SASL mechanism',
    /^SaslMechanismRefused: .*PLAIN.*offers: SCRAM-SHA-512\.$/,
    () => ({ url: at('SECURE'), ...ca, ...wrong }),
  ],
  [
    'a login where none is taken',
    /^SaslMechanismRefused: .*no SASL login/,
    () => ({ url: server.client.url, ...wrong }),
  ],
  [
    'a user with no rights',
    /^AccessRefused: .*ACLs/,
    () => ({ url: at('LOGIN'), username: 'guest', password: 'guest' }),
  ],
  ['an unknown CA', /^TlsFailed/, () => ({ url: at('MUTUAL'), ...mutual, 'ca.crt': pem('other-ca.crt') })],
  [
    'an address that the certificate is not for',
    /^TlsFailed: .*ALTNAME/,
    () => ({ url: `127.0.0.1:${ports.MUTUAL}`, ...mutual }),
  ],
  [
    'another name that it is not for',
    /^TlsFailed: .*ALTNAME/,
    () => ({ url: at('MUTUAL'), ...mutual, tlsServerName: 'other' }),
  ],
  [
    'an unknown CA, though only that is checked',
    /^TlsFailed/,
    () => ({ ...unnamed(), 'ca.crt': pem('other-ca.crt'), tlsVerify: 'ca' }),
  ],
  ['no client certificate', /^TlsFailed/, () => ({ url: at('MUTUAL'), ...ca })],
  ['no TLS on a TLS port', /^BrokerUnreachable: .*uses TLS/, () => ({ url: at('MUTUAL') })],
  ['a broker that is down', /^BrokerUnreachable: .*ECONNREFUSED/, () => ({ url: at('nowhere') })],
  [
    'an advertised address that cannot be reached',
    /^AdvertisedAddressUnreachable: .*localhost:\d+.*advertised\.listeners/,
    () => ({ url: at('ASTRAY') }),
  ],
])('names %s, and another group is not disturbed', async (_, cause, secretOf) => {
  const [topic, neighbour] = [
    await createTopic({ client: server.client }),
    await createTopic({ client: kafka }),
  ];
  const monitor = await monitorOf(topic.settings.source, secretOf());
  const worker = startWorker({ ...topic.settings, secret: secretOf(), code: handler() });
  await expect.poll(() => readingOf(monitor)).toMatch(cause);
  const named = async () => Object.values((await worker.report()).problem ?? {}).join(': ');
  await expect.poll(named).toMatch(cause);
  expect(await readingOf(await monitorOf(neighbour.settings.source, neighbour.settings.secret))).toBe(0);
  expect((await readingOf(monitor)) + worker.output()).not.toContain('hunter2');
});

const [TOPIC, GROUP] = [2, 3];
const [READ, WRITE, CREATE, DELETE] = [3, 4, 5, 6];
const guest = () => ({ url: at('LOGIN'), username: 'guest', password: 'guest' });

function allowGuest(resourceType, resourceName, ...operations) {
  const [ALLOW, LITERAL] = [3, 3];
  const acl = operations.map((operation) => ({
    resourceType,
    resourceName,
    operation,
    resourcePatternType: LITERAL,
    principal: 'User:guest',
    host: '*',
    permissionType: ALLOW,
  }));
  return server.client.admin((admin) => admin.createAcls({ acl }));
}

async function topicThatGuestReads(fields = {}) {
  const topic = await createTopic({ client: server.client, ...fields });
  await allowGuest(TOPIC, topic.name, READ);
  await allowGuest(GROUP, topic.group, READ);
  return { ...topic, settings: { ...topic.settings, secret: guest() } };
}

test('works with the rights that the manual lists, and no more', async () => {
  const topic = await topicThatGuestReads();
  await topic.publish(['a']);
  await allowGuest(TOPIC, `${topic.name}.dead`, WRITE, CREATE);
  const monitor = await monitorOf(topic.settings.source, guest());
  await expect.poll(() => readingOf(monitor)).toBe(1);
  startWorker({ ...topic.settings, code: handler('throw { permanent: true }') });
  await expect.poll(topic.committed).toEqual([1]);
  expect([await monitor.deadLetters(), monitor.latest.problem]).toEqual([1, undefined]);
  expect(await monitor.details()).toEqual({ delayed: 0, blocked: 0 });
});

test('a scale-only group needs only the right to describe', async () => {
  const DESCRIBE = 8;
  const topic = await createTopic({ client: server.client });
  await topic.publish(['a', 'b']);
  await allowGuest(TOPIC, topic.name, DESCRIBE);
  await allowGuest(GROUP, topic.group, DESCRIBE);
  const monitor = await watch({ ...topic.settings, secret: guest() });
  await expect.poll(monitor.read).toMatchObject({ ready: 2, problem: undefined, warning: undefined });
  expect(await monitor.details()).toEqual({});
});

test('declares, sends, delays and retries dead letters with the rights that the manual lists', async () => {
  const topic = topicIn(server.client, uniqueName('topic'), { declare: {}, ordering: 'none' });
  const [dead, other] = [`${topic.name}.dead`, await server.client.createTopic()];
  await allowGuest(GROUP, topic.group, READ);
  await allowGuest(TOPIC, topic.name, READ, CREATE);
  await allowGuest(TOPIC, other, WRITE);
  await allowGuest(TOPIC, `${topic.group}.drover-delay`, READ, WRITE, CREATE);
  await allowGuest(TOPIC, dead, READ, WRITE, CREATE, DELETE);
  const monitor = await monitorOf(topic.settings.source, guest());
  await expect.poll(() => readingOf(monitor)).toBe(0);
  await topic.publish(['a']);
  const worker = startWorker({
    ...topic.settings,
    secret: guest(),
    code: handler(
      `if (message.attempt === 1) throw { retryAfter: 0.1 };
      if (runs++ === 0) throw { permanent: true };
      await context.send('${other}', 'later', { delay: 0.1 })`,
      'let runs = 0;',
    ),
  });
  await expect.poll(() => monitor.deadLetters()).toBe(1);
  const admin = await (await brokerOf(topic.settings.source, guest())).admin(undefined);
  onTestFinished(() => admin.close());
  for await (const page of admin.deadLetters()) await page.settle(page.letters, 'retry');
  await expect.poll(() => server.client.ends(other)).toEqual([1]);
  expect([await monitor.deadLetters(), (await worker.report()).problem]).toEqual([0, undefined]);
  expect((await monitor.details()).warning).toBeUndefined();
});

test('a dead letter that the user has no right to write is kept, names each right, and stops no other', async () => {
  const topic = await topicThatGuestReads();
  await topic.publish(['bad']);
  const worker = startWorker({
    ...topic.settings,
    concurrency: 1,
    code: handler("if (text === 'bad') throw { permanent: true }"),
  });
  const message = async () => (await worker.report()).problem?.message;
  await expect.poll(message).toMatch(/\.dead"\. Give the user Write on it/);
  await topic.publish(['good']);
  await expect.poll(() => worker.count('done')).toBe(1);
  await allowGuest(TOPIC, `${topic.name}.dead`, WRITE);
  await expect.poll(message).toMatch(/Give the user the Create right/);
  expect(await topic.committed()).toEqual([0]);
  await allowGuest(TOPIC, `${topic.name}.dead`, CREATE);
  await expect.poll(topic.committed).toEqual([2]);
  expect(await topic.deadLetters()).toHaveLength(1);
});

test('with no right to the delay topic, retries wait in their partition, and the right is named', async () => {
  const topic = await topicThatGuestReads({ ordering: 'none' });
  await topic.publish(['a', 'b']);
  const worker = startWorker({
    ...topic.settings,
    code: handler('if (message.attempt === 1) throw { retryAfter: 0.1 }'),
  });
  await expect.poll(topic.committed).toEqual([2]);
  expect(worker.logged('done')).toMatchObject([{ attempt: 2 }, { attempt: 2 }]);
  expect((await worker.report()).problem).toEqual({
    reason: 'AccessRefused',
    message: expect.stringMatching(/^Retries have to wait.*drover-delay"\. Give the user Read and Write/),
  });
});
