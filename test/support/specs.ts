// Specs that the API server's CEL and the operator's zod must judge alike.
const rabbitmq = { secretName: 'broker', queue: 'mail' };
const mysql = { secretName: 'db', table: 'jobs' };
const kafka = { secretName: 'broker', topics: ['mail', 'mail.v2'], group: 'mailer' };
const nats = { secretName: 'broker', stream: 'MAIL', consumer: 'mailer' };
const redis = (fields) => ({ source: { redis: { secretName: 'cache', ...fields } } });
const sqs = { queue: 'mail', region: 'eu-west-1' };
const fifo = { ...sqs, queue: 'mail.fifo' };
const secretKeyRef = { name: 'main-ca', key: '.ca_cert' };
const base = { source: { rabbitmq }, handler: { module: { inline: 'export default () => {}' } } };

const good = (title, changes) => ({ title, spec: { ...base, ...changes } });
const bad = (title, field, changes) => ({ field, ...good(title, changes) });
const source = (changes) => ({ source: { rabbitmq: { ...rabbitmq, ...changes } } });

const WINDOW = { start: '0 9 * * 1-5', duration: '2h', minReplicas: 5 };
const schedule = (...windows) => ({
  scaling: { schedule: windows.map((changes) => ({ ...WINDOW, ...changes })) },
});

const queues = (changes) => ({
  source: { rabbitmq: { secretName: 'broker', queues: ['a', 'b'], ...changes } },
});
const sqsQueues = (...names) => ({ source: { sqs: { queues: names, region: 'eu-west-1' } } });

const scaleOnly = (changes = {}) => ({ handler: undefined, scaleTargetRef: { name: 'mailer' }, ...changes });
const needsWorker = (field, changes) => bad(`${field} with no worker`, `spec.${field}`, scaleOnly(changes));
const sourceNeedsWorker = (type, fields, more) =>
  Object.entries(more).map(([name, value]) =>
    needsWorker(`source.${type}.${name}`, { source: { [type]: { ...fields, [name]: value } } }),
  );

