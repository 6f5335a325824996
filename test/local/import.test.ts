import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { drover, start } from '../support/command.ts';
import { fromSecret, kedaApp, secretCommandIn } from '../support/keda.ts';
import { manifestOf } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';

async function imported(...app: Parameters<typeof kedaApp>) {
  const { code, stdout, stderr } = await drover(['import', '-'], { input: manifestOf(...kedaApp(...app)) });
  expect(code).toBe(0);
  expect(await drover(['validate', '-'], { input: stdout })).toMatchObject({ code: 0 });
  return { groups: parseAllDocuments(stdout).map((document) => document.toJS()), stdout, notes: stderr };
}

test('RabbitMQ: carries the queue, the sizes and the pod, and lists the rest', async () => {
  const { groups, notes } = await imported(
    [
      ['rabbitmq', { queueName: 'mail', mode: 'QueueLength', value: '20', activationValue: '5' }],
      ['cron', {}],
    ],
    {
      spec: { minReplicaCount: 1, cooldownPeriod: 30, pollingInterval: 5, fallback: {} },
      authentication: { ...fromSecret('host'), hashiCorpVault: {} },
    },
  );
  expect(groups).toMatchObject([
    {
      metadata: { name: 'mailer-group', namespace: 'shop' },
      spec: {
        source: { rabbitmq: { secretName: 'mailer-group-broker', queue: 'mail' } },
        handler: { http: { url: 'http://127.0.0.1:3000/' } },
        scaling: { minReplicas: 1, maxReplicas: 100, idleTimeout: '30s' },
        template: { spec: { containers: [{ name: 'handler', image: 'mailer:3' }] } },
      },
    },
  ]);
  const [leftBehind, rest] = notes.split('Change in your container:');
  for (const name of [
    'activationValue',
    'cron',
    'pollingInterval',
    'fallback',
    'hashiCorpVault',
    'target of 20',
    'terminationGrace',
  ])
    expect(leftBehind).toContain(name);
  expect(rest).toMatch(/POST on port 3000[^]*url="\$\(kubectl -n shop get secret\/login/);
});

test("Kafka: one consumer group's triggers become one group, which skips no record", async () => {
  const trigger = (topic) => [
    'kafka',
    { bootstrapServers: 'a:9092,b:9092', consumerGroup: 'mail', topic, sasl: 'scram_sha512', tls: 'enable' },
  ];
  const { groups, notes } = await imported([trigger('sent'), trigger('bounced')], {
    authentication: fromSecret('username', 'password'),
  });
  expect(groups).toMatchObject([
    { spec: { source: { kafka: { topics: ['sent', 'bounced'], group: 'mail', startFrom: 'earliest' } } } },
  ]);
  expect(notes).toMatch(/url=SSL:\/\/a:9092,b:9092[^]*saslMechanism=SCRAM-SHA-512[^]*password="\$\(/);
});

test.each([
  ['OAuth', { scopes: 'a,b' }, /saslMechanism=OAUTHBEARER[^]*oauthClientSecret="\$\([^]*oauthScope=.?a,b/],
  [
    "MSK's IAM",
    { saslTokenProvider: 'aws_msk_iam', awsRegion: 'eu-west-1' },
    /awsRoleHosts[^]*AWS_MSK_IAM[^]*region=eu-west-1/,
  ],
])('Kafka: a login by %s goes into the Secret', async (_, login, keys) => {
  const metadata = {
    bootstrapServers: 'a:9092',
    consumerGroup: 'mail',
    topic: 'sent',
    sasl: 'oauthbearer',
    ...login,
  };
  const { notes } = await imported([['kafka', metadata]], {
    authentication: fromSecret('username', 'password'),
  });
  expect(notes).toMatch(keys);
});

test('Kafka: an OAuth login that is all in a Secret is known by its endpoint', async () => {
  const { notes } = await imported(
    [['kafka', { bootstrapServers: 'a:9092', consumerGroup: 'mail', topic: 'sent' }]],
    {
      authentication: fromSecret('sasl', 'username', 'password', 'oauthTokenEndpointUri'),
    },
  );
  expect(notes).toContain('saslMechanism=OAUTHBEARER');
});

test.each([
  { password: 'hunter2' },
  { awsRegion: 'eu-west-1', awsAccessKeyID: 'hunter2', awsSecretAccessKey: 'hunter2' },
])("Kafka: a token's login is not printed: %j", async (login) => {
  const metadata = { bootstrapServers: 'a:9092', consumerGroup: 'mail', topic: 'sent', sasl: 'oauthbearer' };
  const { notes } = await imported([['kafka', { ...metadata, ...login }]]);
  expect(notes).toContain('set it to the value that KEDA was given');
  expect(notes).not.toContain('hunter2');
});

test('NATS and MySQL: a group for each, and what would do harm or is unknown is paused', async () => {
  const { groups, notes } = await imported(
    [
      [
        'nats-jetstream',
        { natsServerMonitoringEndpoint: 'nats.nats:8222', account: '$G', stream: 'MAIL', consumer: 'mailer' },
      ],
      [
        'mysql',
        { host: 'db', port: 3306, dbName: 'shop', query: "SELECT COUNT(*) FROM outbox WHERE state = 'new'" },
      ],
      ['rabbitmq', { queueName: 'mail.*', useRegex: 'true', host: 'http://rabbit:15672' }],
    ],
    { annotations: { 'autoscaling.keda.sh/paused-replicas': '2' } },
  );
  expect(groups.map(({ spec }) => [spec.source, spec.paused, spec.replicas])).toMatchObject([
    [{ nats: { stream: 'MAIL', consumer: 'mailer' } }, undefined, 2],
    [{ mysql: { table: 'outbox', filter: { state: 'new' } } }, true, 2],
    [{ rabbitmq: { queue: 'CHANGE_ME' } }, true, 2],
  ]);
  expect(notes).toContain('nats://nats.nats:4222');
});

test('no login is printed, and text stays text in the command for the Secret', async () => {
  const vhostName = `$(touch owned)'"; touch owned #`;
  const { stdout, notes } = await imported([
    ['rabbitmq', { queueName: 'mail', host: 'amqp://a:hunter2@rabbit', vhostName }],
  ]);
  expect(stdout + notes).not.toContain('hunter2');
  const cwd = scratch({ kubectl: '#!/bin/sh\nprintf "%s\\n" "$@"' });
  chmodSync(join(cwd, 'kubectl'), 0o755);
  const runWith = (env) =>
    start('/bin/sh', ['-c', secretCommandIn(notes)], { cwd, env: { PATH: cwd, ...env } }).ended;
  expect(await runWith({})).toMatchObject({
    stdout: '',
    stderr: expect.stringContaining('BROKER_URL: set it to'),
  });
  expect(await runWith({ BROKER_URL: 'amqp://b' })).toMatchObject({
    stdout: expect.stringContaining(`--from-literal=url=amqp://b\n--from-literal=vhost=${vhostName}\n`),
    stderr: '',
  });
});

test.each([
  [kedaApp([['cpu', {}]]), /The cpu trigger[^]*nothing was imported/],
  [kedaApp([]), /<stdin>:\d+: spec.triggers: must have at least 1 item/],
  [
    [
      {
        apiVersion: 'keda.k8s.io/v1alpha1',
        kind: 'ScaledObject',
        metadata: { name: 'a' },
        spec: { scaleTargetRef: { deploymentName: 'a' } },
      },
    ],
    /<stdin>:\d+: apiVersion: This ScaledObject is for KEDA 1/,
  ],
  [kedaApp([]).slice(0, 1), /no ScaledObject in the files/],
])('what cannot be imported is refused with its cause (%#)', async (objects, cause) => {
  expect(await drover(['import', '-'], { input: manifestOf(...objects) })).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(cause),
  });
});

test('two triggers on one queue make one group, with the address for AMQP', async () => {
  const { groups, notes } = await imported([
    ['rabbitmq', { queueName: 'mail', host: 'http://rabbit:15672', mode: 'MessageRate', value: '9' }],
    ['rabbitmq', { queueName: 'mail', host: 'amqp://rabbit', value: '5' }],
    ['rabbitmq', { queueName: 'mail', host: 'amqp://other', value: '5' }],
  ]);
  expect(groups).toHaveLength(2);
  expect(notes).toMatch(/url=amqp:\/\/rabbit\n[^]*url=amqp:\/\/other\n/);
});

test('--scale-only: the groups are valid, and the commands pause KEDA only after every wait', async () => {
  const name = `$(touch owned)'"; touch owned #`;
  const [, , first] = kedaApp([['rabbitmq', { queueName: 'mail', host: 'amqp://rabbit' }]]);
  const [, , lossy] = kedaApp(
    [
      ['redis', { address: 'a:1', listName: 'a' }],
      ['cpu', {}],
    ],
    { spec: { scaleTargetRef: { name: 'busy' } } },
  );
  const second = {
    ...first,
    metadata: { name },
    spec: { ...first.spec, scaleTargetRef: { name: 'sender' } },
  };
  const { code, stdout, stderr } = await drover(
    ['import', '--scale-only', '-n', 'mail', '--context', 'a b', '-'],
    { input: manifestOf(first, lossy, second) },
  );
  expect([code, stderr]).toEqual([
    0,
    expect.stringMatching(/unless you add --partial.*\n.*cpu[^]*rbac.scaleWorkloads/),
  ]);
  expect(await drover(['validate', '-'], { input: stdout })).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^2 valid groups: shop\/mailer.* mail\/sender/),
  });

  const cwd = scratch({
    kubectl: '#!/bin/sh\nprintf "%s|" "$@"; echo\ncase "$*" in *"$FAILING"*) exit 1; esac',
  });
  chmodSync(join(cwd, 'kubectl'), 0o755);
  const commands = /Hand over.*\n([^]*?)\n\n/.exec(stderr)![1];
  const paste = async (FAILING) =>
    (await start('/bin/sh', ['-c', commands], { cwd, env: { PATH: cwd, FAILING } }).ended).stdout;
  const calls = await paste('nothing');
  expect(calls.match(/label|apply|TargetConflict|annotate|condition=Ready/g)?.join(' ')).toBe(
    'label label apply TargetConflict TargetConflict annotate annotate condition=Ready condition=Ready',
  );
  expect(calls).toContain(`--context=a b|-n|mail|annotate|--overwrite|scaledobject/${name}|`);
  expect(await paste('wait consumergroup/sender')).not.toContain('annotate');
});
