import { join, resolve } from 'node:path';
import { MessageChannel, receiveMessageOnPort, Worker, type MessagePort } from 'node:worker_threads';
import type { ModuleSpec } from '../../../api/handler.ts';
import { HANDLER_FOLDER } from '../../../api/names.ts';
import { KIB } from '../../../common/bytes.ts';
import { readLines } from '../../../common/lines.ts';
import { writeLogLine } from '../../../common/log.ts';
import { codeOf, messageOf } from '../../../common/problem.ts';
import { oneLine } from '../../../common/text.ts';
import { succeedsWithin } from '../../../common/time.ts';
import { Instance, TEARDOWN_MS } from '../instance.ts';
import { Pool } from '../pool.ts';
import { killChildren } from '../programs/process-groups.ts';
import {
  DONE,
  failureOf,
  UNSTARTED,
  type Attempt,
  type Crash,
  type Entry,
  type Outcome,
  type RunnerHost,
} from '../runner.ts';
import { DoneSeries } from './done-series.ts';
import { LogBacklog } from './log-backlog.ts';
import { pack } from './packing.ts';
import {
  DONE_SERIES,
  withBuffers,
  type FromThread,
  type ModuleLocation,
  type ThreadData,
  type ToThread,
} from './protocol.ts';
import { heapLimits, keepLoopsStoppable } from './v8.ts';

/** A thread that is stuck in native code cannot be ended. */
const TERMINATE_MS = 10_000;

/** After an uncaught error, attempts may wait for something that will never come. */
const FINISH_AFTER_ERROR_MS = 20_000;

/** A larger body crosses alone, which spares it a second copy. */
const MAX_PACKED_BYTES = 64 * KIB;

interface Run extends Entry {
  id: number;
}

export function modulePool({ inline, configMap, path = '' }: ModuleSpec, host: RunnerHost): Pool {
  const file = configMap ? join(HANDLER_FOLDER, configMap.key) : resolve(path);
  const location = inline === undefined ? { path: file } : { source: inline };
  const cure = 'Fix the module or what its setup needs';
  return new Pool({ size: 1, create: () => new Thread(location, host), cure }, host);
}

/** The handler's thread from its start to its end, seen from the main thread. */
class Thread extends Instance {
  private readonly tornDown = Promise.withResolvers<void>();
  private readonly worker: Worker;
  private readonly port: MessagePort;
  private unsent: Run[] = [];
  private readonly logBacklog = new LogBacklog();
  private readonly doneSeries = new DoneSeries();
  /** The first uncaught error, after which the thread may be broken. */
  private uncaught: Crash | undefined;
  private finishDeadline: NodeJS.Timeout | undefined;
  private exitStack: string | undefined;

  constructor(location: ModuleLocation, host: RunnerHost) {
    super(host);
    const { port1, port2: port } = new MessageChannel();
    this.port = port1.on('message', (message: FromThread) => this.receive(message));
    const { workerId, group, hasBatches, isTraced = false } = host;
    const workerData: ThreadData = {
      port,
      location,
      workerId,
      group,
      config: this.config,
      hasBatches,
      isTraced,
      logBacklog: this.logBacklog.memory,
      doneSeries: this.doneSeries.memory,
      watch: host.onFiles !== undefined,
    };
    const entry = new URL('handler-thread.js', import.meta.url);
    this.worker = new Worker(entry, {
      workerData,
      transferList: [port],
      stdout: true,
      stderr: true,
      resourceLimits: heapLimits(),
    });
    this.worker.on('error', (error) => this.onEnd(crashOf(error)));
    this.worker.on('exit', (code) =>
      this.onEnd({ kind: 'crashed', error: `The handler exited with code ${code}` }),
    );
    // Only for what is printed before the thread's own code runs.
    for (const stream of ['stdout', 'stderr'] as const)
      readLines(this.worker[stream], (line) => host.log.info({ stream }, line));
  }

  protected async shutDown(): Promise<void> {
    if (this.state === 'working') {
      this.state = 'ending';
      this.post({ type: 'stop' });
      await succeedsWithin(this.tornDown.promise, TEARDOWN_MS);
    }
    this.markEnded();
    const terminated = this.worker.terminate();
    // The thread may be blocked in waiting for one, or be starting another.
    killChildren();
    const hasEnded = await succeedsWithin(terminated, TERMINATE_MS);
    killChildren();
    if (hasEnded) return;
    this.host.log.fatal('The handler is stuck in native code, so the whole worker ends');
    // An orderly exit would wait for the thread, and a container's first process cannot SIGKILL itself.
    process.abort();
  }

  protected sendConfig(config: Record<string, unknown>): void {
    this.post({ type: 'config', config });
  }

  protected sendAttempt(id: number, { number, message, batch, batchTrace }: Attempt): void {
    if (batch) return this.postBatch(id, batch, batchTrace);
    const run = { id, number, message };
    if ((message.body?.length ?? 0) > MAX_PACKED_BYTES) {
      this.flush();
      this.postRuns([run]);
    } else if (this.unsent.push(run) === 1) process.nextTick(() => this.flush());
  }

  protected sendAbort(id: number, { name, message }: Error): void {
    this.post({ type: 'abort', id, name, message });
  }