export const GOOD_SPECS = [
  good('the least spec', {}),
  good('a connection in place of a Secret', {
    ...source({ secretName: undefined }),
    connection: [{ key: 'url', value: 'amqp://a' }],
  }),
  good('a canary', { rollout: { canary: {} } }),
  good('a long canary', { rollout: { canary: { messages: 500, timeout: '1h' } } }),
  good('an SQS queue with no Secret, and long waits', {
    source: { sqs },
    timeout: '11h',
    retry: { maxBackoff: '30d' },
  }),
  good("another account's FIFO queue", {
    source: {
      sqs: {
        ...fifo,
        secretName: 'aws',
        account: '123456789012',
        visibilityTimeout: '1m30s',
        unwrapSns: true,
      },
    },
    deadLetter: { name: 'failed.fifo' },
    connection: [{ key: 'endpoint', value: 'http://127.0.0.1:9324' }],
  }),
  good('several priority queues, bound', {
    ...queues({ declare: { maxPriority: 5 }, bindings: [{ exchange: 'e', queue: 'b' }] }),
    deadLetter: { name: 'failed' },
  }),
  good('several streams', {
    ...redis({ queues: ['a', 'b'], group: 'g', trim: true }),
    deadLetter: { name: 'c' },
  }),
  good('several lists', redis({ queues: ['a', 'b'], pushedWith: 'RPUSH' })),
  good('several SQS queues', { ...sqsQueues('a', 'b.fifo'), deadLetter: { name: 'c' } }),
  good('long and compound durations', {
    timeout: '1h30m',
    expireAfter: '14d',
    retry: { backoff: '1.5s', maxBackoff: '30d' },
  }),
  good(
    'a schedule',
    schedule({}, { start: '@daily', duration: '366d', timeZone: 'Europe/Berlin', minReplicas: 10 }),
  ),
  good('cron with names and steps', schedule({ start: '5/20 8-18/2,23 ? JAN-mar Mon,fri' })),
  good(
    'unusual zones',
    schedule(
      ...['America/Argentina/Buenos_Aires', 'Asia/Kolkata', 'Etc/GMT+5'].map((timeZone) => ({ timeZone })),
    ),
  ),
  good('an idle timeout of nothing', { scaling: { idleTimeout: '0s', minReplicas: 10 } }),
  good(
    'a declared, bound queue',
    source({ declare: { type: 'quorum' }, bindings: [{ exchange: 'e', routingKey: '#' }] }),
  ),
  good('a free-form config and template', {
    config: { a: [1, { b: true }] },
    template: { spec: { nodeSelector: { a: 'b' } } },
  }),
  good("a table of the user's", {
    source: {
      mysql: {
        secretName: 'db',
        table: 'jobs',
        filter: { app_id: 7, region: 'north' },
        columns: { body: 'payload' },
        keepFinished: '0s',
        lease: '15s',
        declare: {},
      },
    },
  }),
  good('a PostgreSQL table in a schema', {
    source: { postgres: { ...mysql, table: 'app.jobs', declare: { bodyType: 'jsonb' }, notify: true } },
  }),
  good('Kafka topics', {
    source: {
      kafka: {
        ...kafka,
        startFrom: 'latest',
        ordering: 'none',
        sessionTimeout: '45s',
        declare: { partitions: 6 },
      },
    },
    deadLetter: { name: 'mail_failed' },
  }),
  good('a NATS stream', {
    source: { nats: { ...nats, subjects: ['mail.>', 'a.*.b'], ackWait: '30s', declare: {} } },
    deadLetter: { name: 'FAILED' },
  }),
  good(
    'a Redis stream',
    redis({ stream: 'a', group: 'b', field: 'c', trim: true, lease: '5s', declare: {} }),
  ),
  good('a Redis list', { ...redis({ list: 'a', pushedWith: 'RPUSH' }), deadLetter: { name: 'failed' } }),
  good('keys from other Secrets', {
    connection: [
      { key: 'url', value: '' },
      { key: 'ca.crt', secretKeyRef },
    ],
  }),
  good('an HTTP handler', { handler: { http: { url: 'http://[::1]:8080/work?a=b' } } }),
  good('a Python function in an image', {
    handler: { python: { function: 'shop.jobs:handle', processes: 2 } },
    image: 'registry.example:5000/shop:1.4',
  }),
  good('limits and batches', {
    batch: { size: 500, wait: '0s' },
    rateLimit: { rate: 0.5, per: '1m', burst: 3 },
    tenants: { json: '/a~1b/0', concurrency: 5, rateLimit: {} },
  }),
  good('their defaults', { batch: {}, rateLimit: {}, tenants: { key: true } }),
  good('a Celery app', { handler: { python: { celery: 'shop' } } }),
  good('a process', { handler: { process: { command: ['./worker'] } } }),
  good('an exec handler', { handler: { exec: { command: ['python3', 'work.py'] } }, replicas: 0 }),
];

/** Good too, but Drover builds no pods for them. */
export const SCALE_ONLY_SPECS = [
  good('a workload to scale', scaleOnly()),
  good(
    'a StatefulSet, pinned and paused',
    scaleOnly({
      scaleTargetRef: { kind: 'StatefulSet', name: 'mailer' },
      scaling: { minReplicas: 1, messagesPerReplica: 20 },
      replicas: 2,
      paused: true,
    }),
  ),
  good(
    'the defaults that the API server fills in',
    scaleOnly({ concurrency: 10, timeout: '5m', retry: { attempts: 5, outage: '15m' } }),
  ),
  good('the retry that an earlier release stored', scaleOnly({ retry: {} })),
  good("a library's lists", scaleOnly(redis({ queues: ['a', 'b'], library: 'celery' }))),
  good(
    'a topic beside its .dead, with no worker',
    scaleOnly({ source: { kafka: { ...kafka, topics: ['mail', 'mail.dead'] } } }),
  ),
];

