// Each kind of runner, given batches directly.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { start, startServer } from '../support/handler-runners.ts';
import { run } from '../support/programs.ts';
import { dedent } from '../support/python.ts';
import { scratch } from '../support/scratch.ts';

const BATCHES = { hasBatches: true };
const TRACE = `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`;

const withBodies = (...bodies) => bodies.map((body) => ({ body: Buffer.from(body) }));
const failuresOf = (outcome) => ({ kind: outcome.kind, ...Object.fromEntries(outcome.failures ?? []) });
const jsonOf = ({ body }) => JSON.parse(Buffer.from(body).toString());

describe('a module', () => {
  const startModule = (inline, options = {}) => start({ module: { inline } }, { ...BATCHES, ...options });

  test('gets every message as it is, in order, even 10,000 or one', async () => {
    const { runBatch, sent } = await startModule(`export default (messages, { send }) =>
      send('seen', messages.map(({ id, attempt, body, headers, key, queue }) =>
        ({ id, attempt, body: body && body.toString('hex'), headers, key, queue })))`);
    const odd = [
      { body: null, attempt: 3, key: 'k' },
      { body: Buffer.alloc(0), headers: { a: 1 } },
      { body: Buffer.from([255, 0]), properties: { queue: 'urgent' } },
    ];
    expect(await runBatch(odd)).toEqual({ kind: 'done' });
    expect(jsonOf(sent.pop())).toEqual([
      { id: 'm0', attempt: 3, body: null, headers: {}, key: 'k' },
      { id: 'm1', attempt: 1, body: '', headers: { a: 1 } },
      { id: 'm2', attempt: 1, body: 'ff00', headers: {}, queue: 'urgent' },
    ]);
    for (const size of [1, 10_000]) {
      await runBatch(withBodies(...range(size).map(String)));
      const bodies = jsonOf(sent.pop()).map(({ body }) => Number(Buffer.from(body, 'hex')));
      expect(bodies).toEqual(range(size));
    }
  });

  test('fails single messages by their place in the batch, whatever it does to the list', async () => {
    const { runBatch } = await startModule(`export default (messages) => {
      for (const { text, fail } of messages.reverse().splice(0)) {
        if (text() === 'bad') fail(Object.assign(new Error('No address'), { permanent: true }));
        if (text() === 'later') fail({ message: 'Busy', defer: true, retryAfter: 50 });
        if (text() === 'text') fail('First'), fail('Second');
        if (text() === 'silent') fail();
      }
    }`);
    expect(failuresOf(await runBatch(withBodies('bad', 'good', 'later', 'text', 'silent', 'good')))).toEqual({
      kind: 'done',
      0: expect.objectContaining({ error: 'No address', permanent: true, stack: expect.any(String) }),
      2: expect.objectContaining({ error: 'Busy', defer: true, retryAfterMs: 50 }),
      3: expect.objectContaining({ error: 'First', permanent: false }),
      4: expect.objectContaining({ error: 'The handler gave no reason' }),
    });
  });

  test('fails as a whole if it throws, crashes, replies or has a send refused', async () => {
    const { runBatch, broker } = await startModule(`export default ([first], context) => {
      first.fail('Not reported');
      if (first.text() === 'throw') throw new Error('Deadlock');
      if (first.text() === 'reply') context.reply('');
      if (first.text() === 'send') context.send('full', '');
      if (first.text() === 'exit') process.exit(3);
    }`);
    broker.answer = () => Promise.reject(new Error('The queue is full'));
    const errors = { throw: 'Deadlock', reply: 'Use send', send: 'The queue is full' };
    for (const [body, error] of Object.entries(errors))
      expect(await runBatch(withBodies(body, 'a'))).toMatchObject({
        kind: 'failed',
        error: expect.stringContaining(error),
      });
    expect(await runBatch(withBodies('exit', 'a'))).toMatchObject({ kind: 'crashed' });
  });

  test('has its hooks called for each message, and one that throws fails that message alone', async () => {
    const { runBatch, sent } = await startModule(`const after = [];
      export const decode = (message) => ({ payload: message.json().data });
      export const beforeMessage = ({ payload }) => { if (payload === 'refused') throw new Error('Refused') };
      export default (messages, { send }) => send('seen', messages.map(({ payload }) => payload));
      export function afterMessage({ id }, { send }, error) {
        if (after.push(error?.message ?? null) === 4) send('after', after);
        if (id === 'm3') throw new Error('After');
      }`);
    const bodies = withBodies('{"data":"a"}', '{', '{"data":"refused"}', '{"data":"b"}');
    expect(failuresOf(await runBatch(bodies))).toEqual({
      kind: 'done',
      1: expect.objectContaining({ permanent: true }),
      2: expect.objectContaining({ error: 'Refused' }),
      3: expect.objectContaining({ error: 'After' }),
    });
    expect(sent.splice(0).map(jsonOf)).toEqual([
      ['a', 'b'],
      [null, expect.stringContaining('not JSON'), 'Refused', null],
    ]);
    // It is never called with an empty list.
    expect([failuresOf(await runBatch(withBodies('{')))[0].permanent, sent]).toEqual([true, []]);
  });

  test("logs the batch's size, sends in no message's trace, and hears of a fail that comes too late", async () => {
    const { runBatch, sent, logged } = await startModule(`export default ([first], { log, send }) => {
      if (globalThis.earlier) return globalThis.earlier.fail('Late');
      globalThis.earlier = first;
      log.info('Hello');
      send('out', '');
    }`);
    expect(await runBatch([{ id: 'a', headers: { traceparent: TRACE } }, {}])).toEqual({ kind: 'done' });
    expect(await runBatch([{}])).toEqual({ kind: 'done' });
    expect(logged).toMatchObject([
      { msg: 'Hello', firstMessageId: 'a', batchSize: 2 },
      { level: 'error', messageId: 'a', msg: expect.stringContaining('after its batch had ended') },
    ]);
    expect(sent.map(({ headers }) => headers)).toEqual([{ 'drover-parent': 'default/test' }]);
  });

  test('with tasks does not load', async () => {
    const { runner } = await startModule('export const tasks = { a() {} }', { isBroken: true });
    expect(runner.problem?.message).toContain('"tasks" is not for a group with batch');
  });
});

