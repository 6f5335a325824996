import { fork, type ChildProcess } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { FromChild, LoadedFiles, ProcessGroups, ToChild } from '../api/child-protocol.ts';
import type { LiveSettings, WorkerConfig } from '../api/worker-config.ts';
import { MIB } from '../common/bytes.ts';
import { readLines } from '../common/lines.ts';
import { messageOf } from '../common/problem.ts';
import { killDescendants, signalProcess } from '../common/processes.ts';
import type { Output } from './output.ts';

/** A worker that is silent for this many seconds has hung. They are counted, so that a laptop's sleep is none. */
const SILENT_SECONDS = 20;
const EXIT_GRACE_MS = 1000;
/** A program that a module starts can write to the worker's own output, and never end a line. */
const MAX_LOG_LINE_LENGTH = 16 * MIB;

/** All that a worker is started with. A change of `template` calls for new workers. */
export interface ChildSpec {
  revision: string;
  template: string;
  config: WorkerConfig;
  secret: Record<string, string>;
  folder: string;
  /** False while the revision's code is not what is on disk. */
  canStart: () => boolean;
  /** Told of the handler's files, and of when the worker was started. Gives whether they are the revision's. */
  onFiles: (files: string[], since: number) => boolean;
}

/** A spare worker is paused. It is kept because its code, which is the stable revision's, is no longer on disk. */
export type Place = 'main' | 'side' | 'spare';

/** One worker process. */
export class Child {
  readonly name: string;
  readonly revision: string;
  readonly template: string;
  readonly startedAt = performance.now();
  /** Resolves once it has ended: with what went wrong, unless it left in good order. */
  readonly ended: Promise<string | undefined>;
  latest: FromChild | undefined;
  draining = false;
  /** Whether it has ever been ready. */
  hasLoaded = false;
  place: Place;
  settings: LiveSettings;
  private readonly process: ChildProcess;
  private processGroups: number[] = [];
  private silentSeconds = 0;

  constructor(
    { revision, template, config, secret, folder, onFiles }: ChildSpec,
    place: Place,
    output: Output,
    onChange: () => void,
  ) {
    this.name = `${config.name}-${randomBytes(3).toString('hex')}`;
    this.revision = revision;
    this.template = template;
    this.place = place;
    this.settings = config.settings;
    const since = Date.now();
    // Its own process group keeps the terminal's Ctrl-C from it, so that `drover run` alone decides how it ends.
    this.process = fork(new URL('drover.js', import.meta.url), ['child', this.name], {
      cwd: folder,
      detached: true,
      execArgv: [],
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    const { stdout, stderr } = this.process;
    if (stdout) readLines(stdout, (line) => output.write(`${line}\n`), MAX_LOG_LINE_LENGTH);
    if (stderr) readLines(stderr, (line) => output.log.warn({ workerId: this.name, stream: 'stderr' }, line));
    this.process.on('message', (message: FromChild | ProcessGroups | LoadedFiles) => {
      if ('files' in message) {
        // A handler that restarts, as after a crash, loads whatever is on disk by then.
        if (onFiles(message.files, since) || this.draining) return;
        if (this.hasLoaded)
          output.log.warn(
            { workerId: this.name },
            `Stopping, since it would load other code than that of revision ${revision}`,
          );
        this.drain();
        return onChange();
      }
      if ('processGroups' in message) {
        this.processGroups = message.processGroups;
        return;
      }
      const wasReady = this.ready;
      this.latest = message;
      if (message.metrics) output.workerMetrics?.set(this.name, message.metrics);
      this.silentSeconds = 0;
      this.hasLoaded ||= this.ready;
      if (this.ready !== wasReady) onChange();
    });
    this.ended = this.watch().finally(() => output.workerMetrics?.end(this.name));
    this.tell({ type: 'start', config, secret, sendsMetrics: output.workerMetrics !== undefined });
  }

  get ready(): boolean {
    return this.latest?.ready ?? false;
  }

  tell(order: ToChild): void {
    // The callback takes the error of a worker that has just gone.
    if (this.process.connected) this.process.send(order, () => {});
  }

  assign(place: Place, settings: LiveSettings): void {
    const isSame = isDeepStrictEqual(
      { trial: undefined, ...settings },
      { trial: undefined, ...this.settings },
    );
    if (!isSame) this.tell({ type: 'edit', settings });
    [this.place, this.settings] = [place, settings];
  }

  drain(): void {
    if (!this.draining) this.tell({ type: 'drain' });
    this.draining = true;
  }

  stopNow(): void {
    this.draining = true;
    this.tell({ type: 'exit' });
    setTimeout(() => this.kill(), EXIT_GRACE_MS).unref();
  }

  private kill(): void {
    const { pid, exitCode, signalCode } = this.process;
    // The id of a process that has ended may be another's by now.
    if (pid === undefined || exitCode !== null || signalCode !== null) return;
    // Frozen, it does not take the end of its programs for their failure.
    this.process.kill('SIGSTOP');
    killDescendants(pid);
    this.process.kill('SIGKILL');
  }

  /** What the end of its container does in a pod. */
  private killLeftovers(): void {
    const { pid } = this.process;
    for (const id of pid === undefined ? [] : [pid, ...this.processGroups]) signalProcess(-id, 'SIGKILL');
  }

  private async watch(): Promise<string | undefined> {
    const timer = setInterval(() => ++this.silentSeconds > SILENT_SECONDS && this.kill(), 1000);
    const ending = await new Promise<string | undefined>((resolve) => {
      this.process.on('error', (error) => resolve(`could not be started: ${messageOf(error)}`));
      this.process.on('exit', (code, signal) => {
        this.killLeftovers();
        const how = signal ? `was killed by ${signal}` : code === 0 ? undefined : `exited with code ${code}`;
        // Its last words come after its exit, unless something that it started holds the pipes open.
        this.process.on('close', () => resolve(how));
        setTimeout(() => resolve(how), EXIT_GRACE_MS).unref();
      });
    });
    clearInterval(timer);
    return this.silentSeconds > SILENT_SECONDS ? 'stopped answering and was killed' : ending;
  }
}