  protected override finish(id: number, outcome: Outcome): void {
    // The uncaught error may be why it failed.
    super.finish(id, this.uncaught && mayBeRetried(outcome) ? this.uncaught : outcome);
  }

  protected override restartIfFinished(): void {
    if (!this.uncaught) super.restartIfFinished();
    else if (this.state === 'working' && this.runs.values().every(({ crash }) => crash))
      this.die(this.uncaught);
  }

  protected override die(crash: Crash, outcome?: Outcome): void {
    clearTimeout(this.finishDeadline);
    super.die(crash, outcome);
    this.tornDown.resolve();
  }

  private post(request: ToThread): void {
    this.flush();
    this.port.postMessage(request);
  }

  private flush(): void {
    if (this.unsent.length > 0) this.postRuns(this.unsent.splice(0));
  }

  private postRuns(runs: Run[]): void {
    try {
      const packed = pack(runs);
      const ids = runs.map(({ id }) => id);
      this.port.postMessage({ type: 'run', ids, packed } satisfies ToThread, [packed.bodies]);
    } catch (error) {
      // Headers can be nested too deeply to copy, which must fail no other message.
      for (const run of runs) {
        if (runs.length > 1) this.postRuns([run]);
        else this.finish(run.id, failureOf(error));
      }
    }
  }

  private postBatch(id: number, batch: Entry[], batchTrace: Attempt['batchTrace']): void {
    try {
      const packed = pack(batch);
      this.port.postMessage({ type: 'runBatch', id, packed, batchTrace } satisfies ToThread, [packed.bodies]);
    } catch (error) {
      this.finish(id, failureOf(error));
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
  private onEnd(crash: Crash): void {
    for (let message = this.nextMessage(); message; message = this.nextMessage()) this.onMessage(message);
    this.die({ stack: this.exitStack, ...crash });
  }

  private onMessage(message: FromThread): void {
    if (message === DONE_SERIES) return this.doneSeries.take().forEach((id) => this.onFinished(id, DONE));
    if (typeof message === 'number') return this.onFinished(message, DONE);
    switch (message.type) {
      case 'loaded':
        keepLoopsStoppable();
        return this.onLoaded();
      case 'loadFailed':
        return this.onLoadFailed(message.failure);
      case 'file':
        return this.host.onFiles?.([message.path]);
      case 'finished':
        return this.onFinished(message.id, message.outcome);
      case 'wantsStop':
        return this.host.askToStop();
      case 'abortSeen':
        return this.onAbortSeen(message.id);
      case 'send':
        return void this.send(message);
      case 'log':
        this.logBacklog.remove(message.line);
        return writeLogLine(message.line);
      case 'uncaught':
        return this.onUncaught(message);
      case 'exiting':
        return this.onExiting(message);
      case 'stopped':
        return this.tornDown.resolve();
    }
  }

  private async send({ id, message }: Extract<FromThread, { type: 'send' }>): Promise<void> {
    const sending = Promise.try(() => this.host.send({ ...message, headers: withBuffers(message.headers) }));
    this.post({ type: 'sent', id, error: await sending.then(() => undefined, messageOf) });
  }

  private onUncaught({ error, stack, isRejection, origin }: Extract<FromThread, { type: 'uncaught' }>): void {
    const fields = { ...origin?.logFields, error: oneLine(error), stack };
    const run = origin && this.runs.get(origin.id);
    // Unlike an exception, it has cut short nothing that others share.
    if (isRejection && origin && !run)
      return this.host.log.error(
        fields,
        'A promise was rejected after its attempt had ended. Await it in the handler',
      );
    const crash: Crash = { kind: 'crashed', error: `Uncaught error: ${fields.error}`, stack };
    if (this.state !== 'working') return this.die(crash);
    this.host.log.error(
      fields,
      'Nothing caught an error, so the handler is restarted. Catch it, or await its cause',
    );
    if (run) run.crash ??= crash;
    this.uncaught ??= crash;
    this.retire();
    // A crash costs an attempt only to a message that runs alone, so that one has until its timeout.
    if (this.runs.size > 1) this.finishDeadline ??= setTimeout(() => this.die(crash), FINISH_AFTER_ERROR_MS);
    this.restartIfFinished();
  }

  private onExiting({ stack, origin }: Extract<FromThread, { type: 'exiting' }>): void {
    this.exitStack = stack;
    if (!origin || this.runs.has(origin.id) || this.state !== 'working') return;
    this.host.log.error(
      { ...origin.logFields, stack },
      'The handler exited in code that an earlier attempt left running',
    );
    this.die({ kind: 'crashed', error: 'The handler exited' }, UNSTARTED);
  }
}

function mayBeRetried(outcome: Outcome): boolean {
  if (outcome.kind === 'done') return outcome.failures?.values().some(mayBeRetried) ?? false;
  return outcome.kind === 'failed' && !outcome.permanent;
}

function crashOf(thrown: unknown): Crash {
  if (codeOf(thrown) === 'ERR_WORKER_OUT_OF_MEMORY')
    return { kind: 'crashed', error: 'The handler ran out of memory' };
  const { error, stack } = failureOf(thrown);
  return { kind: 'crashed', error: `Uncaught error: ${oneLine(error)}`, stack };
}
