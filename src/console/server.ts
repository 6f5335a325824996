// The console's HTTP: the page's files, and JSON in and out.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readdir, readFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { extname, join } from 'node:path';
import { MIB, readUpTo } from '../common/bytes.ts';
import { tryJson } from '../common/json.ts';
import { codeOf } from '../common/problem.ts';
import type { Failure } from './api.ts';
import { Rejection, shownProblem } from './failure.ts';
import { admit, SECURITY_HEADERS } from './guard.ts';

const HOST = '127.0.0.1';
const USUAL_PORT = 9760;
const MAX_BODY_BYTES = MIB;
const TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.js': 'text/javascript',
  '.css': 'text/css',
  '.svg': 'image/svg+xml',
};

export interface ApiRequest {
  method: string;
  /** What follows `api/`. */
  path: string;
  query: URLSearchParams;
  body: unknown;
}

export type Api = (request: ApiRequest) => Promise<unknown>;

interface Answer {
  status: number;
  type: string;
  content: string | Buffer;
  headers?: Record<string, string>;
}

export async function serve(api: Api, port: number | undefined): Promise<{ address: string; close(): void }> {
  const token = randomBytes(16).toString('hex');
  const files = await readPage();

  async function answer(request: IncomingMessage): Promise<Answer> {
    const { method = '' } = request;
    const [, path = '', query] = /^([^?]*)\??(.*)$/.exec(admit(request, token)) ?? [];
    if (path.startsWith('/api/')) {
      const body = method === 'POST' ? await readJson(request) : undefined;
      return json(
        200,
        await api({ method, path: path.slice('/api/'.length), query: new URLSearchParams(query), body }),
      );
    }
    // The page's addresses are relative to its folder.
    if (path === '')
      return { status: 302, type: 'text/plain', content: '', headers: { location: `/${token}/` } };
    const file = method === 'GET' && files.get(path.slice(1) || 'index.html');
    if (!file)
      throw new Rejection(404, 'NotFound', 'There is no such page. Open the address that drover ui printed.');
    return file;
  }

  const server = createServer((request, response) => {
    void answer(request)
      .catch((error: unknown) => failure(error, request))
      .then(({ status, type, content, headers }) =>
        response
          .writeHead(status, { ...SECURITY_HEADERS, ...headers, 'content-type': `${type}; charset=utf-8` })
          .end(content),
      );
  });
  await listen(server, port);
  return {
    address: `http://${HOST}:${(server.address() as AddressInfo).port}/${token}/`,
    close: () => server.close().closeAllConnections(),
  };
}

async function listen(server: Server, port: number | undefined): Promise<void> {
  try {
    await once(server.listen(port ?? USUAL_PORT, HOST), 'listening');
  } catch (error) {
    if (port === undefined) return listen(server, 0);
    const cause =
      codeOf(error) === 'EADDRINUSE' ? 'is in use' : `cannot be opened (${String(codeOf(error))})`;
    throw new Error(`Port ${port} ${cause}. Name another with --port, or leave that out.`);
  }
}

/** All at the start, so that no request's path ever reaches the file system. */
async function readPage(): Promise<Map<string, Answer>> {
  const folder = join(import.meta.dirname, 'page');
  const files = new Map<string, Answer>();
  for (const name of await readdir(folder)) {
    const type = TYPES[extname(name)];
    if (type) files.set(name, { status: 200, type, content: await readFile(join(folder, name)) });
  }
  return files;
}

async function readJson(request: IncomingMessage): Promise<unknown> {
  // No form can send this type, and another site's script would have to ask first.
  if (!/^application\/json\s*(?:;|$)/i.test(request.headers['content-type'] ?? ''))
    throw new Rejection(415, 'InvalidRequest', 'The content type must be application/json.');
  const bytes = await readUpTo(request.iterator({ destroyOnReturn: false }), MAX_BODY_BYTES);
  // A browser reads the answer only once it has sent all.
  request.resume();
  if (bytes.length > MAX_BODY_BYTES)
    throw new Rejection(
      413,
      'InvalidRequest',
      'A request can be 1 MiB at most. For a larger message, use drover send.',
    );
  const body = tryJson(bytes.toString());
  if (body === undefined) throw new Rejection(400, 'InvalidRequest', 'The request is not JSON.');
  return body;
}

function json(status: number, value: unknown): Answer {
  return { status, type: 'application/json', content: JSON.stringify(value ?? {}) };
}

/** The page reads JSON, and a person who has opened an address reads text. */
function failure(error: unknown, { url = '' }: IncomingMessage): Answer {
  const [status, problem] = [error instanceof Rejection ? error.status : 500, shownProblem(error)];
  if (/^\/[^/]*\/api\//.test(url)) return json(status, { problem } satisfies Failure);
  return { status, type: 'text/plain', content: `${problem.message}\n` };
}
