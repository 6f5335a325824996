import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { serveJson } from '../../src/common/http.ts';

test('routes answer with JSON or text, at once or later, and one that fails shows nothing', async () => {
  const routes = {
    '/json': () => ({ ok: false }),
    '/text': async () => ({ ok: true, text: { type: 'text/plain', content: 'up 1\n' } }),
    '/broken': () => Promise.reject(new Error('private')),
  };
  const server = await serveJson(routes, 0, '127.0.0.1');
  onTestFinished(() => void server.close());
  async function get(path) {
    const response = await fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}${path}`);
    return [response.status, response.headers.get('content-type'), await response.text()];
  }
  expect(await Promise.all(['/json', '/text?a=1', '/broken', '/other'].map(get))).toEqual([
    [503, 'application/json', '{"ok":false}'],
    [200, 'text/plain', 'up 1\n'],
    [500, 'application/json', '{"ok":false}'],
    [404, 'application/json', '{"ok":false}'],
  ]);
});
