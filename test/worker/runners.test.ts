// The runners, given messages directly, so that they meet what any source could deliver.
import { isUtf8 } from 'node:buffer';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import * as fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Stop } from '../../src/worker/handlers/stop.ts';
import { range, until } from '../support/basics.ts';
import { start, startServer } from '../support/handler-runners.ts';
import { scratch } from '../support/scratch.ts';

const shortText = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ unit: fc.constantFrom('\0', '\r\n', '\uD800', '\uDFFF', ' ', '%', '"', 'é', 'a') }),
  fc.constantFrom('__proto__', 'toJSON', 'constructor', 'application/json'),
);
const longText = fc
  .tuple(fc.constantFrom('a', 'é'), fc.constantFrom(9000, 70_000, 131_060, 1_000_000))
  .map(([letter, bytes]) => letter.repeat(bytes / Buffer.byteLength(letter)));
const text = fc.oneof({ arbitrary: shortText, weight: 12 }, longText);
const bytes = fc.uint8Array().map((array) => Buffer.from(array));
const tableOf = (values) => fc.array(fc.tuple(shortText, values), { maxLength: 4 }).map(Object.fromEntries);
const scalar = fc.oneof(
  text,
  bytes,
  fc.double(),
  fc.constantFrom(null, true, Number.NaN, -Infinity),
  fc.bigInt(2n ** 53n + 1n, 2n ** 64n).chain((integer) => fc.constantFrom(integer, -integer)),
);
const optional = (values) => fc.option(values, { nil: undefined });
const envelopes = fc.record({
  id: text.filter((id) => id !== ''),
  body: fc.option(
    fc.oneof(
      bytes,
      bytes.map((body) => gzipSync(body)),
    ),
  ),
  headers: tableOf(fc.oneof(scalar, fc.array(scalar, { maxLength: 2 }), tableOf(scalar))),
  key: optional(text),
  timestamp: fc.oneof(fc.integer({ min: 0, max: 4e12 }), fc.constantFrom(-1, 3e14, 2 ** 63, -(2 ** 63))),
  contentType: optional(text),
  correlationId: optional(text),
  replyTo: optional(text),
  properties: optional(
    fc.record(
      { contentEncoding: fc.constantFrom('gzip', 'utf-8'), type: shortText, priority: fc.nat(255) },
      { noNullPrototype: true },
    ),
  ),
});

const forEveryEnvelope = (numRuns, check) =>
  fc.assert(fc.asyncProperty(envelopes, check), { numRuns, endOnFailure: true });

/** A value as the manual says that it is in JSON. */
function inJson(value) {
  if (Buffer.isBuffer(value)) return isUtf8(value) ? value.toString() : { base64: value.toString('base64') };
  if (typeof value === 'bigint') return { integer: String(value) };
  if (typeof value === 'number')
    return Number.isFinite(value) ? exactly(value + 0, String(value + 0)) : String(value);
  if (Array.isArray(value)) return value.map(inJson);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name, inJson(member)]));
}
const exactly = (value, source) => (/^-?\d{16,}$/.test(source) ? { integer: source } : value);
const parse = (json) =>
  JSON.parse(json, (_, value, context?) =>
    typeof value === 'number' ? exactly(value, context.source) : value,
  );
const digestOf = (id) => `sha256:${createHash('sha256').update(id).digest('hex')}`;
const timeOf = (given) => (/^\d{4}-/.test(given) ? Date.parse(given) : Number(given));

test('any message reaches a module as it is, and the module can pass its headers on', async () => {
  const inline = `export default async (message, { send, reply }) => {
    const { text, json, attempt, task, traceparent, tracestate, ...fields } = message;
    await send('fields', { ...message.headers }, { headers: fields });
    if (message.replyTo) await reply('', { headers: message.headers });
  }`;
  const { run, sent } = await start({ module: { inline } });
  await forEveryEnvelope(200, async (message) => {
    expect(await run(message)).toEqual({ kind: 'done' });
    const parent = { 'drover-parent': expect.stringMatching(/^default\/test/) };
    expect(sent.splice(0).map(({ headers }) => headers)).toEqual([
      { ...message, properties: message.properties ?? {}, ...parent },
      ...(message.replyTo ? [{ ...message.headers, ...parent }] : []),
    ]);
  });
});

