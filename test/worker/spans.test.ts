// What a worker's spans say. test/full/jaeger.test.ts reads them back from a real Jaeger.
import { expect, test } from 'vitest';
import { DeadLetterScan } from '../../src/tools/dead/scan.ts';
import { groupsInFiles } from '../../src/tools/file-group.ts';
import { withAdminSession } from '../../src/tools/group.ts';
import { range, until } from '../support/basics.ts';
import { ERROR, idsIn, KIND, startCollector } from '../support/collector.ts';
import { drover, projectOn } from '../support/command.ts';
import { createTopic } from '../support/kafka.ts';
import { createStream as createNatsStream, natsForFile } from '../support/nats.ts';
import { rabbit } from '../support/rabbit.ts';
import { createList, createStream as createRedisStream, redisForTest } from '../support/redis.ts';
import { IS_FULL } from '../support/size.ts';
import { createTable, mysql, newSqlite, postgres } from '../support/sql.ts';
import { createQueue as createSqsQueue, sqsForFile } from '../support/sqs.ts';
import { handler, startWorker } from '../support/worker.ts';

const PRODUCER = { traceId: '0af7651916cd43dd8448eb211c80319c', spanId: 'b7ad6b7169203331' };
const SAMPLED = `00-${PRODUCER.traceId}-${PRODUCER.spanId}-01`;
const UNSAMPLED = `00-${'c'.repeat(32)}-${'d'.repeat(16)}-00`;
const OWN = `00-${'e'.repeat(32)}-${'f'.repeat(16)}-01`;

const [nats, sqs] = IS_FULL ? [await natsForFile(), await sqsForFile()] : [];

async function rabbitQueue() {
  const name = await rabbit.createQueue();
  const source = { rabbitmq: { secretName: 'broker', queue: name } };
  const publish = (bodies) => rabbit.publish(name, bodies);
  return { name, publish, settings: { source, secret: { url: rabbit.url } } };
}

const SOURCES: [string, string, () => any][] = [
  ['RabbitMQ', 'rabbitmq', rabbitQueue],
  ['Kafka', 'kafka', () => createTopic({ ordering: 'none' })],
  ['NATS', 'nats', () => createNatsStream(nats)],
  ['a Redis stream', 'redis', async () => createRedisStream(await redisForTest())],
  ['a Redis list', 'redis', async () => createList(await redisForTest())],
  ['SQS', 'aws_sqs', () => createSqsQueue(sqs)],
  ['PostgreSQL', 'postgresql', () => createTable(postgres)],
  ['MySQL', 'mysql', () => createTable(mysql)],
  ['SQLite', 'sqlite', () => createTable(newSqlite())],
];

const outcomesOf = (spans) =>
  spans.map(({ attributes }) => `${attributes['drover.attempt']} ${attributes['drover.outcome']}`);

const inOrder = (spans) =>
  spans.toSorted((a, b) => Number(BigInt(a.startTimeUnixNano) - BigInt(b.startTimeUnixNano)));

/** As the console reads them. */
async function traceIdsOfDeadLetters(folder) {
  const [group] = await groupsInFiles([folder], undefined, undefined);
  const { signal } = new AbortController();
  const scan = new DeadLetterScan({ action: 'read', filter: { anyGroup: true }, withDetails: true });
  const letters = await withAdminSession(group, signal, (session) =>
    Array.fromAsync(scan.letters(session, signal)),
  );
  return letters.map(({ traceId }) => traceId);
}