describe('a Python function', () => {
  const startPython = (source) => start({ python: { inline: dedent(source) } }, BATCHES);

  test.each(['def', 'async def'])('made with %s gets a list, and fails single messages', async (keyword) => {
    const { runBatch, sent } = await startPython(`
      from drover import PermanentError, RetryError
      ${keyword} handle(messages, context):
          context.send("seen", [[m.id, m.attempt, m.body and m.body.hex(), m.queue] for m in messages])
          messages.reverse()
          while messages:
              message = messages.pop(0)
              if message.key == "bad": message.fail(PermanentError("No address"))
              if message.key == "later": message.fail(RetryError("Busy", 2, defer=True))
              if message.key == "text": message.fail("First"), message.fail("Second")
              if message.key == "raise": raise ValueError("Deadlock")
    `);
    const outcome = await runBatch([
      { key: 'bad', body: Buffer.from([255, 0]), attempt: 2 },
      { body: null, properties: { queue: 'urgent' } },
      { key: 'later' },
      { key: 'text' },
    ]);
    expect(failuresOf(outcome)).toEqual({
      kind: 'done',
      0: expect.objectContaining({ error: 'PermanentError: No address', permanent: true }),
      2: expect.objectContaining({ defer: true, retryAfterMs: 2000 }),
      3: expect.objectContaining({ error: 'First' }),
    });
    expect(jsonOf(sent[0]).slice(0, 2)).toEqual([
      ['m0', 2, 'ff00', null],
      ['m1', 1, null, 'urgent'],
    ]);
    expect(await runBatch([{}])).toEqual({ kind: 'done' });
    expect(await runBatch([{ key: 'raise' }, { key: 'bad' }])).toMatchObject({
      error: 'ValueError: Deadlock',
    });
  });

  test('cannot fail a message where that would be lost, and can be tested with a made-up batch', async () => {
    const { runBatch } = await startPython(`
      import multiprocessing
      from drover.testing import make_batch
      held = []
      def refuse(message):
          message.fail("Lost")
      def handle(messages, context):
          if messages[0].key == "late": refuse(held[0])
          if messages[0].key == "forked":
              with multiprocessing.get_context("fork").Pool(1) as pool: pool.map(refuse, messages)
          held[:] = messages
          batch = make_batch([1, 2], key="k")
          refuse(batch[1])
          found = [(m.id, m.json(), m.key, m.failure) for m in batch]
          assert found == [("test-message-1", 1, "k", None), ("test-message-2", 2, "k", "Lost")], found
    `);
    expect(await runBatch([{}])).toEqual({ kind: 'done' });
    for (const key of ['late', 'forked'])
      expect(await runBatch([{ key }])).toMatchObject({
        error: expect.stringContaining('fail works only in'),
      });
  });

  test('tells of a 429 in the errors of the usual clients, with its Retry-After', async () => {
    const { runBatch } = await startPython(`
      from email.message import Message
      from types import SimpleNamespace
      from urllib.error import HTTPError
      def error(**fields):
          made = Exception("Refused")
          vars(made).update(fields)
          return made
      def handle(messages, context):
          headers = Message()
          headers["Retry-After"] = "3"
          refused = HTTPError("http://api", 429, "Slow down", headers, None)
          past = {"retry-after": "Thu, 01 Jan 1970 00:00:00 GMT"}
          wrapped = error()
          wrapped.__cause__ = refused
          errors = [refused, wrapped, error(response=SimpleNamespace(status_code=429, headers=past)),
                    error(status=429, headers={"Retry-After": "nan"}), error(status=429, headers=headers, retry_after=1),
                    error(status=503, headers=headers)]
          for message, made in zip(messages, errors): message.fail(made)
    `);
    const { failures }: any = await runBatch(range(6).map(() => ({})));
    expect([...failures.values()].map((f) => [f.tooManyRequests, f.suggestedWaitMs, f.retryAfterMs])).toEqual(
      [
        [true, 3000, undefined],
        [true, 3000, undefined],
        [true, 0, undefined],
        [true, undefined, undefined],
        [true, undefined, 1000],
        [undefined, undefined, undefined],
      ],
    );
  });
});

