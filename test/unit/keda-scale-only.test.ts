import { describe, expect, test } from 'vitest';
import { secretFor } from '../../src/brokers/index.ts';
import { ignoredKeysWarning } from '../../src/brokers/ignored-keys.ts';
import { gather } from '../../src/tools/keda/gather.ts';
import { windowOf } from '../../src/tools/keda/scale-only/cron.ts';
import { handOverSteps } from '../../src/tools/keda/scale-only/hand-over.ts';
import { planHandOvers } from '../../src/tools/keda/scale-only/plan.ts';
import { fromSecret, kedaApp } from '../support/keda.ts';
import { scratch } from '../support/scratch.ts';

const RABBIT = ['rabbitmq', { queueName: 'mail', host: 'amqp://rabbit', value: '7' }];
const KAFKA = { bootstrapServers: 'a:9092', consumerGroup: 'mail', topic: 'sent' };
const list = (listName, more = {}) => ['redis', { address: 'redis:6379', listName, ...more }];
const secret = (name, stringData) => ({ kind: 'Secret', metadata: { name }, stringData });
const configMap = (name, data) => ({ kind: 'ConfigMap', metadata: { name }, data });
const variable = (name, key) => ({ name, valueFrom: { secretKeyRef: { name: 'app', key } } });

async function plansOf(objects, options = {}) {
  const folder = scratch({ 'app.yaml': JSON.stringify(objects) });
  return planHandOvers(await gather([folder], [], { scaleOnly: true }), options);
}

/** `keys` has each value, or its Secret as NAME/KEY. */
async function imported(triggers, { container = {}, others = [], partial, edit, ...options }: any = {}) {
  const objects: any[] = kedaApp(triggers, options);
  Object.assign(objects[0].spec.template.spec.containers[0], container);
  edit?.(objects);
  const [plan] = await plansOf([...objects, ...others], { partial });
  const spec = (plan.handOver?.group as any)?.spec;
  const keys = Object.fromEntries(
    (spec?.connection ?? []).map(({ key, value, secretKeyRef: ref }) => [
      key,
      value ?? `${ref.name}/${ref.key}`,
    ]),
  );
  if (spec) expect(ignoredKeysWarning(spec, secretFor(spec.source, keys))).toBeUndefined();
  const steps = plan.handOver ? handOverSteps([plan.handOver], 'kubectl').join('\n') : '';
  const notes = [...plan.obstacles, ...plan.losses, ...plan.toCheck, ...plan.leftBehind].join('\n');
  return { ...plan, spec, keys, steps, notes, source: Object.values<any>(spec?.source ?? {})[0] };
}

test("a group has KEDA's Secret, target and defaults, and needs no manifest of the workload", async () => {
  const { handOver, steps } = await imported([['rabbitmq', { queueName: 'mail', value: '7.5' }]], {
    authentication: fromSecret('host'),
    spec: { scaleTargetRef: { kind: 'StatefulSet', name: 'sender' } },
  });
  expect(handOver?.group).toEqual({
    apiVersion: expect.any(String),
    kind: 'ConsumerGroup',
    metadata: { name: 'sender', namespace: 'shop' },
    spec: {
      scaleTargetRef: { kind: 'StatefulSet', name: 'sender' },
      source: { rabbitmq: { queue: 'mail' } },
      connection: [{ key: 'url', secretKeyRef: { name: 'login', key: 'host' } }],
      scaling: { maxReplicas: 100, idleTimeout: '300s', messagesPerReplica: 8 },
    },
  });
  expect(steps).toContain('label statefulset/sender drover.dev/scaled-by=sender');
  expect(steps).not.toContain('create secret');
});

