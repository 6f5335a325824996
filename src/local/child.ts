import { fork, type ChildProcess } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { createInterface } from 'node:readline';
import type { FromChild, ToChild } from '../api/child-protocol.ts';
import type { WorkerConfig } from '../api/worker-config.ts';
import { messageOf } from '../common/problem.ts';
import type { Output } from './output.ts';

/** A worker that is silent for this many seconds has hung. They are counted, so that a laptop's sleep is none. */
const SILENT_SECONDS = 20;
const EXIT_GRACE_MS = 1000;

/** All that a worker is started with. A change of `revision` calls for new workers. */
export interface ChildSpec {
  revision: string;
  config: WorkerConfig;
  secret: Record<string, string>;
  folder: string;
}

/** One worker process. */
export class Child {
  readonly name: string;
  readonly revision: string;
  readonly startedAt = performance.now();
  /** Resolves once it has ended: with what went wrong, unless it left in good order. */
  readonly ended: Promise<string | undefined>;
  latest: FromChild | undefined;
  draining = false;
  private readonly process: ChildProcess;
  private silentSeconds = 0;

  constructor({ revision, config, secret, folder }: ChildSpec, output: Output, onReadiness: () => void) {
    this.name = `${config.name}-${randomBytes(3).toString('hex')}`;
    this.revision = revision;
    // Its own process group keeps the terminal's Ctrl-C from it, so that `drover run` alone decides how it ends.
    this.process = fork(new URL('drover.js', import.meta.url), ['child', this.name], {
      cwd: folder,
      detached: true,
      execArgv: [],
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    const { stdout, stderr } = this.process;
    if (stdout) createInterface({ input: stdout }).on('line', (line) => output.write(`${line}\n`));
    if (stderr)
      createInterface({ input: stderr }).on('line', (line) =>
        output.log.warn({ workerId: this.name, stream: 'stderr' }, line),
      );
    this.process.on('message', (message: FromChild) => {
      const wasReady = this.ready;
      this.latest = message;
      this.silentSeconds = 0;
      if (this.ready !== wasReady) onReadiness();
    });
    this.ended = this.watch();
    this.tell({ type: 'start', config, secret });
  }

  get ready(): boolean {
    return this.latest?.ready ?? false;
  }

  tell(order: ToChild): void {
    // The callback takes the error of a worker that has just gone.
    if (this.process.connected) this.process.send(order, () => {});
  }

  drain(): void {
    if (!this.draining) this.tell({ type: 'drain' });
    this.draining = true;
  }

  stopNow(): void {
    this.draining = true;
    this.tell({ type: 'exit' });
    setTimeout(() => this.process.kill('SIGKILL'), EXIT_GRACE_MS).unref();
  }

  private async watch(): Promise<string | undefined> {
    const timer = setInterval(
      () => ++this.silentSeconds > SILENT_SECONDS && this.process.kill('SIGKILL'),
      1000,
    );
    const ending = await new Promise<string | undefined>((resolve) => {
      this.process.on('error', (error) => resolve(`could not be started: ${messageOf(error)}`));
      this.process.on('exit', (code, signal) => {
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
