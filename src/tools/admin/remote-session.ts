// An admin session at the far end of two streams. Each request and each response is a line of JSON, in ASCII since
// readline also ends a line at U+2028. An empty line is a heartbeat.
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { asciiJson, tryJson } from '../../common/json.ts';
import { isRecord } from '../../common/objects.ts';
import { ProblemError, problemOf } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import { rpcClient, rpcServer, type AdminRequest, type AdminResponse } from './protocol.ts';
import type { AdminSession, AdminTarget } from './session.ts';

const HEARTBEAT_MS = 10_000;
/** A command that is silent for this long has gone, and so has a pod. */
export const SILENCE_MS = 90_000;
const CLOSING_MS = 30_000;

export interface Transport {
  input: Readable;
  output: Writable;
  /** Why `input` has ended. */
  explainEnd(): string;
  /** Frees what is at the far end. */
  close(): Promise<void>;
}

/** The transport is closed with the session, or at once if the session cannot be opened. */
export async function openRemoteSession(transport: Transport, target: AdminTarget): Promise<AdminSession> {
  const { input, output } = transport;
  const pending: PromiseWithResolvers<AdminResponse>[] = [];
  const heartbeat = setInterval(() => output.write('\n'), HEARTBEAT_MS);
  const silence = setTimeout(end, SILENCE_MS);
  let hasEnded = false;

  function end(): void {
    hasEnded = true;
    clearInterval(heartbeat);
    clearTimeout(silence);
    for (const response of pending.splice(0)) response.reject(new Error(transport.explainEnd()));
  }
  async function send<T>(request: AdminRequest): Promise<T> {
    if (hasEnded) throw new Error(transport.explainEnd());
    const response = Promise.withResolvers<AdminResponse>();
    pending.push(response);
    output.write(`${asciiJson(request)}\n`);
    const { result, problem } = await response.promise;
    if (problem) throw new ProblemError(problem.reason, problem.message);
    return result as T;
  }
  const remote = rpcClient(send);
  async function close(): Promise<void> {
    await succeedsWithin(remote.close(), CLOSING_MS);
    end();
    await transport.close();
  }

  input.on('data', () => silence.refresh());
  createInterface({ input })
    .on('line', (line) => {
      const response = tryJson(line);
      if (isRecord(response)) pending.shift()?.resolve(response);
    })
    .on('close', end);
  await remote.open(target).catch(async (error: unknown) => {
    await close();
    throw error;
  });
  return { ...remote, close };
}

/** The far end. It answers in order, until its input ends. */
export async function serveSession(
  { input, output }: Pick<Transport, 'input' | 'output'>,
  open: (target: AdminTarget) => Promise<AdminSession>,
): Promise<void> {
  let session: AdminSession | undefined;
  const handle = rpcServer(async (target) => (session = await open(target)));
  const heartbeat = setInterval(() => output.write('\n'), HEARTBEAT_MS);
  for await (const line of createInterface({ input })) {
    if (line === '') continue;
    const response: AdminResponse = await handle(JSON.parse(line) as AdminRequest).then(
      (result) => ({ result }),
      (error: unknown) => ({ problem: problemOf(error, 'Failed') }),
    );
    output.write(`${asciiJson(response)}\n`);
  }
  clearInterval(heartbeat);
  await session?.close();
}
