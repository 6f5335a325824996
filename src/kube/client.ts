import { once } from 'node:events';
import { request as plainRequest, type IncomingMessage } from 'node:http';
import { Agent, request as secureRequest, type RequestOptions } from 'node:https';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { tryJson } from '../common/json.ts';
import { valueAt } from '../common/objects.ts';
import { sleep, withTimeout } from '../common/time.ts';
import type { Login } from './login.ts';
import { PortForwardAgent } from './port-forward.ts';
import { pathOf, type Ref, type Resource } from './resources.ts';

const REQUEST_TIMEOUT_MS = 30_000;
/** The server sends a bookmark about once a minute, so a watch that is silent for longer is dead. */
const WATCH_SILENCE_MS = 150_000;
const TOO_MANY_REQUESTS = 429;
export const FIELD_MANAGER = 'drover';

export class ApiError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return error instanceof ApiError && statuses.includes(error.status);
}

interface Call {
  method?: string;
  body?: unknown;
  contentType?: string;
  signal?: AbortSignal;
  timeoutMs?: number;
}

/**
 * The Kubernetes API as plain JSON. The library's typed calls are not used,
 * as they drop fields that they do not know and connect anew each time.
 */
export class Kube {
  private readonly config: Login;
  private readonly agent: Agent;
  private readonly mayWrite: () => boolean;
  private answeredAt = '';

  constructor(
    config: Login,
    agent = new Agent({ keepAlive: true, keepAliveMsecs: 15_000 }),
    mayWrite = () => true,
  ) {
    this.config = config;
    this.agent = agent;
    this.mayWrite = mayWrite;
  }

  /** The time of the latest answer by the server's clock, which this machine's may be far from. */
  get serverTime(): number {
    return Date.parse(this.answeredAt) || Date.now();
  }

  /** The same API, but each write is refused unless `mayWrite` holds at that moment. */
  fenced(mayWrite: () => boolean): Kube {
    return new Kube(this.config, this.agent, mayWrite);
  }

  async get<T>(resource: Resource<T>, ref: Ref, timeoutMs?: number): Promise<T | undefined> {
    try {
      return await this.call<T>(pathOf(resource, ref), { timeoutMs });
    } catch (error) {
      if (hasStatus(error, 404)) return undefined;
      throw error;
    }
  }

  /** For a few objects, which need no pages. */
  async list<T>(resource: Resource<T>, namespace: string, query: Record<string, string>): Promise<T[]> {
    const path = `${pathOf(resource, { namespace })}?${new URLSearchParams(query).toString()}`;
    return (await this.call<{ items: T[] }>(path)).items;
  }

  /** As `get`, with only the right to list. */
  async getByList<T>(resource: Resource<T>, { namespace, name }: Ref): Promise<T | undefined> {
    return (await this.list(resource, namespace, { fieldSelector: `metadata.name=${name}` }))[0];
  }

  /** Server-side apply, which takes back any field that someone else has changed. */
  apply<T>(
    resource: Resource<T>,
    object: { metadata: Ref },
    { subresource = '', isDryRun = false } = {},
  ): Promise<T> {
    const query = `fieldManager=${FIELD_MANAGER}&force=true${isDryRun ? '&dryRun=All' : ''}`;
    const path = `${pathOf(resource, object.metadata)}${subresource}?${query}`;
    return this.call(path, { method: 'PATCH', body: object, contentType: 'application/apply-patch+yaml' });
  }

  /** A list of operations is a JSON Patch, and an object a merge patch. */
  patch<T>(resource: Resource<T>, ref: Ref, patch: object, subresource = ''): Promise<T> {
    const path = `${pathOf(resource, ref)}${subresource}?fieldManager=${FIELD_MANAGER}`;
    const contentType = `application/${Array.isArray(patch) ? 'json' : 'merge'}-patch+json`;
    return this.call(path, { method: 'PATCH', body: patch, contentType });
  }

  post<T>(path: string, body: object): Promise<T> {
    return this.call(path, { method: 'POST', body });
  }

  /** An agent whose HTTP requests go to a port of the pod, by way of the API server. */
  forwardTo(pod: Ref, port: number): PortForwardAgent {
    return new PortForwardAgent(this.config, pod, port);
  }

  async call<T>(path: string, call: Call = {}): Promise<T> {
    const body = await withTimeout(call.timeoutMs ?? REQUEST_TIMEOUT_MS, async (signal) =>
      text(await this.send(path, { ...call, signal })),
    );
    return JSON.parse(body) as T;
  }

  async *watch<T>(path: string, signal: AbortSignal): AsyncGenerator<T> {
    const response = await this.send(path, { signal });
    try {
      for await (const line of createInterface({ input: response })) yield JSON.parse(line) as T;
    } finally {
      response.destroy();
    }
  }

  /** A throttled request is made again when the server says, for as long as its signal allows. */
  private async send(path: string, call: Call): Promise<IncomingMessage> {
    for (;;) {
      const response = await this.sendOnce(path, call);
      const { statusCode = 0, headers } = response;
      this.answeredAt = headers.date ?? '';
      if (statusCode < 300) return response;
      const refusal = new ApiError(statusCode, refusalOf(await text(response)) ?? `HTTP ${statusCode}`);
      const retryAfterMs = statusCode === TOO_MANY_REQUESTS ? Number(headers['retry-after']) * 1000 : 0;
      if (!retryAfterMs) throw refusal;
      await sleep(retryAfterMs * (1 + Math.random() / 2), call.signal);
      if (call.signal?.aborted) throw refusal;
    }
  }

  private async sendOnce(
    path: string,
    { method, body, contentType = 'application/json', signal }: Call,
  ): Promise<IncomingMessage> {
    const cluster = this.config.getCurrentCluster();
    if (!cluster) throw new Error('No cluster is configured. Run the operator in a pod, or set KUBECONFIG.');
    const headers = { accept: 'application/json', 'content-type': contentType, 'user-agent': FIELD_MANAGER };
    const options: RequestOptions = { method, headers, signal };
    await this.config.applyToHTTPSOptions(options);
    if (body !== undefined && !this.mayWrite()) throw new Error('This operator is no longer the leader');
    const secure = cluster.server.startsWith('https:');
    if (secure && !cluster.proxyUrl) options.agent = this.agent;

    const request = (secure ? secureRequest : plainRequest)(
      cluster.server.replace(/\/$/, '') + path,
      options,
    );
    request.setTimeout(WATCH_SILENCE_MS, () => request.destroy(new Error('The API server fell silent')));
    request.on('error', () => {}).end(body === undefined ? undefined : JSON.stringify(body));
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    return response;
  }
}

function refusalOf(body: string): string | undefined {
  const message = valueAt(tryJson(body), ['message']);
  return typeof message === 'string' ? message : undefined;
}
