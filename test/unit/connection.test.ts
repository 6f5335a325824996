import { globSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { resolveConnection } from '../../src/brokers/connection-keys.ts';
import { ignoredKeysWarning } from '../../src/brokers/ignored-keys.ts';
import { readServer } from '../../src/brokers/rabbitmq/server.ts';
import { secretKeysOf } from '../../src/brokers/index.ts';
import { secretVolumeOf } from '../../src/kube/manifests/secret-volume.ts';
import { readAccess } from '../../src/operator/secrets.ts';

const from = (key, name, itsKey) => ({ key, secretKeyRef: { name, key: itsKey } });
const sourceOf = (type): any => ({ [type]: { secretName: 'broker' } });
const warningOf = (type, data, connection?) =>
  ignoredKeysWarning({ source: sourceOf(type), connection }, { name: 'broker', data })?.message;

test('an entry gives its value, or says which Secret or key is missing', () => {
  const secrets = { ca: { 'ca.pem': 'PEM' } };
  const connection = [
    { key: 'url', value: 'kafka:9093' },
    from('ca.crt', 'ca', 'ca.pem'),
    from('password', 'ca', 'constructor'),
    from('username', 'gone', 'user'),
  ];
  expect(resolveConnection(connection, (name) => secrets[name])).toEqual({
    keys: { url: 'kafka:9093', 'ca.crt': 'PEM' },
    missing: [
      { index: 2, name: 'ca', key: 'constructor', found: ['ca.pem'] },
      { index: 3, name: 'gone', key: 'user', found: undefined },
    ],
  });
});

test('a group without connection keeps the released volume and hash, so an upgrade replaces no pod', async () => {
  const spec: any = { source: sourceOf('kafka') };
  expect(secretVolumeOf(spec)).toEqual({ source: { secret: { secretName: 'broker' } }, annotations: {} });
  const stored = { metadata: { uid: 'u' }, data: { url: btoa('kafka:9092') } };
  const cluster: any = { userSecrets: { get: async () => stored }, awsRoleQueues: [] };
  const { hash } = await readAccess(cluster, 'shop', spec, 0);
  expect(hash).toBe('da004deddf603d71');
});

test.each([
  ['rabbitmq', { URL: 'amqp://a' }, 'URL', 'url'],
  ['rabbitmq', { host: 'a', 'rabbitmq-password': 'b' }, 'rabbitmq-password', 'password'],
  ['rabbitmq', { url: 'amqp://a', pasword: 'b' }, 'pasword', 'password'],
  ['rabbitmq', { host: 'a', virtual_host: 'b' }, 'virtual_host', 'vhost'],
  ['kafka', { 'bootstrap.servers': 'a:9092' }, 'bootstrap.servers', 'url'],
  ['kafka', { url: 'a:9093', 'user.crt': 'b' }, 'user.crt', 'tls.crt'],
  ['kafka', { url: 'a:9093', 'user.key': 'b' }, 'user.key', 'tls.key'],
  ['kafka', { url: 'a:9093', 'sasl.mechanism': 'b' }, 'sasl.mechanism', 'saslMechanism'],
  ['kafka', { url: 'a:9093', 'sasl.username': 'b' }, 'sasl.username', 'username'],
  [
    'kafka',
    { url: 'a', saslMechanism: 'AWS_MSK_IAM', AWS_ACCESS_KEY_ID: 'b' },
    'AWS_ACCESS_KEY_ID',
    'accessKeyId',
  ],
  ['kafka', { url: 'a', oauthTokenUrl: 'b', scopes: 'c' }, 'scopes', 'oauthScope'],
  ['nats', { url: 'tls://a', 'ca.pem': 'b' }, 'ca.pem', 'ca.crt'],
  ['nats', { url: 'nats://a', 'nats.creds': 'b' }, 'nats.creds', 'creds'],
  ['mysql', { host: 'a', MYSQL_DATABASE: 'b' }, 'MYSQL_DATABASE', 'database'],
])("on %s, a Secret's key that would fill a gap is named: %j", (type, data, key, meant) => {
  expect(warningOf(type, data)).toBe(
    `The key "${key}" in Secret "broker" is ignored. If it stands for ${meant}, rename it, or pass it on in spec.connection.`,
  );
});

test.each([
  [{ accessKeyId: 'b', secretAccessKey: 'c' }, /"accessKeyId" .* set saslMechanism to AWS_MSK_IAM/],
  [
    { oauthTokenUrl: 'b', username: 'c', password: 'd' },
    /"oauthTokenUrl" .* set saslMechanism to OAUTHBEARER/,
  ],
])('the keys of a login that is not chosen are named: %j', (data, advice) => {
  expect(warningOf('kafka', { url: 'a', ...data })).toMatch(advice);
});

test("an empty password leaves the url's in force", () => {
  const secret = { name: 'broker', data: { url: 'amqp://user:own@a', password: '' } };
  expect(readServer({ secret }).password).toBe('own');
});

test.each(['a:9092', 'kafka://a', 'nats://a', 'amqp://a', 'mysql://a/b'])(
  'a switch for TLS beside %s is named',
  (url) => {
    expect(warningOf('kafka', { url, tls: 'enable' })).toMatch(/"tls" .* set the key tlsVerify to full/);
  },
);

test.each([
  ['rabbitmq', { url: 'amqp://a:b@c/d', DATABASE_URL: 'e', RABBITMQ_PASSWORD: 'b', virtualHost: 'd' }],
  ['rabbitmq', { host: 'a', connection_string: 'b', 'mqtt-port': '1883', provider: 'c', type: 'd' }],
  ['rabbitmq', { url: 'amqps://a', tls: 'true' }],
  ['kafka', { url: 'SASL_SSL://a', 'security.protocol': 'SASL_SSL' }],
  ['kafka', { url: 'a', tls: 'disable', user: '' }],
  ['kafka', { url: 'a', AWS_ACCESS_KEY_ID: 'b', AWS_REGION: 'c', scope: 'd' }],
  ['nats', { url: 'tls://a', ssl: 'true', SMTP_PASSWORD: 'b', API_KEY: 'c' }],
  ['mysql', { url: 'mysql://a/b?ssl-mode=REQUIRED', ssl: 'true', db: 'b' }],
])("on %s, other programs' keys get no word: %j", (type, data) => {
  expect(warningOf(type, data)).toBeUndefined();
});

test.each([
  ['kafka', 'cacert', /Did you mean ca\.crt\?$/],
  ['kafka', 'vhost', /Did you mean host\?$/],
  ['nats', 'colour', /This source reads url, .*creds/],
  ['rabbitmq', 'port', /There is a url, which wins/],
  ['sqlite', 'url', /This source has no Secret/],
])('on %s, the entry %s is named, and its value is not', (type, key, advice) => {
  const warning = warningOf(type, { url: 'a', [key]: 'sesame' }, [{ key, value: 'sesame' }]);
  expect(warning).toMatch(`The key "${key}" in spec.connection is ignored.`);
  expect(warning).toMatch(advice);
  expect(warning).not.toContain('sesame');
});

test.each([
  ['rabbitmq', 'rabbitmq'],
  ['kafka', 'kafka'],
  ['nats', 'nats'],
  ['mysql', 'sql/mysql'],
  ['postgres', 'sql/postgres'],
])('the table of sources has every key that %s reads', (type, folder) => {
  const read = globSync(`src/brokers/${folder}/**/*.ts`).flatMap((path) =>
    [...readFileSync(path, 'utf8').matchAll(/\(secret, '([\w.]+)'/g)].map(([, key]) => key),
  );
  expect(read.length).toBeGreaterThan(0);
  expect(secretKeysOf(sourceOf(type), true)).toEqual(expect.arrayContaining(read));
});