test.each(SOURCES.slice(0, IS_FULL ? undefined : 1))(
  'on %s, a message with no trace keeps one through a deferral, a retry, its sends and a replay',
  async (title, system, createPlace) => {
    const [place, collector] = [await createPlace(), await startCollector()];
    const code = handler(
      `if (text !== 'first') return;
      const run = ++runs;
      if (run === 1) throw { defer: true, retryAfter: 1 };
      if (run === 2) throw new Error('No route to amqp://user:hunter2@billing');
      if (run === 3) throw { message: 'Bad', permanent: true };
      await context.send('${place.name}', 'sent');
      await context.send('${place.name}', 'delayed', { delay: 100 })`,
      'let runs = 0;',
    );
    const worker = startWorker({ ...place.settings, code, retry: { backoff: '100ms' }, env: collector.env });
    await place.publish(['first', 'twin', 'twin']);
    await until(() => worker.count('Dead-lettered'));
    const { folder } = projectOn(place.settings);
    const shown = await traceIdsOfDeadLetters(folder);
    expect(await drover(['dead', 'retry', folder, '--any-group'])).toMatchObject({ code: 0 });
    await until(() => collector.withOutcome('done').length === 5);

    const [{ traceId, attributes }] = collector.withOutcome('dead_letter');
    expect(shown).toEqual([traceId]);
    const id = attributes['messaging.message.id'];
    const attempts = inOrder(
      collector.spans.filter((span) => span.attributes['messaging.message.id'] === id),
    );
    expect(outcomesOf(attempts)).toEqual(['1 deferred', '1 retry', '2 dead_letter', '1 done']);
    expect(attempts.map((span) => [span.traceId, span.parentSpanId])).toEqual(
      range(4).map(() => [traceId, undefined]),
    );
    expect(attempts.map(({ status }) => status.code === ERROR)).toEqual([false, true, true, false]);
    expect(attempts[1]).toMatchObject({
      name: `process ${place.name}`,
      kind: KIND.consumer,
      status: { message: 'No route to amqp://***@billing' },
      events: [{ 'exception.stacktrace': expect.stringContaining('inline-handler') }],
      resource: { 'service.name': 'test', 'service.namespace': 'default', 'service.instance.id': worker.id },
      attributes: {
        'messaging.system': system,
        'messaging.operation.type': 'process',
        'messaging.destination.name': place.name,
        'error.type': 'failed',
      },
    });
    expect(JSON.stringify(collector.spans)).not.toContain('hunter2');
    expect(worker.logged('Dead-lettered')).toMatchObject([{ traceId }]);

    const sends = inOrder(collector.spans.filter(({ kind }) => kind === KIND.producer));
    const send = { name: `send ${place.name}`, traceId, parentSpanId: attempts[3].spanId };
    expect(sends).toMatchObject([send, { ...send, attributes: { 'drover.delay_ms': 100 } }]);
    // A list has no headers, but a delayed send to it waits in a stream.
    const isCarried = title !== 'a Redis list';
    const children = sends.map(
      ({ spanId }) => collector.spans.filter((span) => span.parentSpanId === spanId).length,
    );
    expect(children).toEqual(isCarried ? [1, 1] : [0, 1]);
    expect(new Set(collector.spans.map((span) => span.traceId)).size).toBe(isCarried ? 3 : 4);
  },
);

test("attempts, replies and failed sends go on from the producer's span, and a parent that the handler names stays", async () => {
  const [queue, out, collector] = [
    await rabbit.createQueue(),
    await rabbit.createQueue(),
    await startCollector(),
  ];
  const code = handler(`
    await context.reply('reply');
    await context.send('${out}', 'passed on', { headers: message.headers });
    await context.send('${out}', 'own', { headers: { traceparent: '${OWN}' } });
    await context.send('${out}-missing', 'refused')`);
  startWorker({ queue, code, retry: { attempts: 1 }, expireAfter: '1h', env: collector.env });
  const headers = { Traceparent: SAMPLED, tracestate: 'a=1' };
  await rabbit.publish(queue, ['first'], { headers, replyTo: out, correlationId: 'seven' });
  await rabbit.publish(queue, ['old'], { headers, timestamp: 1_000_000_000 });
  await until(() => collector.withOutcome('dead_letter').length === 2);

  const spanNamed = (name) => collector.spans.find((span) => span.name === name);
  const fromProducer = { traceId: PRODUCER.traceId, parentSpanId: PRODUCER.spanId, traceState: 'a=1' };
  const attempt = spanNamed(`process ${queue}`);
  expect(attempt).toMatchObject(fromProducer);
  expect(spanNamed(`settle ${queue}`)).toMatchObject({
    ...fromProducer,
    attributes: { 'error.type': 'expired' },
  });
  expect(spanNamed(`send ${out}-missing`)).toMatchObject({
    parentSpanId: attempt.spanId,
    status: { code: ERROR },
  });

  const [reply, passedOn, own] = (await rabbit.takeAll(out)).map(({ properties }) => properties.headers);
  expect([reply.tracestate, passedOn.tracestate, passedOn.Traceparent]).toEqual(['a=1', 'a=1', undefined]);
  expect(await collector.withId(idsIn(reply.traceparent).spanId)).toMatchObject({
    name: 'send',
    parentSpanId: attempt.spanId,
    attributes: { 'messaging.destination.name': out, 'messaging.message.conversation_id': 'seven' },
  });
  expect(await collector.withId(idsIn(passedOn.traceparent).spanId)).toMatchObject({
    parentSpanId: attempt.spanId,
  });
  expect(own.traceparent).toBe(OWN);
  expect(collector.spans.filter(({ traceId }) => traceId === idsIn(OWN).traceId)).toMatchObject([
    { kind: KIND.client, parentSpanId: idsIn(OWN).spanId },
  ]);
});