/** Each answers a batch with the lines in its first message's body, and gives the bodies that it has seen. */
const lineWriters = {
  async process() {
    const script = `console.log('{"type":"ready","protocol":1,"batch":true}');
      require('readline').createInterface(process.stdin).on('line', (text) => {
        const { type, tag, messages } = JSON.parse(text);
        if (type !== 'batch') return;
        require('fs').writeFileSync(process.argv[1], messages.map((m) => JSON.stringify(m) + '\\n').join(''));
        console.log(messages[0].body.replace(/^{/gm, '{"tag":' + tag + ','));
        console.log(JSON.stringify({ type: 'done', tag }));
      })`;
    const file = join(scratch(), 'seen');
    const started = await start({ process: { command: [process.execPath, '-e', script, file] } }, BATCHES);
    return { ...started, seen: () => seenIn(file) };
  },
  async exec() {
    const script =
      'cat >"$0"; head -n1 "$0" | jq -r .body >"$DROVER_OUTBOX"; test $(wc -l <"$0") = $DROVER_BATCH_SIZE';
    const file = join(scratch(), 'seen');
    return {
      ...(await start({ exec: { command: ['sh', '-c', script, file] } }, BATCHES)),
      seen: () => seenIn(file),
    };
  },
  async http() {
    const bytesOf = ({ data_base64: data }) => (data === undefined ? null : Buffer.from(data, 'base64'));
    // With no content type, which must not make the failures pass for done.
    const started = await startServer(
      {},
      (response, request) => response.end(bytesOf(jsonOf(request)[0])),
      BATCHES,
    );
    const seen = () =>
      jsonOf(started.requests.at(-1)).map((event) => [
        event.droverindex,
        event.droverattempt,
        bytesOf(event),
      ]);
    return { ...started, seen };
  },
};

function seenIn(file) {
  const lines = readFileSync(file, 'utf8').split('\n').slice(0, -1);
  return lines
    .map((line) => JSON.parse(line))
    .map(({ index, attempt, body, bodyBase64 }) => [
      index,
      attempt,
      bodyBase64 ? Buffer.from(bodyBase64, 'base64') : body === undefined ? null : Buffer.from(body),
    ]);
}

