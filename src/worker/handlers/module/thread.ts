import { MessageChannel, receiveMessageOnPort, Worker, type MessagePort } from 'node:worker_threads';
import { KIB } from '../../../common/bytes.ts';
import { ChurnMap } from '../../../common/churn.ts';
import { writeLogLine } from '../../../common/log.ts';
import { codeOf, messageOf } from '../../../common/problem.ts';
import { oneLine } from '../../../common/text.ts';
import { succeedsWithin } from '../../../common/time.ts';
import { readLines } from '../output.ts';
import { DONE, failureOf, STOP_GRACE_MS, type Attempt, type Outcome, type RunnerHost } from '../runner.ts';
import { pack, type Run } from './packing.ts';
import {
  withBuffers,
  type FromThread,
  type ModuleLocation,
  type ThreadData,
  type ToThread,
} from './protocol.ts';
import { heapLimits, keepLoopsStoppable } from './v8.ts';

const TEARDOWN_MS = 30_000;
/** A thread that is stuck in native code cannot be ended. */
const TERMINATE_MS = 10_000;

/** A larger body crosses alone, which spares it a second copy. */
const MAX_PACKED_BYTES = 64 * KIB;

interface PendingRun {
  finish: (outcome: Outcome) => void;
  abortSeen: boolean;
  grace: NodeJS.Timeout | undefined;
}

/** The handler's thread from its start to its end, seen from the main thread. */
export class Thread {
  /** Resolves once the module is set up; rejects with the cause if it cannot be. */
  readonly loaded = Promise.withResolvers<void>();
  /** Resolves once the thread is of no more use: it has died, or all that is left in it refuses to stop. */
  readonly unusable = Promise.withResolvers<void>();
  crashCause: string | undefined;
  private readonly tornDown = Promise.withResolvers<void>();
  private readonly worker: Worker;
  private readonly port: MessagePort;
  private readonly host: RunnerHost;
  private readonly runs = new ChurnMap<number, PendingRun>();
  private unsent: Run[] = [];
  /** Attempts that were given up on, but still go on. */
  private readonly abandoned = new Set<number>();
  private state: 'loading' | 'working' | 'ending' | 'dead' = 'loading';
  private config: Record<string, unknown>;
  private lastId = 0;

  constructor(location: ModuleLocation, host: RunnerHost) {
    this.host = host;
    this.config = host.config();
    const { port1, port2: port } = new MessageChannel();
    this.port = port1.on('message', (message: FromThread) => this.receive(message));
    const { workerId, group } = host;
    const workerData: ThreadData = { port, location, workerId, group, config: this.config };
    const entry = new URL('handler-thread.js', import.meta.url);
    this.worker = new Worker(entry, {
      workerData,
      transferList: [port],
      stdout: true,
      stderr: true,
      resourceLimits: heapLimits(),
    });
    this.worker.on('error', (error) => this.onEnd(describeError(error)));
    this.worker.on('exit', (code) => this.onEnd(`The handler exited with code ${code}`));
    for (const stream of ['stdout', 'stderr'] as const)
      readLines(this.worker[stream], (line) => host.log.info({ stream }, line));
  }

  get accepting(): boolean {
    return this.state === 'working' && this.abandoned.size === 0;
  }

  run({ message, number, config, stop }: Attempt): Promise<Outcome> {
    const id = ++this.lastId;
    if (config !== this.config) this.post({ type: 'config', config });
    this.config = config;
    return new Promise((finish) => {
      const pending: PendingRun = { finish, abortSeen: false, grace: undefined };
      this.runs.set(id, pending);
      this.enqueue({ id, attempt: number, message });
      stop.listen(({ name, message: why }) => {
        this.post({ type: 'abort', id, name, message: why });
        pending.grace = setTimeout(() => this.abandon(id, why), STOP_GRACE_MS);
      });
    });
  }

  /** Runs `teardown` if the thread still can, and ends it. */
  async end(): Promise<void> {
    if (this.state === 'working') {
      this.state = 'ending';
      this.post({ type: 'stop' });
      await succeedsWithin(this.tornDown.promise, TEARDOWN_MS);
    }
    this.state = 'dead';
    this.loaded.reject(new Error('The worker is stopping'));
    this.unusable.resolve();
    if (await succeedsWithin(this.worker.terminate(), TERMINATE_MS)) return;
    this.host.log.fatal('The handler is stuck in native code, so the whole worker ends');
    // An orderly exit would wait for the thread, and a container's first process cannot SIGKILL itself.
    process.abort();
  }

