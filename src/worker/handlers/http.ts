import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { connect } from 'node:net';
import { urlToHttpOptions } from 'node:url';
import { codeOf, messageOf, type Problem } from '../../common/problem.ts';
import { ExternalRunner } from './external-runner.ts';
import { outcomeOf, requestHeaders, type Response } from './http-protocol.ts';
import { UNSTARTED, type Attempt, type Outcome, type RunnerHost } from './runner.ts';

const STARTUP_MS = 10_000;
const CONNECT_TIMEOUT_MS = 2000;
/** Below the idle timeout of common servers, so that they seldom close a connection as it is reused. */
const IDLE_CONNECTION_MS = 1500;
const MAX_ERROR_BYTES = 1000;
const NO_BYTES = Buffer.alloc(0);

type PostResult =
  | { kind: 'answered'; response: Response }
  | { kind: 'unreachable' }
  | { kind: 'cut'; error: string; maybeStale: boolean }
  | { kind: 'broken'; error: string };

/** Posts each message to a web server. */
export class HttpRunner extends ExternalRunner {
  private readonly target: http.RequestOptions;
  private readonly headersOf: (attempt: Attempt) => string[];
  private readonly transport: typeof http | typeof https;
  private readonly agent: http.Agent;

  constructor(url: URL, host: RunnerHost) {
    super(() => checkListening(url), STARTUP_MS, host);
    const { hostname, port, path } = urlToHttpOptions(url);
    this.target = { method: 'POST', hostname, port, path };
    this.headersOf = requestHeaders(url, host);
    this.transport = url.protocol === 'https:' ? https : http;
    this.agent = new this.transport.Agent({ keepAlive: true, timeout: IDLE_CONNECTION_MS });
  }

  async run(attempt: Attempt): Promise<Outcome> {
    const first = await this.post(attempt, this.agent);
    // The server may have closed an idle connection just then, which a new one tells from a crash.
    const last = first.kind === 'cut' && first.maybeStale ? await this.post(attempt, false) : first;
    if (last.kind === 'answered') return outcomeOf(last.response, Date.now());
    if (last.kind === 'broken') return { kind: 'failed', error: last.error };
    if (last.kind === 'unreachable') this.markUnavailable();
    return first.kind === 'cut' ? { kind: 'crashed', error: first.error } : UNSTARTED;
  }

  override async close(): Promise<void> {
    await super.close();
    this.agent.destroy();
  }

  private post(attempt: Attempt, agent: http.Agent | false): Promise<PostResult> {
    const { stop, message } = attempt;
    const request = this.transport.request({ ...this.target, agent, headers: this.headersOf(attempt) });
    return new Promise((resolve) => {
      let isAnswering = false;
      function fail(error: unknown): void {
        resolve(classifyError(error, request.reusedSocket && !isAnswering));
      }
      // A server may answer, and close, before it has read the body. That error comes after the answer.
      request.on('error', (error) => isAnswering || fail(error));
      request.on('response', (response) => {
        isAnswering = true;
        readAnswer(response.on('error', fail), resolve);
      });
      stop.listen((reason) => {
        request.destroy(reason);
        fail(reason);
      });
      request.end(message.body ?? undefined);
    });
  }
}

function classifyError(error: unknown, maybeStale: boolean): PostResult {
  if (failedToConnect(error)) return { kind: 'unreachable' };
  if (!['ECONNRESET', 'EPIPE'].includes(String(codeOf(error))))
    return { kind: 'broken', error: `The request failed: ${messageOf(error)}` };
  return { kind: 'cut', error: 'The server closed the connection with no full answer', maybeStale };
}

function failedToConnect(error: unknown): boolean {
  if (error instanceof AggregateError) return error.errors.every(failedToConnect);
  return (
    error instanceof Error && 'syscall' in error && ['connect', 'getaddrinfo'].includes(String(error.syscall))
  );
}

/** Reads to the end, since only a whole response shows that the handler has finished. */
function readAnswer(response: http.IncomingMessage, done: (exchange: PostResult) => void): void {
  let start: Buffer = NO_BYTES;
  response.on('data', (chunk: Buffer) => {
    if (start.length < MAX_ERROR_BYTES) start = Buffer.concat([start, chunk]).subarray(0, MAX_ERROR_BYTES);
  });
  response.on('end', () => {
    const { statusCode: status = 0, headers } = response;
    done({
      kind: 'answered',
      response: { status, retryAfter: headers['retry-after'], text: start.toString() },
    });
  });
}

async function checkListening({ hostname, port, protocol, host }: URL): Promise<Problem | undefined> {
  const socket = connect(
    Number(port || (protocol === 'https:' ? 443 : 80)),
    hostname.replace(/^\[|\]$/g, ''),
  );
  try {
    await once(socket, 'connect', { signal: AbortSignal.timeout(CONNECT_TIMEOUT_MS) });
    return undefined;
  } catch {
    return {
      reason: 'HandlerUnreachable',
      message: `Nothing accepts connections at ${host}, so intake is paused. Check the handler's container, and the port in handler.http.url.`,
    };
  } finally {
    socket.destroy();
  }
}