function expectRequest({ headers, body }, message) {
  const omitted = headers['drover-omitted']?.split(', ') ?? [];
  const { id, key, correlationId, replyTo, contentType } = message;
  const isPlainType = /^[ -~]+$/.test(contentType ?? '');
  const encoded = {
    'ce-id': omitted.includes('ce-id') ? digestOf(id) : id,
    'ce-subject': key,
    'drover-correlation-id': correlationId,
    'drover-reply-to': replyTo,
    'drover-content-type': isPlainType ? undefined : contentType,
  };
  for (const [name, value] of Object.entries(encoded)) {
    const isLeftOut = name !== 'ce-id' && omitted.includes(name);
    expect(decodeURIComponent(headers[name] ?? '')).toBe(isLeftOut ? '' : (value ?? '').toWellFormed());
  }
  if (isPlainType && !omitted.includes('content-type'))
    expect(headers['content-type']).toBe(contentType.trim());
  expect(timeOf(headers['ce-time'] ?? headers['drover-timestamp'])).toBe(message.timestamp);
  expect(parse(headers['drover-properties'])).toEqual(message.properties ?? {});
  expect([body, headers['content-encoding']]).toEqual([message.body ?? Buffer.alloc(0), undefined]);
  const [given, all] = [parse(headers['drover-headers']), inJson(message.headers)];
  if (omitted.includes('drover-headers'))
    expect(Object.entries(all)).toEqual(expect.arrayContaining(Object.entries(given)));
  else expect(given).toEqual(all);
}

test('any message reaches a web server whole, if the server takes headers that large', async () => {
  const { run, requests } = await startServer({ maxHeaderSize: 2 ** 26 });
  await forEveryEnvelope(100, async (message) => {
    expect(await run(message)).toEqual({ kind: 'done' });
    expect(requests.map(({ headers }) => headers['drover-omitted'])).toEqual([undefined]);
    expectRequest(requests.pop(), message);
  });
});

test('any message reaches a web server that takes 8 KiB of headers, which is told what is left out', async () => {
  const { run, requests, logged } = await startServer({ maxHeaderSize: 8192 });
  await forEveryEnvelope(100, async (message) => {
    expect([await run(message), requests.length]).toEqual([{ kind: 'done' }, 1]);
    expectRequest(requests.pop(), message);
  });
  await run({ key: 'k', headers: { large: 'x'.repeat(70_000), small: 1 } });
  expect(requests[0].headers).toMatchObject({
    'ce-subject': 'k',
    'drover-headers': '{"small":1}',
    'drover-omitted': 'drover-headers',
  });
  expect(logged.at(-1)).toMatchObject({ level: 'warn', messageId: 'id', omitted: 'drover-headers' });
});

test('a server that dies of a message with large headers has crashed', async () => {
  const { run } = await startServer({}, (response) => response.destroy());
  expect(await run({ headers: { large: 'x'.repeat(20_000) } })).toMatchObject({ kind: 'crashed' });
});

test('a server that takes large headers still gets them all after it has hung up once', async () => {
  const { run, requests } = await startServer({ maxHeaderSize: 2 ** 20 }, (response) =>
    requests.length === 1 ? response.destroy() : response.end(),
  );
  const headers = { large: 'x'.repeat(20_000) };
  expect(await run({ headers })).toEqual({ kind: 'done' });
  expect(requests.map((request) => JSON.parse(request.headers['drover-headers']))).toEqual([
    headers,
    headers,
  ]);
});

test('any message reaches a program, in files where variables are too small', async () => {
  const [folder, temporary] = [scratch(), scratch()];
  vi.stubEnv('TMPDIR', temporary);
  onTestFinished(() => void vi.unstubAllEnvs());
  const script =
    'cd "$0"; cat >body; env -0 >variables; for file in "$TMPDIR"/*/*; do cp "$file" .; done; true';
  const { run } = await start({ exec: { command: ['sh', '-c', script, folder] } });
  const read = (name) => readFileSync(join(folder, name));
  await forEveryEnvelope(60, async (message) => {
    expect([await run(message), readdirSync(temporary)]).toEqual([{ kind: 'done' }, []]);
    const env = Object.fromEntries(
      String(read('variables'))
        .split('\0')
        .map((line) => line.split(/=(.*)/s)),
    );
    const valueOf = (name) => (env[`${name}_FILE`]?.endsWith(`/${name}`) ? String(read(name)) : env[name]);
    const { id, key, contentType, correlationId, replyTo } = message;
    const names = ['MESSAGE_ID', 'KEY', 'CONTENT_TYPE', 'CORRELATION_ID', 'REPLY_TO'];
    expect(names.map((name) => valueOf(`DROVER_${name}`))).toEqual(
      [id, key, contentType, correlationId, replyTo].map((value) =>
        value?.toWellFormed().replaceAll('\0', '\uFFFD'),
      ),
    );
    if (env.DROVER_MESSAGE_ID_FILE) expect(env.DROVER_MESSAGE_ID).toBe(digestOf(id));
    expect(parse(valueOf('DROVER_HEADERS'))).toEqual(inJson(message.headers));
    expect(Object.keys(message.headers)).toEqual(
      expect.arrayContaining(Object.keys(parse(env.DROVER_HEADERS))),
    );
    expect(parse(env.DROVER_PROPERTIES)).toEqual(message.properties ?? {});
    expect([read('body'), timeOf(env.DROVER_TIMESTAMP)]).toEqual([
      message.body ?? Buffer.alloc(0),
      message.timestamp,
    ]);
  });
});

