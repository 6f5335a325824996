// A real API server cannot be made to break a watch on cue, so this one is scripted.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { KubeConfig } from '@kubernetes/client-node';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { Kube } from '../../src/kube/client.ts';
import { Informer } from '../../src/kube/informer.ts';
import { PODS } from '../../src/kube/resources.ts';

const pod = (name, uid, resourceVersion) => ({ metadata: { namespace: 'shop', name, uid, resourceVersion } });
const line = (type, object) => `${JSON.stringify({ type, object })}\n`;
const list =
  (metadata, ...items) =>
  (response) =>
    response.end(JSON.stringify({ metadata, items }));

test('goes on through errors, resets and an expired version, and reports what it missed', async () => {
  const script = [
    (response) => response.writeHead(500).end('Not JSON'),
    list({ resourceVersion: '1', continue: 'more' }, pod('a', 'a1', '1')),
    list({ resourceVersion: '1' }, pod('b', 'b1', '1')),
    (response) =>
      response.write(`${line('ADDED', pod('c', 'c1', '2'))}${line('BOOKMARK', pod('', '', '3'))}{"half`, () =>
        response.socket.end(),
      ),
    (response) => response.end(line('ERROR', { code: 410, message: 'Too old' })),
    list({ resourceVersion: '9' }, pod('a', 'a2', '8'), pod('c', 'c1', '2')),
    // As from a server that has not reached the version.
    (response) => response.end(),
    list({ resourceVersion: '5' }, pod('a', 'a2', '8'), pod('c', 'c1', '2')),
    (response) => response.write(line('DELETED', pod('c', 'c1', '10'))),
  ];
  const asked: string[] = [];
  const server = createServer((request, response) => {
    const query = new URL(request.url ?? '', 'http://api').searchParams;
    asked.push(
      query.has('watch') ? `watch ${query.get('resourceVersion')}` : `list ${query.get('continue')}`,
    );
    script.shift()?.(response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const config = new KubeConfig();
  config.loadFromClusterAndUser(
    {
      name: 'api',
      server: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
      skipTLSVerify: true,
    },
    { name: 'user' },
  );

  const changes: string[] = [];
  const onChange = (before, after) =>
    changes.push(`${before?.metadata.uid ?? ''}>${after?.metadata.uid ?? ''}`);
  const stop = new AbortController();
  const running = new Informer(new Kube(config), { resource: PODS, onChange }).run(
    pino({ enabled: false }),
    stop.signal,
  );
  onTestFinished(async () => {
    stop.abort();
    await running;
    server.close();
  });
  await expect.poll(() => changes).toEqual(['>a1', '>b1', '>c1', 'a1>', '>a2', 'b1>', 'c1>']);
  expect(asked).toEqual([
    'list ',
    'list ',
    'list more',
    'watch 1',
    'watch 3',
    'list ',
    'watch 9',
    'list ',
    'watch 5',
  ]);
});
