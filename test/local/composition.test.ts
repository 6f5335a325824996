// Runs the manual's table of what works together. Each group uses all that its source and its handler have.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { specSchema } from '../../src/api/spec.ts';
import { range, until } from '../support/basics.ts';
import { drover, jsonOf, projectOn } from '../support/command.ts';
import { createTopic } from '../support/kafka.ts';
import { createStream as createNatsStream, natsForFile } from '../support/nats.ts';
import { PYTHON_WITH_PACKAGES } from '../support/python.ts';
import { placesOfQueues } from '../support/queues.ts';
import { rabbit } from '../support/rabbit.ts';
import { startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';
import { IS_FULL } from '../support/size.ts';
import { createTable, mysql, newSqlite, postgres } from '../support/sql.ts';

const [heading, , ...rows] = readFileSync('docs/flow.md', 'utf8')
  .split('## What works together')[1]
  .match(/^\|.*/gm)!
  .map((line) => line.match(/[\w.]+/g)!);
const TABLE = Object.fromEntries(
  rows.map(([name, ...cells]) => [name, heading.slice(1).filter((_, index) => cells[index] === 'yes')]),
);

const nats = await natsForFile();
const twoQueues = Object.fromEntries(await placesOfQueues());
const settingsOf = async (place) => (await place).settings;
const SOURCES = {
  RabbitMQ: twoQueues['RabbitMQ, classic'],
  Kafka: () => settingsOf(createTopic()),
  NATS: () => settingsOf(createNatsStream(nats)),
  Redis: twoQueues['Redis streams'],
  SQS: twoQueues.SQS,
  PostgreSQL: () => settingsOf(createTable(postgres)),
  MySQL: () => settingsOf(createTable(mysql)),
  SQLite: () => settingsOf(createTable(newSqlite())),
};

// Each handler shows the test a list of [body, attempt, queue], and is told which of them fail, and how.
const ask = (url) => `import json, os, sys, urllib.request
def ask(calls):
    return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(${JSON.stringify(url)}, json.dumps(calls).encode()))
def lines(messages):
    return ask([[m["body"], m["attempt"], m.get("queue")] for m in messages])
`;
const python = (code) => ({ command: ['python3', '-c', code] });
const HANDLERS = {
  Module: (url) => ({
    module: {
      inline: `export default async function (messages) {
        const body = JSON.stringify(messages.map((message) => [message.text(), message.attempt, message.queue]));
        for (const { index, ...failure } of await (await fetch('${url}', { method: 'POST', body })).json()) messages[index].fail(failure);
      }`,
    },
  }),
  Python: (url) => ({
    python: {
      inline: `${ask(url)}
import drover
def handle(messages, context):
    for line in ask([[m.text(), m.attempt, m.queue] for m in messages]):
        messages[line["index"]].fail(drover.RetryError("Later", 0.1, defer=True) if "defer" in line else drover.PermanentError("Bad"))`,
    },
  }),
  Celery: () => ({ python: { celery: 'shop' } }),
  Process: (url) => ({
    process: python(`${ask(url)}
print(json.dumps({"type": "ready", "protocol": 1, "batch": True}), flush=True)
for call in map(json.loads, sys.stdin):
    if call["type"] == "batch":
        for line in [*lines(call["messages"]), {"type": "done"}]:
            print(json.dumps({**line, "tag": call["tag"]}), flush=True)`),
  }),
  HTTP: (url) => ({ http: { url: `${url}events` } }),
  Exec: (url) => ({
    exec: python(`${ask(url)}
with open(os.environ["DROVER_OUTBOX"], "a") as outbox:
    for line in lines([json.loads(line) for line in sys.stdin]):
        print(json.dumps(line), file=outbox)`),
  }),
};
const celeryApp = (url) => `${ask(url)}
import celery, celery.exceptions
app = celery.Celery("shop", broker="${rabbit.url}")
@app.task(name="work", bind=True, acks_late=True)
def work(self, *args):
    for line in ask([[json.dumps([args]), self.request.retries + 1, None]]):
        raise celery.exceptions.Reject("No", requeue="defer" in line)`;

const MESSAGES = 40;
const BAD = 7;
/** In the shape of a Celery task's arguments. */
const bodyOf = (number) => JSON.stringify([[`tenant ${number % 3}`, number], {}, {}]);

/** How a message fails, if it does. */
function usualFailure({ number }, isFirstRun): object | undefined {
  if (number % 10 === 1 && isFirstRun) return { defer: true, retryAfter: 100 };
  return number === BAD ? { permanent: true } : undefined;
}

async function startJudge(failureOf: (message, isFirstRun) => object | undefined = usualFailure) {
  const calls: any[][] = [];
  const seen = new Set();
  const server = createServer(async (request, response) => {
    const isEvents = request.url!.endsWith('/events');
    const release = request.url!.split('/')[1];
    const sent: any = await json(request);
    const messages = sent
      .map((one) => (isEvents ? [atob(one.data_base64), one.droverattempt, one.droverqueue] : one))
      .map(([body, attempt, queue]) => ({ number: JSON.parse(body)[0][1], attempt, queue, release }));
    calls.push(messages);
    const failures = messages.flatMap((message, index) => {
      const how = failureOf(message, !seen.has(message.number));
      seen.add(message.number);
      return how ? [{ type: 'failed', index, error: 'No', ...how }] : [];
    });
    response.end(
      isEvents ? failures.map((line) => JSON.stringify(line)).join('\n') : JSON.stringify(failures),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { calls, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/` };
}

const flagsFor = (kind) => (kind === 'Celery' ? ['-H', 'task=work', '-H', 'id=task'] : []);
const BATCH = { size: 8, wait: '500ms' };
const LIMITS = {
  concurrency: 2,
  rateLimit: { rate: 100, burst: 20 },
  tenants: { json: '/0/0', concurrency: 6 },
};

/** Always open. */
const schedule = [{ start: '@daily', duration: '2d', minReplicas: 1 }];

const kinds = Object.keys(HANDLERS).filter((kind) => kind !== 'Celery');
const pairs = Object.keys(SOURCES).flatMap((source, index) =>
  (IS_FULL ? kinds : [kinds[index % kinds.length]]).map((kind) => [source, kind]),
);

test('the table has every source and every kind of handler', () => {
  expect(Object.keys(TABLE)).toEqual([...Object.keys(SOURCES), ...Object.keys(HANDLERS), 'scaleTargetRef']);
  expect(Object.keys(SOURCES)).toHaveLength(Object.keys(specSchema.shape.source.shape).length);
});

test.each([...pairs, ['RabbitMQ', 'Celery']])('%s with a %s handler', async (sourceName, kind) => {
  const has = (feature) => TABLE[sourceName].includes(feature) && TABLE[kind].includes(feature);
  const { calls, url } = await startJudge();
  const { source, secret, names } = await SOURCES[sourceName]();
  const [[type, fields]] = Object.entries<any>(source);
  const handler = HANDLERS[kind](url);
  const accepts = (more) => specSchema.safeParse({ source, handler, ...more }).success;
  expect(accepts({ rollout: { canary: {} } })).toBe(has('rollout.canary'));
  expect(accepts({ batch: BATCH })).toBe(has('batch'));
  expect(accepts({ source: { [type]: { ...fields, queues: ['a', 'b'] } } })).toBe(has('queues'));
  expect(['defer', 'rateLimit', 'tenants', 'scaling.schedule'].every(has)).toBe(true);

  const { text } = projectOn(
    { source, secret },
    { handler, ...LIMITS, batch: has('batch') ? BATCH : undefined, scaling: { maxReplicas: 1, schedule } },
  );
  const cwd = scratch({ 'drover.yaml': text, 'shop.py': celeryApp(url) });
  const send = (numbers, ...more) =>
    drover(['send', '.', ...flagsFor(kind), ...more], { cwd, input: numbers.map(bodyOf).join('\n') });
  const [first, ...rest] = range(MESSAGES);
  expect(await send(rest, ...(names ? ['--to', names[1]] : []))).toMatchObject({ code: 0 });
  const urgent = await send([first], '--priority', '5');
  expect(urgent.code === 0, urgent.stderr).toBe(has('priority'));
  if (!has('priority')) await send([first]);

  const runner = startRunner(cwd, text, [cwd], PYTHON_WITH_PACKAGES);
  await expect
    .poll(runner.status)
    .toMatchObject({ handled: MESSAGES - 1, failed: 1, waiting: 0, running: 0 });
  const ran = calls.flat();
  expect(new Set(ran.map(({ number }) => number)).size).toBe(MESSAGES);
  expect(ran.filter(({ number }) => number === 11)).toMatchObject([{ attempt: 1 }, { attempt: 1 }]);
  expect(calls.some(({ length }) => length > 1)).toBe(has('batch'));
  if (names && kind !== 'Celery')
    expect(ran.filter(({ number, queue }) => queue !== names[number === first ? 0 : 1])).toEqual([]);
  await expect.poll(async () => (await jsonOf(['dead', 'list', '.'], { cwd })).items).toHaveLength(1);
});

// Scaling takes a cluster. This is what can be done with no workload: the spec, a send, and a reading.
test.each(IS_FULL ? Object.keys(SOURCES) : ['Redis', 'SQLite'])(
  '%s with scaleTargetRef',
  async (sourceName) => {
    const has = (feature) => TABLE[sourceName].includes(feature) && TABLE.scaleTargetRef.includes(feature);
    const { source: ofWorker, secret } = await SOURCES[sourceName]();
    const [[type, { lease: _lease, visibilityTimeout: _timeout, ...fields }]] = Object.entries<any>(ofWorker);
    // No consumer runs that would make what NATS and Redis keep for it.
    const source = { [type]: { ...fields, declare: {} } };
    const spec = { source, handler: undefined, scaleTargetRef: { name: 'consumer' }, scaling: { schedule } };
    const accepts = (more) => specSchema.safeParse({ ...spec, ...more }).success;
    expect(accepts({})).toBe(sourceName !== 'SQLite');
    if (sourceName === 'SQLite') return;
    expect([has('scaling.schedule'), has('defer')]).toEqual([true, false]);
    expect(accepts({ rateLimit: LIMITS.rateLimit })).toBe(has('rateLimit'));
    expect(accepts({ tenants: LIMITS.tenants })).toBe(has('tenants'));
    expect(accepts({ batch: BATCH })).toBe(has('batch'));
    expect(accepts({ rollout: { canary: {} } })).toBe(has('rollout.canary'));
    expect(accepts({ source: { [type]: { ...fields, queues: ['a', 'b'] } } })).toBe(has('queues'));

    const { folder: cwd } = projectOn({ source, secret }, spec);
    const urgent = await drover(['send', '.', 'urgent', '--priority', '5'], { cwd });
    expect(urgent.code === 0, urgent.stderr).toBe(has('priority'));
    await jsonOf(['send', '.', 'one', 'two'], { cwd });
    await expect
      .poll(() => jsonOf(['status', '.'], { cwd }))
      .toMatchObject({ waiting: has('priority') ? 3 : 2, scaleTargetRef: { name: 'consumer' } });
  },
);

test.each(IS_FULL ? [...pairs, ['RabbitMQ', 'Celery']] : [['RabbitMQ', 'HTTP']])(
  'a canary on %s with a %s handler',
  async (sourceName, kind) => {
    const { calls, url } = await startJudge(({ release }) =>
      release === 'bad' ? { permanent: true } : undefined,
    );
    const place = await SOURCES[sourceName]();
    const manifest = (release) =>
      projectOn(place, {
        handler: HANDLERS[kind](`${url}${release}/`),
        ...LIMITS,
        batch: TABLE[kind].includes('batch') ? BATCH : undefined,
        replicas: 1,
        rollout: { canary: { messages: 3 } },
      }).text;
    const cwd = scratch({ 'shop.py': celeryApp(`${url}first/`) });
    const runner = startRunner(cwd, manifest('first'), [cwd], PYTHON_WITH_PACKAGES);
    const events = (name) => runner.lines.filter(({ reason }) => reason === name);
    const save = (release) =>
      kind === 'Celery'
        ? writeFileSync(join(cwd, 'shop.py'), celeryApp(`${url}${release}/`))
        : runner.save(manifest(release));
    let sent = 0;
    /** Which revision gets a message is up to the source, so it sends more until the event has come. */
    async function sendUntil(event) {
      while (events(event).length === 0) {
        const input = range(3)
          .map(() => bodyOf(sent++))
          .join('\n');
        await jsonOf(['send', '.', ...flagsFor(kind)], { cwd, input });
        await until(() => runner.status().handled >= sent);
      }
    }
    await until(() => runner.status()?.readyReplicas);

    save('bad');
    await until(() => events('OnProbation').length > 0);
    await sendUntil('HandedBack');
    expect(events('HandedBack')[0].msg).toContain('has handled');
    save('good');
    await sendUntil('RolloutComplete');

    const ran = calls.flat();
    expect(new Set(ran.map(({ release }) => release))).toEqual(new Set(['first', 'bad', 'good']));
    expect(ran.filter(({ attempt }) => attempt !== 1)).toEqual([]);
    expect(new Set(ran.filter(({ release }) => release !== 'bad').map(({ number }) => number)).size).toBe(
      sent,
    );
    expect((await jsonOf(['dead', 'list', '.'], { cwd })).items).toEqual([]);
  },
);
