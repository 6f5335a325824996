import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/basics.ts';
import { createTopic } from '../support/kafka.ts';
import { createStream, natsForFile } from '../support/nats.ts';
import { rabbit } from '../support/rabbit.ts';
import { sized } from '../support/size.ts';
import { createTable, DATABASES, tableName } from '../support/sql.ts';
import { handler, startWorker, takeDeadLetters, textsOf } from '../support/worker.ts';

const TRACE = {
  traceparent: '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01',
  tracestate: 'a=1, b=%2',
};
const OWN = '00-0af7651916cd43dd8448eb211c80319c-00f067aa0ba902b7-01';

// The databases share the code for headers.
const SOME_DATABASES = sized({
  short: DATABASES.filter(({ kind }) => kind === 'PostgreSQL'),
  full: DATABASES,
});

const nats = await natsForFile();

/** Each makes an empty source. Its `publish` sends one message, whose replies go to the source itself. */
const SOURCES = {
  async RabbitMQ() {
    const name = await rabbit.createQueue();
    return {
      name,
      settings: { queue: name },
      publish: (body, headers) => rabbit.publish(name, [body], { headers, replyTo: name }),
      deadLetters: () => takeDeadLetters(name),
    };
  },
  async Kafka() {
    const topic = await createTopic({ ordering: 'none' });
    const publish = (body, headers) =>
      topic.publish([body], () => ({ headers: { ...headers, 'drover-reply-to': topic.name } }));
    return { ...topic, publish };
  },
  async NATS() {
    const stream = await createStream(nats);
    const publish = (body, headers) =>
      stream.publish([body], { headers: { ...headers, 'drover-reply-to': stream.name } });
    return { ...stream, publish };
  },
  ...Object.fromEntries(SOME_DATABASES.map(({ kind, open }) => [kind, () => tableSource(open())])),
};

async function tableSource(db) {
  const table = await createTable(db);
  return {
    ...table,
    publish: (body, headers) =>
      table.insert([{ body, headers: JSON.stringify(headers), reply_to: table.name }]),
    deadLetters: async () =>
      (await table.rowsIn('dead')).map((row) => ({ headers: JSON.parse(row.headers) })),
  };
}

test.each(Object.keys(SOURCES))(
  'on %s, a trace reaches the handler, its sends and replies, a retry and the dead letter',
  async (kind) => {
    const place = await SOURCES[kind]();
    const code = handler(`
      const { attempt, traceparent, tracestate } = message;
      context.log.info({ seen: [text + ' ' + attempt, { traceparent, tracestate }] }, 'trace');
      if (text !== 'first') return;
      if (attempt === 1) throw new Error('Once more');
      await context.send('${place.name}', 'sent');
      await context.send('${place.name}', 'delayed', { delay: 200, task: 'any' });
      await context.send('${place.name}', 'own', { headers: { traceparent: '${OWN}' } });
      await context.reply('reply');
      throw { permanent: true }`);
    const worker = startWorker({ ...place.settings, code, retry: { backoff: '100ms' } });
    await place.publish('first', TRACE);
    await place.publish('untraced', {});
    await expect
      .poll(() => Object.fromEntries(worker.logged('trace').map(({ seen }) => seen)))
      .toEqual({
        'first 1': TRACE,
        'first 2': TRACE,
        'sent 1': TRACE,
        'delayed 1': TRACE,
        'reply 1': TRACE,
        'own 1': { traceparent: OWN },
        'untraced 1': {},
      });
    await until(() => worker.count('Dead-lettered'));
    expect(await place.deadLetters()).toMatchObject([{ headers: TRACE }]);
    const [{ messageId }] = worker.logged('Dead-lettered');
    const children = worker.logged('start').filter(({ parentId }) => parentId === messageId);
    expect(new Set(textsOf(children))).toEqual(new Set(['delayed', 'own', 'reply', 'sent']));
  },
);

test.each<any>(SOME_DATABASES)(
  'on $kind, a traced message can send to a table with no headers column',
  async ({ open }) => {
    const [place, plain] = [await tableSource(open()), tableName()];
    await place.db.script(`CREATE TABLE ${plain} (body TEXT)`);
    const worker = startWorker({
      ...place.settings,
      code: handler(`await context.send('${plain}', 'sent')`),
    });
    await place.publish('first', TRACE);
    await until(() => worker.count('done'));
    expect(await place.db.query(`SELECT body FROM ${plain}`)).toMatchObject([{ body: 'sent' }]);
  },
);

test.each<any>(SOME_DATABASES)('on $kind, a short headers column gets no parent', async ({ open }) => {
  const [place, short] = [await tableSource(open()), tableName()];
  await place.db.script(`CREATE TABLE ${short} (body TEXT, headers VARCHAR(10))`);
  const worker = startWorker({ ...place.settings, code: handler(`await context.send('${short}', 'sent')`) });
  await place.publish('first', {});
  await until(() => worker.count('done'));
  expect(await place.db.query(`SELECT headers FROM ${short}`)).toMatchObject([{ headers: null }]);
});

async function publishGoodAndBad(queue) {
  await rabbit.publish(queue, ['good'], { headers: TRACE });
  await rabbit.publish(queue, ['bad'], { headers: { ...TRACE, traceparent: `${OWN}\r\nInjected: 1` } });
}

test('an HTTP handler gets a well-formed trace as headers, with no percent-encoding', async () => {
  const seen = {};
  const server = createServer(async (request, response) => {
    const { traceparent, tracestate } = request.headers;
    seen[await text(request)] = { traceparent, tracestate };
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const queue = await rabbit.createQueue();
  startWorker({
    queue,
    handler: { http: { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/` } },
  });
  await publishGoodAndBad(queue);
  await expect.poll(() => seen).toEqual({ good: TRACE, bad: {} });
});

test("a program gets a well-formed trace as variables, and never the worker's own", async () => {
  const queue = await rabbit.createQueue();
  const command = ['sh', '-c', 'echo "$(cat) ${TRACEPARENT-none} ${TRACESTATE-none}"'];
  const worker = startWorker({ queue, handler: { exec: { command } }, env: { TRACEPARENT: OWN } });
  await publishGoodAndBad(queue);
  await expect
    .poll(() => new Set(worker.lines.filter(({ stream }) => stream === 'stdout').map(({ msg }) => msg)))
    .toEqual(new Set([`good ${TRACE.traceparent} ${TRACE.tracestate}`, 'bad none none']));
});