describe('one source', () => {
  const stream = (name) => [
    'redis-streams',
    { address: 'r:1', stream: name, consumerGroup: 'g', lagCount: '3' },
  ];
  const sqs = (name) => ['aws-sqs-queue', { queueURL: name, awsRegion: 'eu-west-1', queueLength: '4' }];
  const nats = { natsServerMonitoringEndpoint: 'nats:8222', stream: 'S', consumer: 'c', lagThreshold: '3' };
  const count = "SELECT count(*) FROM jobs WHERE state = 'new'";
  test.each<any>([
    [[RABBIT, RABBIT], { queue: 'mail' }, 7],
    [[['rabbitmq', { host: 'amqp://rabbit', queueName: 'sms' }], RABBIT], { queues: ['sms', 'mail'] }, 7],
    [
      [['rabbitmq', { host: 'http://r:15672', queueName: '^(a|b\\.c)$', useRegex: 'true' }]],
      { queues: ['a', 'b.c'] },
    ],
    [
      [
        ['kafka', { ...KAFKA, lagThreshold: '5' }],
        ['apache-kafka', { ...KAFKA, topic: 'b,sent' }],
      ],
      { topics: ['sent', 'b'], group: 'mail', startFrom: 'latest' },
    ],
    [[stream('a'), stream('b')], { queues: ['a', 'b'], group: 'g' }],
    [[['nats-jetstream', nats]], { stream: 'S', consumer: 'c' }],
    [[sqs('a'), sqs('b')], { queues: ['a', 'b'], region: 'eu-west-1' }, 4],
    [
      [['postgresql', { query: count, targetQueryValue: '2' }]],
      { table: 'jobs', filter: { state: 'new' } },
      2,
    ],
    [[list('a', { listLength: '9' }), list('b', { databaseIndex: '0' })], { queues: ['a', 'b'] }, 9],
    [[list('bull:mail:wait'), list('bull:mail:active')], { list: 'bull:mail:wait', library: 'bullmq' }],
    [[list('celery'), list('celery\x06\x163')], { list: 'celery', library: 'celery' }],
    [[list('rq:queue:low')], { list: 'rq:queue:low', library: 'rq' }],
    [[list('queue:jobs')], { list: 'queue:jobs' }],
  ])('%j', async (triggers, fields, messagesPerReplica) => {
    const { source, spec } = await imported(triggers);
    expect({ ...source, secretName: undefined }).toEqual(fields);
    expect(spec.scaling.messagesPerReplica).toBe(messagesPerReplica);
  });

  test.each([
    ['queue:jobs', 'bundle exec sidekiq', 'sidekiq'],
    ['jobs', 'celery -A shop worker', 'celery'],
  ])("the container's command shows whose list %s is", async (key, line, library) => {
    const { source } = await imported([list(key)], { container: { command: ['sh', '-c'], args: [line] } });
    expect(source.library).toBe(library);
  });
});