test('a body of more than can be sent is still handled', async () => {
  const body = Buffer.alloc(60 * 2 ** 20);
  const module = await start({
    module: { inline: "export default ({ body }, { send }) => send('size', body.length)" },
  });
  const program = await start({ exec: { command: ['sh', '-c', `test $(wc -c) = ${body.length}`] } });
  const server = await startServer({});
  for (const { run } of [module, program, server]) expect(await run({ body })).toEqual({ kind: 'done' });
  expect([Number(Buffer.from(module.sent[0].body)), server.requests[0].body.length]).toEqual([
    body.length,
    body.length,
  ]);
});

test("the end of a program's standard error is its stack, with logins hidden", async () => {
  const script = 'seq -f "%0100g" 1000 >&2; echo "  at mysql://ann:secret@db" >&2; echo Because >&2; exit 1';
  const { run } = await start({ exec: { command: ['sh', '-c', script] } });
  const numbers = range(39).map((index) => String(962 + index).padStart(100, '0'));
  expect(await run({})).toMatchObject({
    error: 'Exit code 1: Because',
    stack: [...numbers, '  at mysql://***@db', 'Because'].join('\n'),
  });
});

test('programs leave no file descriptor open, whether or not they start', async () => {
  const openFiles = () => readdirSync('/dev/fd').length;
  const [{ run, runner }, before] = [await start({ exec: { command: ['true'] } }), openFiles()];
  const tooLarge = await start({ exec: { command: ['true', 'x'.repeat(3_000_000)] } });
  await Promise.all(range(20).map(() => run({ body: Buffer.alloc(200_000) })));
  expect(await tooLarge.run({})).toMatchObject({ error: expect.stringContaining('did not start') });
  await Promise.all([runner.close(), tooLarge.runner.close()]);
  // Node keeps a few of its own once it has started a process.
  await expect.poll(openFiles).toBeLessThan(before + 5);
});

test.each([
  ["setTimeout(() => { throw new Error('Stray') })", 'Uncaught error: Stray'],
  ['process.exit(3)', 'The handler exited with code 3'],
])("a module's crash has a stack: %s", async (statement, error) => {
  const { run } = await start({ module: { inline: `export default () => new Promise(() => ${statement})` } });
  expect(await run({})).toEqual({ kind: 'crashed', error, stack: expect.stringContaining('inline-handler') });
});

test('attempts that an uncaught error leaves waiting do not hold up the restart for long', async () => {
  const inline = `export default ({ id }) => new Promise(() => id === 'bad' && setTimeout(() => { throw new Error('Gone') }))`;
  const { run, logged } = await start({ module: { inline } });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const outcomes = Promise.all([run({}), run({ id: 'bad' })]);
  await until(() => logged.length > 0);
  vi.advanceTimersByTime(20_000);
  vi.useRealTimers();
  expect(await outcomes).toMatchObject([{ kind: 'crashed' }, { kind: 'crashed' }]);
});

test('a module can stringify headers that hold a long integer', async () => {
  const inline = "export default ({ headers }, { send }) => send('json', JSON.stringify(headers))";
  const { run, sent } = await start({ module: { inline } });
  const headers = { order: 9_007_199_254_740_993n, list: [-9_007_199_254_740_993n] };
  expect(await run({ id: 'a', body: Buffer.alloc(0), timestamp: 0, headers })).toEqual({ kind: 'done' });
  expect(Buffer.from(sent[0].body).toString()).toBe('{"order":9007199254740993,"list":[-9007199254740993]}');
});

const OUTBOX = [
  '{"type":"send","to":"invoices","body":{"order":7},"delay":"10s"}',
  '{"type":"reply","bodyBase64":"/wA="}',
];
const OUTBOX_TYPE = { 'content-type': 'application/vnd.drover.outbox' };

/** Each writes the message's body as its outbox, and fails if the message has a key. */
const outboxWriters = {
  exec: () => start({ exec: { command: ['sh', '-c', 'cat >>"$DROVER_OUTBOX"; test -z "$DROVER_KEY"'] } }),
  http: () =>
    startServer({}, (response, { headers, body }) =>
      response.writeHead(headers['ce-subject'] ? 500 : 200, OUTBOX_TYPE).end(body),
    ),
};