  private post(request: ToThread): void {
    this.flush();
    this.port.postMessage(request);
  }

  private enqueue(run: Run): void {
    if ((run.message.body?.length ?? 0) > MAX_PACKED_BYTES) {
      this.flush();
      this.postRuns([run]);
    } else if (this.unsent.push(run) === 1) process.nextTick(() => this.flush());
  }

  private flush(): void {
    if (this.unsent.length > 0) this.postRuns(this.unsent.splice(0));
  }

  private postRuns(runs: Run[]): void {
    try {
      const packed = pack(runs);
      this.port.postMessage({ type: 'run', packed } satisfies ToThread, [packed.bodies]);
    } catch (error) {
      // Headers can be nested too deeply to copy, which must fail no other message.
      for (const run of runs) {
        if (runs.length > 1) this.postRuns([run]);
        else this.finish(run.id, failureOf(error));
      }
    }
  }

  /** Takes a whole series of successes in one event. */
  private receive(first: FromThread): void {
    let message: FromThread | undefined = first;
    for (; typeof message === 'number'; message = this.nextMessage()) this.onMessage(message);
    if (message) this.onMessage(message);
  }

  private nextMessage(): FromThread | undefined {
    return receiveMessageOnPort(this.port)?.message as FromThread | undefined;
  }

  /** What the thread said before its end still counts. */
  private onEnd(cause: string): void {
    for (let message = this.nextMessage(); message; message = this.nextMessage()) this.onMessage(message);
    this.die(cause);
  }

  private onMessage(message: FromThread): void {
    if (typeof message === 'number') return this.onFinished(message, DONE);
    switch (message.type) {
      case 'loaded':
        keepLoopsStoppable();
        if (this.state === 'loading') this.state = 'working';
        return this.loaded.resolve();
      case 'loadFailed':
        return this.loaded.reject(
          Object.assign(new Error(message.failure.error), { stack: message.failure.stack }),
        );
      case 'failed':
        return this.onFinished(message.id, message.failure);
      case 'wantsStop':
        return this.host.askToStop();
      case 'abortSeen': {
        const run = this.runs.get(message.id);
        if (run) run.abortSeen = true;
        return;
      }
      case 'send':
        return void this.send(message);
      case 'log':
        return writeLogLine(message.line);
      case 'stopped':
        return this.tornDown.resolve();
    }
  }

  private async send({ id, message }: Extract<FromThread, { type: 'send' }>): Promise<void> {
    const sending = Promise.try(() => this.host.send({ ...message, headers: withBuffers(message.headers) }));
    this.post({ type: 'sent', id, error: await sending.then(() => undefined, messageOf) });
  }

  private onFinished(id: number, outcome: Outcome): void {
    if (this.abandoned.delete(id)) this.host.onChange();
    this.finish(id, outcome);
  }

  private finish(id: number, outcome: Outcome): void {
    const pending = this.runs.get(id);
    clearTimeout(pending?.grace);
    pending?.finish(outcome);
    this.runs.delete(id);
    if (this.runs.size > 0 || this.abandoned.size === 0 || this.state !== 'working') return;
    this.host.log.warn('An attempt ignored its signal, so the handler is restarted to end it');
    this.unusable.resolve();
  }

  private abandon(id: number, why: string): void {
    const run = this.runs.get(id);
    if (!run) return;
    if (!run.abortSeen) return this.die(`${why}, and the handler was stuck in a loop or a blocking call`);
    // The other attempts finish first: ending the thread is the only way to end it.
    this.abandoned.add(id);
    this.host.onChange();
    this.finish(id, { kind: 'failed', error: why });
  }

  private die(error: string): void {
    if (this.state === 'dead') return;
    if (this.state === 'working' && this.runs.size === 0)
      this.host.log.error({ error }, 'The handler crashed while idle');
    this.state = 'dead';
    this.crashCause = error;
    this.host.onChange();
    for (const id of this.runs.keys()) this.finish(id, { kind: 'crashed', error });
    this.loaded.reject(new Error(error));
    this.tornDown.resolve();
    this.unusable.resolve();
  }
}

function describeError(error: unknown): string {
  if (codeOf(error) === 'ERR_WORKER_OUT_OF_MEMORY') return 'The handler ran out of memory';
  return `Uncaught error: ${oneLine(failureOf(error).error)}`;
}