describe('what stays with KEDA', () => {
  const cron = (end) => [
    'cron',
    { start: '0 9 * * 1-5', end, timezone: 'Europe/Berlin', desiredReplicas: '3' },
  ];
  test.each<any>([
    [/Trigger 2 \(cpu\)/, [RABBIT, ['cpu', {}]]],
    [/another broker/, [RABBIT, list('mail')]],
    [/another broker/, [list('a'), list('a', { address: 'other:6379' })]],
    [/another broker/, [RABBIT, ['rabbitmq', { queueName: 'mail', host: 'http://rabbit:15672/other' }]]],
    [
      /more than the queue/,
      [
        ['kafka', KAFKA],
        ['kafka', { ...KAFKA, consumerGroup: 'other' }],
      ],
    ],
    [/Trigger 11 .* at most 10/, Array.from({ length: 11 }, (_, index) => list(`q${index}`))],
    [/not always the same/, [RABBIT, cron('0 17 * * *')]],
    [/formula/, [RABBIT], { spec: { advanced: { scalingModifiers: { formula: 'a + b' } } } }],
    [/Its pause/, [RABBIT], { annotations: { 'autoscaling.keda.sh/paused': 'true' } }],
    [/paused-scale-in/, [RABBIT], { annotations: { 'autoscaling.keda.sh/paused-scale-in': 'true' } }],
  ])('unless its loss is accepted: %s', async (loss, triggers, options = {}) => {
    const notes = expect.stringMatching(loss);
    expect(await imported(triggers, options)).toMatchObject({ handOver: undefined, notes });
    expect(await imported(triggers, { ...options, partial: true })).toMatchObject({
      handOver: { name: 'mailer' },
      notes,
    });
  });

  test.each<any>([
    [/only cron triggers/, [cron('0 17 * * 1-5')]],
    [/is a pattern/, [['rabbitmq', { host: 'http://r', queueName: '^mail.*$', useRegex: 'true' }]]],
    [/not a URL/, [['rabbitmq', { host: 'RABBIT_URL', queueName: 'mail' }]]],
    [/does not say in full/, [['kafka', { ...KAFKA, topic: '', topicFromEnv: 'TOPIC' }]]],
    [/query does more/, [['mysql', { query: 'SELECT count(*) FROM jobs WHERE due < now()' }]]],
    [/query does more/, [['mysql', { query: 'SELECT ceil(count(*) / 5) FROM jobs' }]]],
    [/not be valid: spec.source.sqs.region/, [['aws-sqs-queue', { queueURL: 'a', awsRegion: 'REGION' }]]],
    [/is a Rollout/, [RABBIT], { spec: { scaleTargetRef: { name: 'a', kind: 'Rollout' } } }],
  ])('in any case: %s', async (cause, triggers, options = {}) => {
    expect(await imported(triggers, { ...options, partial: true })).toMatchObject({
      handOver: undefined,
      notes: expect.stringMatching(cause),
    });
  });

  test('two ScaledObjects for one workload', async () => {
    const plans = await plansOf([...kedaApp([RABBIT]), ...kedaApp([list('a')])]);
    expect(plans.map(({ handOver }) => handOver)).toEqual([undefined, undefined]);
  });

  test("but not a cron trigger beside a queue's", async () => {
    const { spec } = await imported([cron('30 17 * * 1-5'), RABBIT], { spec: { maxReplicaCount: 2 } });
    expect(spec.scaling.schedule).toEqual([
      { start: '0 9 * * 1-5', duration: '8h30m', timeZone: 'Europe/Berlin', minReplicas: 2 },
    ]);
  });
});

test.each<any>([
  ['0 22 * * *', '0 6 * * *', { duration: '8h' }],
  ['0 22 * * MON-FRI', '0 6 * * 2-6', { duration: '8h' }],
  ['0 8 * * 1', '0 18 * * 5', { duration: '106h' }],
  ['45 * * * *', '15 * * * *', { duration: '30m' }],
  ['0 0 1 * *', '0 0 3 * *', { duration: '48h' }],
  ['0 22 * * 1-5', '0 6 * * 1-5', /not always the same/],
  ['0 0 28 * *', '0 0 2 * *', /not always the same/],
  ['0 * * * *', '30 * * 1-11 *', /not always the same/],
  ['0 9 * * *', '0 9 * * *', /not always the same/],
  ['0 9 * * *', '0 25 * * *', /its end must be a cron expression/],
  ['0 9 * * *', '0 10 * * *', /its timezone must be/, { timezone: 'Mars' }],
  ['0 9 * * *', '0 10 * * *', /desiredReplicas/, { desiredReplicas: 'many' }],
])('the window from %s to %s', (start, end, expected, more = {}) => {
  const window = windowOf({ start, end, timezone: 'America/New_York', desiredReplicas: '2', ...more }, 10);
  expect(window).toEqual(
    expected instanceof RegExp ? expect.stringMatching(expected) : expect.objectContaining(expected),
  );
});