test('a message is sampled on all of its attempts or on none, and passes a valid trace on either way', async () => {
  const [queue, out, collector] = [
    await rabbit.createQueue(),
    await rabbit.createQueue(),
    await startCollector(),
  ];
  const code = handler(
    `if (!seen.has(text) && seen.add(text)) throw { defer: true, retryAfter: 1 };
    await context.send('${out}', text)`,
    'const seen = new Set();',
  );
  const env = {
    ...collector.env,
    OTEL_TRACES_SAMPLER: 'parentbased_traceidratio',
    OTEL_TRACES_SAMPLER_ARG: '0.5',
  };
  const worker = startWorker({ queue, code, env });
  await rabbit.publish(queue, ['unsampled'], { headers: { traceparent: UNSAMPLED } });
  await rabbit.publish(queue, range(40));
  await until(() => worker.count('done') === 41);
  await worker.stop();

  const sent = new Map<string, string>(
    (await rabbit.takeAll(out)).map(({ content, properties }) => [
      String(content),
      properties.headers.traceparent,
    ]),
  );
  expect(sent.get('unsampled')).toBe(UNSAMPLED);
  const traces = range(40).map((text) => ({ text: String(text), ...idsIn(sent.get(String(text))) }));
  expect(new Set(traces.map(({ flags }) => flags))).toEqual(new Set(['00', '01']));
  for (const { text, traceId, flags } of traces) {
    const attempts = collector.spans.filter(
      (span) => span.traceId === traceId && span.kind === KIND.consumer,
    );
    const starts = worker.logged('start').filter((line) => line.text === text);
    expect(attempts).toHaveLength(flags === '01' ? starts.length : 0);
    expect(new Set(starts.map((line) => line.traceId))).toEqual(new Set([traceId]));
  }
});

test('a batch links to its messages, and one that fails in it says so in its own trace', async () => {
  const [queue, out, collector] = [
    await rabbit.createQueue(),
    await rabbit.createQueue(),
    await startCollector(),
  ];
  const code = `export default async function (messages, context) {
    messages[0].fail({ message: 'Bad', permanent: true });
    await context.send('${out}', messages.map(({ traceparent }) => traceparent));
  }`;
  const parents = [SAMPLED, UNSAMPLED, OWN, OWN];
  for (const traceparent of parents) await rabbit.publish(queue, ['any'], { headers: { traceparent } });
  const env = { ...collector.env, OTEL_SPAN_LINK_COUNT_LIMIT: '2' };
  startWorker({ queue, code, env, batch: { size: 4, wait: '1m' } });

  const settled = await until(() => collector.withOutcome('dead_letter')[0]);
  const [batch] = collector.withOutcome('done');
  expect(batch).toMatchObject({
    name: `process ${queue}`,
    attributes: { 'messaging.batch.message_count': 4, 'drover.batch.failed_count': 1 },
    links: [{ ...PRODUCER, attributes: { 'drover.attempt': 1 } }, { traceId: idsIn(OWN).traceId }],
  });
  expect(settled).toMatchObject({
    traceId: PRODUCER.traceId,
    parentSpanId: PRODUCER.spanId,
    status: { message: 'Bad' },
    links: [{ traceId: batch.traceId, spanId: batch.spanId }],
  });
  const [{ content, properties }] = await rabbit.takeAll(out);
  expect(JSON.parse(content)).toEqual(parents);
  const send = await collector.withId(idsIn(properties.headers.traceparent).spanId);
  expect(send).toMatchObject({ traceId: batch.traceId, parentSpanId: batch.spanId });
});

test.runIf(IS_FULL)('a message that is moved aside for other tenants stays in its trace', async () => {
  const [queue, collector] = [await rabbit.createQueue(), await startCollector()];
  const limits = { replicas: 1, tenants: { header: 'tenant', rateLimit: { rate: 20, burst: 1 } } };
  await rabbit.publish(queue, range(300), { headers: { tenant: 'noisy', traceparent: SAMPLED } });
  const worker = startWorker({ queue, code: handler(), ...limits, env: collector.env });
  await until(() => collector.withOutcome('done').length === 300);
  expect(new Set(collector.spans.map(({ parentSpanId }) => parentSpanId))).toEqual(
    new Set([PRODUCER.spanId]),
  );
  const metrics = await fetch(`http://127.0.0.1:${worker.logged('Started')[0].port}/metrics`);
  expect(await metrics.text()).toMatch(/moved_aside_total\S* [1-9]/);
});

test.runIf(IS_FULL)('a message that a canary hands back stays in its trace', async () => {
  const [place, collector] = [await rabbitQueue(), await startCollector()];
  const common = { ...place.settings, env: collector.env, uid: 'ours' };
  const canary = startWorker({ ...common, role: 'canary', code: handler("throw new Error('Bad release')") });
  await place.publish(['one']);
  const handedBack = await until(() => collector.withOutcome('returned')[0]);
  await canary.stop();
  startWorker({ ...common, code: handler() });
  const { traceId } = await until(() => collector.withOutcome('done')[0]);
  expect(handedBack).toMatchObject({ traceId, status: { message: 'Bad release' } });
});
