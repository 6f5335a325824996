import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { urlToHttpOptions } from 'node:url';
import { codeOf, messageOf, type Problem } from '../../common/problem.ts';
import { ExternalRunner } from './external-runner.ts';
import { batchRequest } from './http-batch.ts';
import { outcomeOf, requestHeaders, shortenedHeaders, type Request, type Response } from './http-protocol.ts';
import { MAX_OUTBOX_BYTES, settleOutbox } from './outbox-lines.ts';
import { logFieldsOf, UNSTARTED, type Attempt, type Outcome, type RunnerHost } from './runner.ts';

const STARTUP_MS = 10_000;
const CONNECT_TIMEOUT_MS = 2000;
/** Below the idle timeout of common servers, so that they seldom close a connection as it is reused. */
const IDLE_CONNECTION_MS = 1500;
const MAX_ERROR_BYTES = 1000;
/** 431 is the standard's answer to headers that are too large. nginx and Tomcat say 400, and some others 413. */
const HEADERS_REFUSED = new Set([400, 413, 431]);
/** A response of this type holds what the handler wants sent. */
const OUTBOX_TYPE = /^application\/vnd\.drover\.outbox\s*(?:;|$)/i;
const BATCH_ANSWER = "the response's body, which for a batch must be empty or lines of JSON,";

type PostResult =
  | { kind: 'answered'; response: Response; outbox: Buffer[] | undefined }
  | { kind: 'unreachable' }
  | { kind: 'cut'; error: string; maybeStale: boolean }
  | { kind: 'broken'; error: string };

/** Posts each message, or each batch, to a web server. */
export class HttpRunner extends ExternalRunner {
  private readonly target: http.RequestOptions;
  private readonly requestOf: (attempt: Attempt) => Request;
  private readonly transport: typeof http | typeof https;
  private readonly agent: http.Agent;

  constructor(url: URL, host: RunnerHost) {
    super(() => checkListening(url), STARTUP_MS, host);
    const { hostname, port, path } = urlToHttpOptions(url);
    this.target = { method: 'POST', hostname, port, path };
    const headersOf = requestHeaders(url, host);
    this.requestOf = (attempt) =>
      attempt.batch
        ? batchRequest(attempt.batch, attempt, url, host)
        : { headers: headersOf(attempt), body: attempt.message.body };
    this.transport = url.protocol === 'https:' ? https : http;
    this.agent = new this.transport.Agent({ keepAlive: true, timeout: IDLE_CONNECTION_MS });
  }

  async run(attempt: Attempt): Promise<Outcome> {
    const request = this.requestOf(attempt);
    const first = await this.post(attempt, request, this.agent);
    const shortened =
      !attempt.batch && mayRefuseHeaders(first) && shortenedHeaders(request.headers, attempt.message);
    // A new connection tells a crash from an idle connection that was closed just then, and from a refusal.
    const isInDoubt = first.kind === 'cut' && (first.maybeStale || shortened);
    let last = isInDoubt ? await this.post(attempt, request, false) : first;
    if (shortened && mayRefuseHeaders(last)) {
      this.host.log.warn(
        { ...logFieldsOf(attempt), omitted: shortened.at(-1) },
        "The server refused a request with large headers, so it is sent again without the largest. To get them all, raise the server's limit on headers",
      );
      last = await this.post(attempt, { ...request, headers: shortened }, false);
    }
    if (last.kind === 'answered') {
      const outcome = outcomeOf(last.response, Date.now());
      if (outcome.kind !== 'done' || !last.outbox) return outcome;
      const where = attempt.batch ? BATCH_ANSWER : "the response's body";
      return settleOutbox(Readable.from(last.outbox), where, attempt, this.host);
    }
    if (last.kind === 'broken') return { kind: 'failed', error: last.error };
    if (last.kind === 'unreachable') this.markUnavailable();
    const cut = [first, last].find((result) => result.kind === 'cut');
    return cut ? { kind: 'crashed', error: cut.error } : UNSTARTED;
  }

  override async close(): Promise<void> {
    await super.close();
    this.agent.destroy();
  }

  private post(
    { stop, batch }: Attempt,
    { headers, body }: Request,
    agent: http.Agent | false,
  ): Promise<PostResult> {
    const request = this.transport.request({ ...this.target, agent, headers });
    return new Promise((resolve) => {
      let isAnswering = false;
      function fail(error: unknown): void {
        resolve(classifyError(error, request.reusedSocket && !isAnswering));
      }
      // A server may answer, and close, before it has read the body. That error comes after the answer.
      request.on('error', (error) => isAnswering || fail(error));
      request.on('response', (response) => {
        isAnswering = true;
        readAnswer(response.on('error', fail), batch !== undefined, resolve);
      });
      stop.listen((reason) => {
        request.destroy(reason);
        fail(reason);
      });
      request.end(body ?? undefined);
    });
  }
}

/** A server that stops reading at its limit may close the connection before its answer is read. */
function mayRefuseHeaders(result: PostResult): boolean {
  return result.kind === 'answered' ? HEADERS_REFUSED.has(result.response.status) : result.kind === 'cut';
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
function readAnswer(
  response: http.IncomingMessage,
  isBatch: boolean,
  done: (exchange: PostResult) => void,
): void {
  // To pass over a batch's failures because of their content type would acknowledge those messages.
  const isOutbox = isBatch || OUTBOX_TYPE.test(response.headers['content-type'] ?? '');
  const chunks: Buffer[] = [];
  let length = 0;
  response.on('data', (chunk: Buffer) => {
    if (length <= (isOutbox ? MAX_OUTBOX_BYTES : MAX_ERROR_BYTES)) chunks.push(chunk);
    length += chunk.length;
  });
  response.on('end', () => {
    const { statusCode: status = 0, headers } = response;
    done({
      kind: 'answered',
      response: {
        status,
        retryAfter: headers['retry-after'],
        defer: headers['drover-defer']?.toString(),
        location: headers.location,
        text: Buffer.concat(chunks, Math.min(length, MAX_ERROR_BYTES)).toString(),
      },
      outbox: isOutbox ? chunks : undefined,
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
