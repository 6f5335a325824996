import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { access, constants, stat } from 'node:fs/promises';
import { delimiter, resolve } from 'node:path';
import { traceIn } from '../../brokers/trace.ts';
import type { Logger } from '../../common/log.ts';
import { codeOf, messageOf, type Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import { asciiJson } from '../../common/json.ts';
import { ExternalRunner } from './external-runner.ts';
import { readLines } from './output.ts';
import { DONE, STOP_GRACE_MS, taskOf, type Attempt, type Outcome, type RunnerHost } from './runner.ts';
import type { Stop } from './stop.ts';

/** EX_DATAERR in sysexits.h. */
const EXIT_PERMANENT = 65;
const MAX_LOGGED = { lines: 1000, characters: 65_536 };
/** A program that has left its process group can hold the pipes open for ever. */
const LAST_OUTPUT_MS = 1000;

// Each has a process group of its own, and would outlive a worker that is told to stop at once.
const runningGroups = new Set<ChildProcessWithoutNullStreams>();
process.on('exit', () => runningGroups.forEach((child) => signalGroup(child, 'SIGKILL')));

/** Runs a program for each message. */
export class ExecRunner extends ExternalRunner {
  private readonly program: string;
  private readonly args: string[];

  constructor([program = '', ...args]: string[], host: RunnerHost) {
    super(() => findProgram(program), 0, host);
    this.program = program;
    this.args = args;
  }

  async run(attempt: Attempt): Promise<Outcome> {
    let child: ChildProcessWithoutNullStreams;
    try {
      const env = { ...process.env, ...variables(attempt, this.host) };
      child = spawn(this.program, this.args, { env, detached: true });
      await once(child, 'spawn');
    } catch (error) {
      return this.couldNotStart(error);
    }
    const log = this.host.log.child({ messageId: attempt.message.id, attempt: attempt.number });
    const lastErrorLine = logOutput(child, log);
    // A program need not read its input.
    child.stdin.on('error', () => {}).end(attempt.message.body ?? '');
    await supervise(child, attempt.stop);

    if (child.exitCode === 0) return DONE;
    const ending = child.signalCode ? `Killed by ${child.signalCode}` : `Exit code ${child.exitCode}`;
    const error = [ending, lastErrorLine()].filter(Boolean).join(': ');
    return { kind: 'failed', error, permanent: child.exitCode === EXIT_PERMANENT };
  }

  private async couldNotStart(error: unknown): Promise<Outcome> {
    if (codeOf(error) === 'E2BIG') {
      return {
        kind: 'failed',
        permanent: true,
        error: 'The headers are too large for a variable: the limit is 128 KiB as JSON',
      };
    }
    if (await findProgram(this.program)) {
      this.markUnavailable();
      return { kind: 'unstarted' };
    }
    const hint =
      codeOf(error) === 'ENOENT' ? '. Check the interpreter in its #! line, and its line endings' : '';
    return { kind: 'failed', error: `The program did not start: ${messageOf(error)}${hint}` };
  }
}

async function findProgram(program: string): Promise<Problem | undefined> {
  const folders = program.includes('/') ? ['.'] : (process.env.PATH ?? '').split(delimiter);
  for (const path of folders.map((folder) => resolve(folder, program))) {
    const runnable = await access(path, constants.X_OK).then(
      async () => (await stat(path)).isFile(),
      () => false,
    );
    if (runnable) return undefined;
  }
  return {
    reason: 'HandlerLoadFailed',
    message:
      `The worker finds no executable "${program}". Give the program and each argument as its own item ` +
      'in handler.exec.command. On Kubernetes, name an image that has the program in template.',
  };
}

function variables(
  { message, number, config }: Attempt,
  host: RunnerHost,
): Record<string, string | undefined> {
  const { traceparent, tracestate } = traceIn(message.headers);
  const values = {
    DROVER_MESSAGE_ID: message.id,
    DROVER_ATTEMPT: String(number),
    DROVER_KEY: message.key,
    DROVER_TIMESTAMP: new Date(message.timestamp).toISOString(),
    DROVER_CONTENT_TYPE: message.contentType,
    DROVER_CORRELATION_ID: message.correlationId,
    DROVER_REPLY_TO: message.replyTo,
    DROVER_TOMBSTONE: message.body ? undefined : 'true',
    DROVER_TASK: taskOf(message),
    DROVER_HEADERS: asciiJson(message.headers),
    DROVER_CONFIG: asciiJson(config),
    DROVER_WORKER_ID: host.workerId,
    DROVER_GROUP: host.group,
    TRACEPARENT: traceparent,
    TRACESTATE: tracestate,
  };
  return Object.fromEntries(
    Object.entries(values).map(([name, value]) => [name, value?.replaceAll('\0', '\uFFFD')]),
  );
}

/** Logs a bounded share of the output. The result gives the last line of standard error. */
function logOutput(child: ChildProcessWithoutNullStreams, log: Logger): () => string {
  const left = { ...MAX_LOGGED };
  const isFull = (): boolean => left.lines <= 0 || left.characters <= 0;
  let lastErrorLine = '';
  for (const stream of ['stdout', 'stderr'] as const) {
    readLines(child[stream], (line) => {
      if (stream === 'stderr') lastErrorLine = line;
      if (isFull()) return;
      log.info({ stream }, line);
      left.lines--;
      left.characters -= line.length;
      if (isFull()) log.warn('The rest of the output of this attempt is not logged');
    });
  }
  return () => lastErrorLine;
}

/** Waits for the program to end, and leaves nothing of its process group. */
async function supervise(child: ChildProcessWithoutNullStreams, stop: Stop): Promise<void> {
  const closed = once(child, 'close');
  let killer: NodeJS.Timeout | undefined;
  const kill = (): void => signalGroup(child, 'SIGKILL');
  runningGroups.add(child);
  stop.listen(() => {
    signalGroup(child, 'SIGTERM');
    killer = setTimeout(kill, STOP_GRACE_MS);
  });
  await once(child, 'exit');
  stop.listen(undefined);
  clearTimeout(killer);
  runningGroups.delete(child);
  kill();
  if (await succeedsWithin(closed, LAST_OUTPUT_MS)) return;
  for (const stream of child.stdio) stream?.destroy();
}

function signalGroup({ pid }: ChildProcessWithoutNullStreams, signal: NodeJS.Signals): void {
  try {
    if (pid !== undefined) process.kill(-pid, signal);
  } catch {
    // The group has ended already.
  }
}
