// What names a message in the log, and its parent in what it sends.
import { expect, test } from 'vitest';
import { until } from '../support/basics.ts';
import { start } from '../support/handler-runners.ts';
import { dedent } from '../support/python.ts';
import { rabbit } from '../support/rabbit.ts';
import { handler, startWorker, takeDeadLetters } from '../support/worker.ts';

const traceIdOf = (id) => id.repeat(32);
/** A message with a trace of its own. Its id is one hex digit. */
const traced = (id) => ({ id, headers: { traceparent: `00-${traceIdOf(id)}-${'1'.repeat(16)}-01` } });
const about = (id) => ({ messageId: id, attempt: 1, traceId: traceIdOf(id) });
const NONE = {};

/** By each line's text, the fields that name a message. */
const namesIn = (logged) =>
  Object.fromEntries(
    logged.map(({ msg, messageId, attempt, traceId }) => [msg, { messageId, attempt, traceId }]),
  );

test("a module's console names the attempt that prints, and none once that has ended", async () => {
  const inline = `console.log('loading');
    const both = Promise.withResolvers();
    let later;
    export default async ({ id }, { log }) => {
      if (id === 'c') return later.resolve(), later.promise.then(() => {});
      if (id === 'a') (later = Promise.withResolvers()).promise.then(() => console.log('left by a'));
      if (id === 'b') both.resolve();
      await both.promise;
      console.log('out ' + id);
      process.stderr.write('err ' + id + '\\n');
      log.info('log ' + id);
    }`;
  const { run, logged } = await start({ module: { inline } });
  await Promise.all([run(traced('a')), run(traced('b'))]);
  await run(traced('c'));
  const ofEach = ['a', 'b'].flatMap((id) =>
    ['out', 'err', 'log'].map((kind) => [`${kind} ${id}`, about(id)]),
  );
  expect(namesIn(logged)).toEqual({ loading: NONE, 'left by a': NONE, ...Object.fromEntries(ofEach) });
});

test("in a batch, a hook's lines name its message, and a send names the parent that it is given", async () => {
  const inline = `export function beforeMessage({ id }, { log }) { log.info('log ' + id); console.log('out ' + id) }
    export default async (messages, { log, send }) => {
      log.info('batch of ' + messages.length);
      for (const parent of [undefined, 'b', 'shop/other/7']) await send('out', '', { headers: { 'drover-parent': parent } });
    }`;
  const { runBatch, logged, sent } = await start({ module: { inline } }, { hasBatches: true });
  const parents = () => sent.splice(0).map(({ headers }) => headers['drover-parent']);
  await runBatch([traced('a'), traced('b')]);
  expect(parents()).toEqual(['default/test', 'default/test/b', 'default/test']);
  await runBatch([traced('c')]);
  expect(parents()).toEqual(Array(3).fill('default/test/c'));
  const ofEach = ['a', 'b', 'c'].flatMap((id) => ['out', 'log'].map((kind) => [`${kind} ${id}`, about(id)]));
  expect(namesIn(logged)).toEqual({
    'batch of 2': NONE,
    'batch of 1': about('c'),
    ...Object.fromEntries(ofEach),
  });
  expect(logged.find(({ msg }) => msg === 'out b')).toMatchObject({ firstMessageId: 'a', batchSize: 2 });
});

test.each([
  ['threads', 'def', 'both.wait()'],
  ['tasks', 'async def', 'await asyncio.to_thread(both.wait)'],
])("Python's print names the attempt, and the lines of two %s do not mix", async (_, def, wait) => {
  const inline = dedent(`
    import asyncio, sys, threading
    both = threading.Barrier(2)
    print("loading")
    ${def} handle(message, context):
        print("begun by", message.id, end=" ")
        ${wait}
        print("and ended\\nsecond", message.id)
        context.log.info("log %s", message.id)
        sys.stderr.write(f"unfinished {message.id}")
  `);
  const { run, logged } = await start({ python: { inline, processes: 1 } });
  await until(() => logged.length > 0);
  await Promise.all([run(traced('a')), run(traced('b'))]);
  const ofEach = ['a', 'b'].flatMap((id) =>
    [`begun by ${id} and ended`, `second ${id}`, `log ${id}`, `unfinished ${id}`].map((msg) => [
      msg,
      about(id),
    ]),
  );
  await expect.poll(() => namesIn(logged)).toEqual({ loading: NONE, ...Object.fromEntries(ofEach) });
});