test.each(Object.keys(outboxWriters))(
  'an %s handler sends and replies, and is done only once that is confirmed',
  async (kind) => {
    const { run, sent, broker } = await outboxWriters[kind]();
    const body = Buffer.from(OUTBOX.join('\r\n'));
    expect(await run({ body, replyTo: 'caller', correlationId: 'c' })).toEqual({ kind: 'done' });
    expect(sent.splice(0)).toMatchObject([
      {
        destination: 'invoices',
        body: new TextEncoder().encode('{"order":7}'),
        delayMs: 10_000,
        contentType: 'application/json',
      },
      { destination: 'caller', body: new Uint8Array([255, 0]), correlationId: 'c' },
    ]);

    expect(await run({ body, key: 'fail' })).toMatchObject({ kind: 'failed' });
    expect(await run({ body: Buffer.from(`${OUTBOX[0]}\n{"type":"send"`) })).toMatchObject({
      kind: 'failed',
      error: expect.stringMatching(/^Nothing was sent.* The line {"type":"send" is malformed/),
    });
    expect(sent).toEqual([]);

    broker.answer = () => Promise.reject(new Error('The queue is full'));
    expect(await run({ body })).toMatchObject({ kind: 'failed', error: 'The queue is full' });
    const stop = new Stop();
    broker.answer = () => new Promise(() => stop.request(new Error('Timed out')));
    expect(await run({ body }, stop)).toMatchObject({ kind: 'failed', error: 'Timed out' });
  },
);

test('a response of any other type sends nothing', async () => {
  const { run, sent } = await startServer({}, (response) => response.end(OUTBOX[0]));
  expect([await run({}), sent]).toEqual([{ kind: 'done' }, []]);
});

test('a program defers with a line in its outbox, whatever its exit code, and then sends nothing', async () => {
  const { run, sent } = await outboxWriters.exec();
  const body = Buffer.from(`${OUTBOX[0]}\n{"type":"failed","defer":true,"retryAfter":5000}`);
  for (const key of [undefined, 'fail'])
    expect(await run({ body, key })).toMatchObject({ kind: 'failed', defer: true, retryAfterMs: 5000 });
  expect(sent).toEqual([]);
});

test("a program's last line of standard error can tell of a 429", async () => {
  const { run } = await start({ exec: { command: ['sh', '-c', 'cat >&2; exit $DROVER_KEY'] } });
  const body = Buffer.from('curl: (22) The requested URL returned error: 429');
  expect(await run({ body, key: '22' })).toMatchObject({ tooManyRequests: true });
  expect(await run({ body, key: '65' })).not.toHaveProperty('tooManyRequests');
  expect(await run({ key: '22' })).not.toHaveProperty('tooManyRequests');
});

test('a web server defers with a header', async () => {
  const headers = { 'drover-defer': 'true', 'retry-after': '5' };
  const { run } = await startServer({}, (response) => response.writeHead(503, headers).end());
  expect(await run({})).toMatchObject({ kind: 'failed', defer: true, retryAfterMs: 5000 });
});

/** Each sends to the queue that its message came from, with the body as the priority. */
const queueReaders = {
  module: () =>
    start({
      module: { inline: "export default (m, { send }) => send(m.queue, '', { priority: m.json() })" },
    }),
  python: () => start({ python: { inline: 'def handle(m, c): c.send(m.queue, "", priority=m.json())' } }),
  exec() {
    const script = `printf '{"type":"send","to":"%s","priority":%s}' $DROVER_QUEUE $(cat) >"$DROVER_OUTBOX"`;
    return start({ exec: { command: ['sh', '-c', script] } });
  },
  http: () =>
    startServer({}, (response, { headers, body }) =>
      response
        .writeHead(200, OUTBOX_TYPE)
        .end(`{"type":"send","to":"${headers['drover-queue']}","priority":${body}}`),
    ),
};

test.each(Object.keys(queueReaders))(
  'a handler of kind %s learns the queue, and sends with a priority',
  async (kind) => {
    const { run, sent } = await queueReaders[kind]();
    const runWith = (priority) => run({ body: Buffer.from(priority), properties: { queue: 'urgent' } });
    expect(await runWith('255')).toEqual({ kind: 'done' });
    expect(await runWith('256')).toMatchObject({ error: expect.stringContaining('from 0 to 255') });
    expect(sent).toMatchObject([{ destination: 'urgent', priority: 255 }]);
  },
);