describe('the connection', () => {
  const fromVariable = [['rabbitmq', { queueName: 'mail', hostFromEnv: 'MQ_URL' }]];
  const inBulk = (...envFrom) => ({ container: { envFrom } });
  const [app, settings] = [{ secretRef: { name: 'app' } }, { configMapRef: { name: 'settings' } }];
  test.each<any>([
    [{ env: [{ name: 'MQ_URL', value: 'amqp://guest:guest@a' }] }, 'amqp://a'],
    [{ env: [variable('MQ_URL', 'mq')] }, 'app/mq'],
    [
      {
        env: [{ name: 'MQ_URL', valueFrom: { configMapKeyRef: { name: 'settings', key: 'mq' } } }],
        others: [configMap('settings', { mq: 'amqp://a' })],
      },
      'amqp://a',
    ],
    [inBulk({ ...app, prefix: 'MQ_' }), 'app/URL'],
    [{ ...inBulk(app, settings), others: [configMap('settings', { OTHER: 'a' })] }, 'app/MQ_URL'],
    [{ ...inBulk(app, settings), others: [configMap('settings', { MQ_URL: 'amqp://a' })] }, 'amqp://a'],
    [inBulk(app, settings), undefined],
    [{ authentication: { env: [{ parameter: 'host', name: 'B' }] }, env: [variable('B', 'b')] }, 'app/b'],
    [
      {
        authentication: { configMapTargetRef: [{ parameter: 'host', name: 'settings', key: 'a' }] },
        others: [configMap('settings', { a: 'amqp://a' })],
      },
      'amqp://a',
    ],
  ])('follows a reference (%#)', async (options, url) => {
    expect((await imported(fromVariable, options)).keys.url).toBe(url);
  });

  test('says that it lacks the workload, where a variable would tell', async () => {
    const { notes } = await imported(fromVariable, { edit: (objects) => objects.shift() });
    expect(notes).toContain('Deployment "mailer" could not be read');
  });

  const overHttp = (host) => ['rabbitmq', { queueName: 'mail', protocol: 'http', host }];
  test.each<any>([
    [
      'a second trigger',
      [overHttp('http://rabbit:15672'), RABBIT],
      {},
      { url: 'amqp://rabbit', managementUrl: 'http://rabbit:15672' },
    ],
    [
      "a variable's name",
      [overHttp('')],
      { authentication: fromSecret('host'), env: [variable('AMQP_URL', 'mq')] },
      { url: 'app/mq', managementUrl: 'login/host' },
    ],
    [
      "a variable's value",
      [['rabbitmq', { queueName: 'mail' }]],
      {
        authentication: fromSecret('host'),
        env: [variable('A', 'a'), variable('B', 'b')],
        others: [
          secret('login', { host: 'https://u:hunter2@api/mq/a%2Fb' }),
          secret('app', { a: 'x', b: 'amqps://u:hunter2@mq' }),
        ],
      },
      { url: 'app/b', vhost: 'a/b', managementUrl: 'https://api/mq' },
    ],
    [
      'the usual port',
      [overHttp('http://guest:guest@mq:15672/')],
      {},
      { url: 'amqp://mq:5672', managementUrl: 'http://mq:15672' },
    ],
    [
      'the user, of two',
      [overHttp('http://mq')],
      { env: [variable('AMQP_URL', 'a'), variable('BROKER_URL', 'b')] },
      { managementUrl: 'http://mq' },
    ],
  ])("beside RabbitMQ's management API, takes the url from %s", async (_, triggers, options, expected) => {
    const { keys, spec } = await imported(triggers, options);
    expect([keys, spec.scaling.messagesPerReplica]).toEqual([expected, undefined]);
  });

  test("reads Kafka's kind of login from the Secret that has it", async () => {
    const { keys } = await imported([['kafka', KAFKA]], {
      authentication: fromSecret('sasl', 'tls', 'username', 'password'),
      others: [secret('login', { sasl: 'scram_sha512\n', tls: 'enable', username: 'u', password: 'p' })],
    });
    expect(keys).toEqual({
      url: 'a:9092',
      saslMechanism: 'SCRAM-SHA-512',
      tlsVerify: 'full',
      username: 'login/username',
      password: 'login/password',
    });
  });

  const url = 'amqp://u:hunter2@mq';
  const withUrl = [['rabbitmq', { queueName: 'mail', host: url }]];
  const isClusterWide = (objects) => {
    objects[1].kind = objects[2].spec.triggers[0].authenticationRef.kind = 'ClusterTriggerAuthentication';
  };
  test.each<any>([
    [withUrl, {}, "get scaledobject/mailer -o jsonpath='{.spec.triggers[0].metadata.host}'"],
    [
      withUrl,
      { env: [variable('A', 'a')], others: [secret('app', { a: url })] },
      '"secretKeyRef":{"name":"app","key":"a"}',
    ],
    [fromVariable, { env: [{ name: 'MQ_URL', value: url }] }, 'env[?(@.name=="MQ_URL")].value'],
    [
      fromVariable,
      { ...inBulk(settings), others: [configMap('settings', { MQ_URL: url })] },
      'get configmap/settings',
    ],
    [[list('a', { password: 'hunter2' })], {}, 'metadata.password'],
    [[list('a', { address: 'r:1,password=hunter2' })], {}, 'metadata.address'],
    [[overHttp('http://u:12/hunter2@mq:15672/a')], {}, 'BROKER_URL:?'],
    [
      [['postgresql', { query: 'SELECT count(*) FROM a', connection: 'postgres://db/a?password=hunter2' }]],
      {},
      'metadata.connection',
    ],
    [
      [['aws-sqs-queue', { queueURL: 'a', awsRegion: 'eu-west-1', awsSessionToken: 'hunter2' }]],
      {},
      'metadata.awsSessionToken',
    ],
    [
      [list('a')],
      { authentication: fromSecret('password'), edit: isClusterWide },
      '-n "${KEDA_NAMESPACE:-keda}" get secret/login',
    ],
    [
      [list('a')],
      {
        authentication: {
          hashiCorpVault: { credential: { token: 'hunter2' }, secrets: [{ parameter: 'password' }] },
        },
      },
      'BROKER_PASSWORD:?set it to what KEDA reads from hashiCorpVault',
    ],
  ])('copies no password, and says where it is (%#)', async (triggers, options, place) => {
    const { spec, steps, notes } = await imported(triggers, options);
    const all = JSON.stringify(spec) + steps + notes;
    expect(all).not.toContain('hunter2');
    expect(all).toContain(place);
  });
});