test("what Python has flushed before it exits is the crash's error", async () => {
  const inline = dedent(`
    import os
    def handle(message, context):
        print("No", end=" ", flush=True)
        print("licence", end="", flush=True)
        os._exit(3)
  `);
  const { run } = await start({ python: { inline, processes: 1 } });
  expect(await run(traced('a'))).toMatchObject({
    error: expect.stringMatching(/: No licence$/),
    stack: 'No licence',
  });
});

test("a process's standard error names a message only while it has no other", async () => {
  const script = `echo '{"type":"ready","protocol":1,"concurrency":2}'
    take() { while read -r line; do case $line in *'"type":"message"'*) return;; esac; done; }
    take; echo alone >&2; echo '{"type":"done","tag":1}'
    take; take; echo together >&2
    echo '{"type":"log","tag":3,"text":"tagged"}'; echo '{"type":"done","tag":2}'; echo '{"type":"done","tag":3}'
    cat >/dev/null`;
  const { run, logged } = await start({ process: { command: ['sh', '-c', script], processes: 1 } });
  await run(traced('a'));
  await until(() => logged.length > 0);
  await Promise.all([run(traced('b')), run(traced('c'))]);
  await expect.poll(() => namesIn(logged)).toEqual({ alone: about('a'), together: NONE, tagged: about('c') });
});

test("a program's output names its message, and any id makes a header that brokers take", async () => {
  const script = `echo out; echo err >&2; echo '{"type":"send","to":"out"}' > "$DROVER_OUTBOX"`;
  const { run, logged, sent } = await start({ exec: { command: ['sh', '-c', script] } });
  await run(traced('a'));
  await expect.poll(() => namesIn(logged)).toEqual({ out: about('a'), err: about('a') });
  await run({ id: `é/\r\n\udc80${'x'.repeat(1000)}` });
  expect(sent.map(({ headers }) => headers)).toEqual([
    { ...traced('a').headers, 'drover-parent': 'default/test/a' },
    { 'drover-parent': `default/test/é/\uFFFD\uFFFD\uFFFD${'x'.repeat(250)}` },
  ]);
});

test("the worker's lines and the dead letter lead to the parent, and not to the one before", async () => {
  const queue = await rabbit.createQueue();
  const code = handler(`
    if (text === 'child') throw new Error('No address');
    await context.send('${queue}', 'child', { headers: message.headers })`);
  const retry = { attempts: 2, backoff: '10ms' };
  const worker = startWorker({ queue, code, retry, env: { DROVER_LOG_LEVEL: 'debug' } });
  const headers = { ...traced('a').headers, 'drover-parent': 'shop/orders/orders/0:7' };
  await rabbit.publish(queue, ['parent'], { messageId: 'a', headers });
  const [letter] = await takeDeadLetters(queue);
  expect(letter.headers).toMatchObject({ 'drover-parent': 'default/test/a' });
  const child = { ...about('a'), messageId: letter.messageId, parentGroup: 'default/test', parentId: 'a' };
  await expect
    .poll(() => worker.logged('Dead-lettered'))
    .toMatchObject([{ ...child, attempt: 2, attempts: 2 }]);
  expect(worker.logged('The attempt failed')).toMatchObject([child, { ...child, attempt: 2 }]);
  expect(worker.logged('Done')).toMatchObject([
    { ...about('a'), parentGroup: 'shop/orders', parentId: 'orders/0:7' },
  ]);
});
