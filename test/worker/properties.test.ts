import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { gunzipSync, gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';
import { startWorker, takeDeadLetters } from '../support/worker.ts';

const PROPERTIES = { contentEncoding: 'gzip', type: 'order.paid', appId: 'shöp', priority: 3 };

async function handleCompressed(handler) {
  const queue = await rabbit.createQueue();
  await rabbit.publish(queue, [gzipSync('unpacked')], PROPERTIES);
  return startWorker({ queue, handler });
}

test.each([
  [
    'a module',
    {
      module: {
        inline: `import { gunzipSync } from 'node:zlib';
          export default ({ body, properties }) => console.log(gunzipSync(body) + JSON.stringify(properties))`,
      },
    },
  ],
  ['a program', { exec: { command: ['sh', '-c', 'gunzip; printf %s "$DROVER_PROPERTIES"'] } }],
])("%s gets RabbitMQ's properties, and a compressed body as it is", async (_, handler) => {
  const worker = await handleCompressed(handler);
  const { msg } = await until(() => worker.lines.find(({ stream }) => stream === 'stdout'));
  expect([msg.slice(0, 8), JSON.parse(msg.slice(8))]).toEqual(['unpacked', PROPERTIES]);
});

test("a web server gets RabbitMQ's properties, and a compressed body as it is", async () => {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const arrived = once(server, 'request');
  await handleCompressed({ http: { url: `http://127.0.0.1:${(server.address() as any).port}/` } });
  const [request] = await arrived;
  expect(String(gunzipSync(await buffer(request)))).toBe('unpacked');
  expect(JSON.parse(request.headers['drover-properties'])).toEqual(PROPERTIES);
});

test('a module can pass on unusual headers through the broker', async () => {
  const queue = await rabbit.createQueue();
  await rabbit.publish(queue, ['first']);
  const code = `import { deepStrictEqual } from 'node:assert';
    const unusual = { long: 9007199254740993n, bytes: Buffer.from([255]), ['__proto__']: 'a', large: 'x'.repeat(70_000) };
    export default async (message, { send, config, log }) => {
      if (message.text() === 'first') return send(config.queue, 'second', { headers: unusual });
      if (message.text() === 'second') return send(config.queue, 'third', { headers: message.headers });
      const { 'drover-parent': _, ...passedOn } = message.headers;
      deepStrictEqual(passedOn, unusual);
      log.info('done');
    }`;
  const worker = startWorker({ queue, code, config: { queue } });
  await until(() => worker.count('done') + worker.count('The attempt failed'));
  expect(worker.logged('The attempt failed')).toEqual([]);
});

test('a send names a property of the wrong type', async () => {
  const queue = await rabbit.createQueue();
  const code = `export default (_, { send }) => send('${queue}', '', { correlationId: 5 })`;
  startWorker({ queue, code, retry: { attempts: 1 } });
  await rabbit.publish(queue, ['a']);
  const [{ headers }] = await takeDeadLetters(queue);
  expect(headers['drover-error']).toContain('correlationId must be a string');
});