export const BAD_SPECS = [
  bad('no handler', 'spec.handler', { handler: undefined }),
  bad('a handler and a workload', 'spec.scaleTargetRef', scaleOnly({ handler: base.handler })),
  bad('a workload with no name', 'spec.scaleTargetRef.name', scaleOnly({ scaleTargetRef: {} })),
  bad('a workload elsewhere', 'spec.scaleTargetRef.name', scaleOnly({ scaleTargetRef: { name: 'a/b' } })),
  bad(
    'a Job to scale',
    'spec.scaleTargetRef.kind',
    scaleOnly({ scaleTargetRef: { kind: 'Job', name: 'a' } }),
  ),
  bad('a library for a handler', 'spec.source.redis.library', redis({ list: 'a', library: 'rq' })),
  bad(
    'a library for a stream',
    'spec.source.redis.library',
    scaleOnly(redis({ stream: 'a', group: 'b', library: 'rq' })),
  ),
  needsWorker('source.sqlite', { source: { sqlite: { path: 'jobs.db', table: 'jobs' } } }),
  bad('an outage with no worker', 'spec.retry', scaleOnly({ retry: { outage: '1h' } })),
  ...Object.entries({
    image: 'shop',
    template: {},
    config: {},
    disruptionBudget: { maxUnavailable: 1 },
    rollout: {},
    concurrency: 3,
    batch: {},
    rateLimit: {},
    tenants: { key: true },
    maxBytesInFlight: '1Mi',
    timeout: '1m',
    expireAfter: '1h',
    retry: { attempts: 3 },
    deadLetter: {},
  }).map(([field, value]) => needsWorker(field, { [field]: value })),
  ...sourceNeedsWorker('kafka', kafka, { ordering: 'none', sessionTimeout: '45s' }),
  ...sourceNeedsWorker('redis', { secretName: 'a', list: 'a' }, { pushedWith: 'RPUSH', lease: '5s' }),
  ...sourceNeedsWorker('redis', { secretName: 'a', stream: 'a', group: 'b' }, { field: 'c', trim: false }),
  ...sourceNeedsWorker('sqs', sqs, { unwrapSns: true, visibilityTimeout: '1m' }),
  ...sourceNeedsWorker('postgres', mysql, { notify: true, lease: '5s', keepFinished: '1h' }),
  ...sourceNeedsWorker('mysql', mysql, { lease: '5s', keepFinished: '1h' }),
  bad('a canary of no messages', 'spec.rollout.canary.messages', { rollout: { canary: { messages: 0 } } }),
  bad('a canary with no time', 'spec.rollout.canary.timeout', { rollout: { canary: { timeout: '0s' } } }),
  bad("a queue's URL", 'spec.source.sqs.queue', {
    source: { sqs: { ...sqs, queue: 'https://a.test/1/mail' } },
  }),
  bad('a region that names a host', 'spec.source.sqs.region', {
    source: { sqs: { ...sqs, region: 'a.test/eu-west-1' } },
  }),
  bad("declaring another account's queue", 'spec.source.sqs.declare', {
    source: { sqs: { ...sqs, account: '123456789012', declare: {} } },
  }),
  bad('a long visibility timeout', 'spec.source.sqs.visibilityTimeout', {
    source: { sqs: { ...sqs, visibilityTimeout: '16m' } },
  }),
  bad('a dot in an SQS dead-letter queue', 'spec.deadLetter', {
    source: { sqs },
    deadLetter: { name: 'mail.dead' },
  }),
  bad("a timeout beyond SQS's 12 hours", 'spec.timeout', { source: { sqs }, timeout: '1d' }),
  bad("retries beyond a FIFO queue's 12 hours", 'spec.retry', {
    source: { sqs: fifo },
    retry: { attempts: 67 },
  }),
  bad('no source', 'spec.source', { source: undefined }),
  bad('an empty source', 'spec.source', { source: {} }),
  bad('two sources', 'spec.source', { source: { rabbitmq, mysql } }),
  bad('a lease that is too short', 'spec.source.mysql.lease', {
    source: { mysql: { ...mysql, lease: '500ms' } },
  }),
  bad('a filter that is no value', 'spec.source.mysql.filter', {
    source: { mysql: { ...mysql, filter: { app: [1] } } },
  }),
  bad('a table with a database and a schema', 'spec.source.postgres.table', {
    source: { postgres: { ...mysql, table: 'shop.app.jobs' } },
  }),
  bad('a dead-letter queue for a table', 'spec.deadLetter', {
    source: { mysql },
    deadLetter: { name: 'dead' },
  }),
  bad('a topic with a space', 'spec.source.kafka.topics', {
    source: { kafka: { ...kafka, topics: ['my mail'] } },
  }),
  bad('no group', 'spec.source.kafka.group', { source: { kafka: { ...kafka, group: undefined } } }),
  bad('dead letters to a source topic', 'spec.deadLetter', {
    source: { kafka },
    deadLetter: { name: 'mail.v2' },
  }),
  bad('its own dead letters as a topic', 'spec.deadLetter', {
    source: { kafka: { ...kafka, topics: ['mail', 'mail.dead'] } },
  }),
  bad('dead letters to what is no topic', 'spec.deadLetter', {
    source: { kafka },
    deadLetter: { name: 'a/b' },
  }),
  bad('a Redis stream and a list', 'spec.source.redis', redis({ stream: 'a', group: 'b', list: 'c' })),
  bad('a Redis stream with no group', 'spec.source.redis.group', redis({ stream: 'a' })),
  bad('a Redis list with a group', 'spec.source.redis', redis({ list: 'a', group: 'b' })),
  bad(
    'a pushed Redis stream',
    'spec.source.redis.pushedWith',
    redis({ stream: 'a', group: 'b', pushedWith: 'LPUSH' }),
  ),
  bad(
    "a body in one of Drover's fields",
    'spec.source.redis.field',
    redis({ stream: 'a', group: 'b', field: 'drover-id' }),
  ),
  bad('dead letters in the Redis list', 'spec.deadLetter', {
    ...redis({ list: 'a' }),
    deadLetter: { name: 'a' },
  }),
  bad('a stream with a dot', 'spec.source.nats.stream', { source: { nats: { ...nats, stream: 'mail.v2' } } }),
  bad('a wildcard within a subject', 'spec.source.nats.subjects', {
    source: { nats: { ...nats, subjects: ['a.>.b'] } },
  }),
  bad('dead letters to the source stream', 'spec.deadLetter', {
    source: { nats },
    deadLetter: { name: 'MAIL' },
  }),
  bad('dead letters to what is no stream', 'spec.deadLetter', {
    source: { nats },
    deadLetter: { name: 'mail.dead' },
  }),
  bad('two handlers', 'spec.handler', { handler: { ...base.handler, exec: { command: ['true'] } } }),
  bad('two modules', 'spec.handler.module', { handler: { module: { inline: 'a', path: 'b' } } }),
  bad('a duration in words', 'spec.timeout', { timeout: '5 minutes' }),
  bad('a duration with no unit', 'spec.retry.backoff', { retry: { backoff: 5 } }),
  bad('a timeout of nothing', 'spec.timeout', { timeout: '0s' }),
  bad('a back-off past the limit', 'spec.retry.maxBackoff', { retry: { maxBackoff: '30d1ms' } }),
  bad('minReplicas above maxReplicas', 'spec.scaling.minReplicas', {
    scaling: { minReplicas: 3, maxReplicas: 2 },
  }),
  bad('minReplicas above the default maximum', 'spec.scaling.minReplicas', { scaling: { minReplicas: 11 } }),
  bad('a window above maxReplicas', 'spec.scaling.schedule', schedule({}, { minReplicas: 11 })),
  bad('21 windows', 'spec.scaling.schedule', schedule(...Array.from({ length: 21 }, () => ({})))),
  ...['0 0 9 * * *', '0 24 * * *', '0 9 L * *', '*/0 * * * *', '@every 1h', 'TZ=UTC 0 9 * * *'].map((start) =>
    bad(`a window from ${start}`, '.start', schedule({ start })),
  ),
  ...['Europe/Berlinn', 'europe/berlin', 'BST', '+01:00', 'Local', ''].map((timeZone) =>
    bad(`a window in the zone "${timeZone}"`, '.timeZone', schedule({ timeZone })),
  ),
  bad('a window of seconds', '.duration', schedule({ duration: '59s' })),
  bad('a window with no workers', '.minReplicas', schedule({ minReplicas: 0 })),
  bad('a concurrency of nothing', 'spec.concurrency', { concurrency: 0 }),
  bad('a misspelt field', 'concurency', { concurency: 2 }),
  bad(
    'a Secret in another namespace',
    'spec.source.rabbitmq.secretName',
    source({ secretName: '../other/broker' }),
  ),
  bad('no Secret and no connection', 'spec.source.rabbitmq.secretName', source({ secretName: undefined })),
  bad('queue beside queues', 'spec.source.rabbitmq', queues({ queue: 'a' })),
  bad('a queue twice', 'spec.source.rabbitmq.queues', queues({ queues: ['a', 'a'] })),
  bad('no queues', 'spec.source.rabbitmq.queues', queues({ queues: [] })),
  bad('a binding for no queue', 'spec.source.rabbitmq.bindings', queues({ bindings: [{ exchange: 'e' }] })),
  bad(
    "a binding for another's queue",
    'spec.source.rabbitmq.bindings',
    queues({ bindings: [{ exchange: 'e', queue: 'c' }] }),
  ),
  bad(
    'a quorum queue with maxPriority',
    'spec.source.rabbitmq.declare.maxPriority',
    source({ declare: { type: 'quorum', maxPriority: 5 } }),
  ),
  bad('dead letters in one of the queues', 'spec.deadLetter', { ...queues({}), deadLetter: { name: 'b' } }),
  bad('dead letters in one of the lists', 'spec.deadLetter', {
    ...redis({ queues: ['a', 'b'] }),
    deadLetter: { name: 'b' },
  }),
  bad('trim on several lists', 'spec.source.redis.group', redis({ queues: ['a', 'b'], trim: true })),
  bad('long retries with a FIFO queue among several', 'spec.retry', {
    ...sqsQueues('a', 'b.fifo'),
    retry: { maxBackoff: '1d' },
  }),
  bad('a queue name of too many bytes', 'spec.source.rabbitmq.queue', source({ queue: 'é'.repeat(116) })),
  bad(
    'a transient quorum queue',
    'spec.source.rabbitmq.declare.durable',
    source({ declare: { type: 'quorum', durable: false } }),
  ),
  bad('dead letters to the source', 'spec.deadLetter', { deadLetter: { name: 'mail' } }),
  bad('a URL with a login', 'spec.handler.http.url', { handler: { http: { url: 'http://a:b@host/' } } }),
  bad('a key with no value', 'spec.connection', { connection: [{ key: 'url' }] }),
  bad('a key with two values', 'spec.connection', { connection: [{ key: 'url', value: 'a', secretKeyRef }] }),
  bad('a key that is there twice', 'spec.connection', {
    connection: ['a', 'b'].map((value) => ({ key: 'url', value })),
  }),
  bad('a key that is a path', 'spec.connection', { connection: [{ key: '../url', value: 'a' }] }),
  bad('a key from another namespace', 'spec.connection', {
    connection: [{ key: 'url', secretKeyRef: { name: 'other/broker', key: 'url' } }],
  }),
  bad('processes of no Python', 'spec.handler.python', { handler: { python: { processes: 2 } } }),
  bad('a command for a function', 'spec.handler.python.function', {
    handler: { python: { function: 'python3 jobs.py' } },
  }),
  bad('no processes', 'spec.handler.process.processes', {
    handler: { process: { command: ['a'], processes: 0 } },
  }),
  bad('Celery on Kafka', 'spec.source', { source: { kafka }, handler: { python: { celery: 'shop' } } }),
  bad('an image for a web server', 'spec.image', {
    handler: { http: { url: 'http://host/' } },
    image: 'shop',
  }),
  bad('Celery in batches', 'spec.batch', { handler: { python: { celery: 'shop' } }, batch: {} }),
  bad('an empty batch', 'spec.batch.size', { batch: { size: 0 } }),
  bad('a rate of 0', 'spec.rateLimit.rate', { rateLimit: { rate: 0 } }),
  bad('a burst with no rate', 'spec.rateLimit.burst', { rateLimit: { burst: 5 } }),
  bad('tenants with no name', 'spec.tenants', { tenants: { concurrency: 5 } }),
  bad('tenants with two names', 'spec.tenants', { tenants: { header: 'a', key: true } }),
  bad('tenants by header on a list', 'spec.tenants', {
    source: { redis: { secretName: 'a', list: 'a' } },
    tenants: { header: 'a' },
  }),
  bad('tenants by no key', 'spec.tenants.key', { tenants: { key: false } }),
  bad('a path that is no JSON Pointer', 'spec.tenants.json', { tenants: { json: 'customer.id' } }),
  bad('an image with a space', 'spec.image', { image: 'shop 1' }),
  bad('an empty command', 'spec.handler.exec.command', { handler: { exec: { command: [] } } }),
];