describe.each(Object.keys(lineWriters))('a handler of kind %s', (kind) => {
  const answering = (...lines) => withBodies(lines.join('\n'), 'b', 'c');

  test('gets any bodies intact, and fails single messages by their index', async () => {
    const { runBatch, seen, sent } = await lineWriters[kind]();
    const body = fc.option(
      fc.oneof(fc.uint8Array(), fc.string({ unit: 'binary' })).map((b: any) => Buffer.from(b)),
    );
    const messages = fc.array(fc.record({ body, attempt: fc.integer({ min: 1, max: 9 }) }));
    await fc.assert(
      fc.asyncProperty(messages, async (rest) => {
        const list = [{ body: Buffer.alloc(0), attempt: 1 }, ...rest];
        expect(await runBatch(list)).toEqual({ kind: 'done' });
        expect(seen()).toEqual(list.map((message, index) => [index, message.attempt, message.body]));
      }),
      { numRuns: 10 },
    );

    const lines = [
      '{"type":"failed","index":2,"error":"No address","permanent":true}',
      '{"type":"failed","index":0,"defer":true,"retryAfter":50}',
      '{"type":"failed","index":2,"error":"Second"}',
    ];
    for (const more of [[], ['{"type":"send","to":"out"}']])
      expect(failuresOf(await runBatch(answering(...lines, ...more)))).toEqual({
        kind: 'done',
        0: expect.objectContaining({ defer: true, retryAfterMs: 50 }),
        2: expect.objectContaining({ error: 'No address', permanent: true }),
      });
    expect(sent).toMatchObject([{ destination: 'out' }]);
  });

  test('has no message done if a result is malformed, or if it replies', async () => {
    const { runBatch, runner } = await lineWriters[kind]();
    const faults = {
      '{"type":"failed","index":3}': 'from 0 to 2',
      '{"type":"failed","index":"1"}': '"index" must be',
      '{"type":"failed","id":"m1","error":"Whole"}': 'Whole',
      '{"type":"done","index":0}': kind === 'process' ? 'ends the whole batch' : '"type" must be',
      '{"failed":[1]}': '"type" must be',
      '[{"type":"failed","index":1}]': 'not a JSON object',
      '{"type":"reply","body":"Thanks"}': 'Use send',
    };
    for (const [line, error] of Object.entries(faults)) {
      // A process is restarted after a fault, which a batch that is sent meanwhile may meet.
      await until(async () => runner.accepting && (await runBatch(answering(''))).kind === 'done');
      expect(await runBatch(answering(line))).toMatchObject({ error: expect.stringContaining(error) });
    }
  });
});

test('a program that knows no batches does not load, and is given none', async () => {
  const command = ['sh', '-c', `echo '{"type":"ready","protocol":1}'; cat >/dev/null`];
  const { runner, runBatch } = await start({ process: { command } }, { ...BATCHES, isBroken: true });
  expect(runner.problem?.message).toContain('the "ready" line does not have "batch": true');
  expect(await runBatch([{}])).toEqual({ kind: 'unstarted' });
});

test("a web server gets a batch in CloudEvents' batched mode", async () => {
  const { runBatch, requests } = await startServer({}, (response) => response.writeHead(204).end(), BATCHES);
  const headers = { traceparent: TRACE, 'drover-task': 'mail' };
  const message = { key: 'k', contentType: 'text/plain', headers, properties: { queue: 'urgent' } };
  expect(await runBatch([message])).toEqual({ kind: 'done' });
  expect(requests[0].headers).toMatchObject({
    'content-type': 'application/cloudevents-batch+json; charset=utf-8',
    'drover-config': '{}',
  });
  expect(jsonOf(requests[0])).toEqual([
    {
      specversion: '1.0',
      type: 'dev.drover.message',
      source: '/drover/default/test',
      id: 'm0',
      time: '1970-01-01T00:00:00.000Z',
      subject: 'k',
      datacontenttype: 'text/plain',
      data_base64: 'YQ==',
      traceparent: TRACE,
      droverindex: 0,
      droverattempt: 1,
      drovertask: 'mail',
      droverqueue: 'urgent',
      droverheaders: JSON.stringify(headers),
      droverproperties: '{"queue":"urgent"}',
    },
  ]);
});

test('the client that drover init writes for Go serves batches, and only in a group that has them', async () => {
  const folder = scratch({
    'drover.go': readFileSync('src/templates/go/drover.go', 'utf8'),
    'main.go': `package main
      import ("errors"; "time")
      func main() {
        ServeBatches(func(messages []Message, _ *Context) error {
          for _, message := range messages {
            if string(message.Body) == "\\xff" { message.Fail(Permanent{errors.New(message.Queue)}) }
            if string(message.Body) == "later" { message.Fail(Deferred(time.Second)) }
          }
          return nil
        })
      }`,
  });
  const command = [join(folder, 'worker')];
  await run('go', ['build', '-o', command[0], join(folder, 'main.go'), join(folder, 'drover.go')]);
  const { runBatch } = await start({ process: { command } }, BATCHES);
  const bad = { body: Buffer.from([255]), properties: { queue: 'urgent' } };
  expect(failuresOf(await runBatch([...withBodies('good', 'later'), bad]))).toEqual({
    kind: 'done',
    1: expect.objectContaining({ defer: true, retryAfterMs: 1000 }),
    2: expect.objectContaining({ error: 'urgent', permanent: true }),
  });
  const { runner } = await start({ process: { command } }, { isBroken: true });
  expect(runner.problem?.message).toContain('Call ServeBatches in a group with batch');
});
