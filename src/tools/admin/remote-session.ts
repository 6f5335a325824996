// A desk at the far end of two streams. Each request and each answer is a line of JSON, in ASCII since
// readline also ends a line at U+2028. An empty line is a sign of life.
import { createInterface } from 'node:readline';
import type { Readable, Writable } from 'node:stream';
import { asciiJson, tryJson } from '../../common/json.ts';
import { isRecord } from '../../common/objects.ts';
import { problemOf, ProblemError, type Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type {
  AdminTarget,
  SourceDepth,
  AdminSession,
  EncodedMessage,
  ScanPage,
  DeadLetterQuery,
} from './session.ts';

const HEARTBEAT_MS = 10_000;
/** A command that is silent for this long has gone, and so has a pod. */
export const SILENCE_MS = 90_000;
const CLOSING_MS = 30_000;

type Request =
  | { ask: 'open'; brief: AdminTarget }
  | { ask: 'send'; postings: EncodedMessage[] }
  | { ask: 'begin'; round: DeadLetterQuery }
  | { ask: 'depth' | 'next' | 'close' };
type Answer = { result?: unknown; problem?: Problem };

export interface Transport {
  input: Readable;
  output: Writable;
  /** Why `input` has ended. */
  explainEnd(): string;
  /** Frees what is at the far end. */
  close(): Promise<void>;
}

export class RemoteSession implements AdminSession {
  private readonly line: Transport;
  private readonly awaited: PromiseWithResolvers<Answer>[] = [];
  private readonly heartbeat: NodeJS.Timeout;
  private readonly silence = setTimeout(() => this.end(), SILENCE_MS);
  private hasEnded = false;

  constructor(line: Transport) {
    this.line = line;
    this.heartbeat = setInterval(() => line.output.write('\n'), HEARTBEAT_MS);
    line.input.on('data', () => this.silence.refresh());
    createInterface({ input: line.input })
      .on('line', (text) => {
        const answer = tryJson(text);
        if (isRecord(answer)) this.awaited.shift()?.resolve(answer);
      })
      .on('close', () => this.end());
  }

  open(brief: AdminTarget): Promise<void> {
    return this.request({ ask: 'open', brief });
  }

  depth(): Promise<SourceDepth> {
    return this.request({ ask: 'depth' });
  }

  send(postings: EncodedMessage[]): Promise<void> {
    return this.request({ ask: 'send', postings });
  }

  begin(round: DeadLetterQuery): Promise<void> {
    return this.request({ ask: 'begin', round });
  }

  next(): Promise<ScanPage | undefined> {
    return this.request({ ask: 'next' });
  }

  async close(): Promise<void> {
    await succeedsWithin(this.request({ ask: 'close' }), CLOSING_MS);
    this.end();
    await this.line.close();
  }

  private async request<T>(request: Request): Promise<T> {
    const answer = Promise.withResolvers<Answer>();
    this.awaited.push(answer);
    if (this.hasEnded) this.end();
    else this.line.output.write(`${asciiJson(request)}\n`);
    const { result, problem } = await answer.promise;
    if (problem) throw new ProblemError(problem.reason, problem.message);
    return result as T;
  }

  private end(): void {
    this.hasEnded = true;
    clearInterval(this.heartbeat);
    clearTimeout(this.silence);
    for (const answer of this.awaited.splice(0)) answer.reject(new Error(this.line.explainEnd()));
  }
}

/** The far end. It answers in order, until its input ends. */
export async function serveSession(
  { input, output }: Pick<Transport, 'input' | 'output'>,
  open: (brief: AdminTarget) => Promise<AdminSession>,
): Promise<void> {
  let desk: AdminSession | undefined;
  async function carryOut(request: Request): Promise<unknown> {
    if (request.ask === 'open') return void (desk = await open(request.brief));
    if (request.ask === 'send') return desk?.send(request.postings);
    if (request.ask === 'begin') return desk?.begin(request.round);
    return desk?.[request.ask]();
  }
  const heartbeat = setInterval(() => output.write('\n'), HEARTBEAT_MS);
  for await (const text of createInterface({ input })) {
    if (text === '') continue;
    const answer: Answer = await carryOut(JSON.parse(text) as Request).then(
      (result) => ({ result }),
      (error: unknown) => ({ problem: problemOf(error, 'Failed') }),
    );
    output.write(`${asciiJson(answer)}\n`);
  }
  clearInterval(heartbeat);
  await desk?.close();
}