describe('the commands', () => {
  test('move a fixed size to the group, and back', async () => {
    const { spec, steps } = await imported([RABBIT], {
      annotations: { 'autoscaling.keda.sh/paused-replicas': '2' },
    });
    expect(spec.replicas).toBe(2);
    expect(steps).toMatch(
      /=TargetConflict[^]*paused=true \S+paused-replicas- [^]*paused- \S+paused-replicas=2/,
    );
  });

  test('wait for no conflict with a KEDA that is paused, and leave it so', async () => {
    const { steps } = await imported([RABBIT], {
      annotations: { 'autoscaling.keda.sh/paused': 'true' },
      partial: true,
    });
    expect(steps).not.toMatch(/TargetConflict|paused- /);
  });

  test("start KEDA's cooldown again before it resumes", async () => {
    const { steps } = await imported([RABBIT]);
    expect(steps).toMatch(
      /patch scaledobject\/mailer --subresource=status .*lastActiveTime.* &&\n.*paused- /,
    );
  });

  test('keep KEDA from restoring the first size as its ScaledObject goes', async () => {
    const { steps } = await imported([RABBIT], {
      spec: { advanced: { restoreToOriginalReplicaCount: true } },
    });
    expect(steps).toMatch(/"restoreToOriginalReplicaCount":false.* &&\n.* delete scaledobject\/mailer/);
  });
});
