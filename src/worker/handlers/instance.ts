import { ChurnMap } from '../../common/churn.ts';
import {
  logFieldsOf,
  STOP_GRACE_MS,
  type Attempt,
  type Crash,
  type Outcome,
  type RunnerHost,
} from './runner.ts';

export const TEARDOWN_MS = 30_000;

export interface PendingRun {
  finish: (outcome: Outcome) => void;
  abortSeen: boolean;
  grace: NodeJS.Timeout | undefined;
  /** An uncaught error from its own code, which is its outcome whatever it does next. */
  crash: Crash | undefined;
}

/** One started copy of a handler, from its start to its end. A thread and a process differ in how they are spoken to. */
export abstract class Instance {
  /** Resolves once the handler is set up; rejects with the cause if it cannot be. */
  readonly loaded = Promise.withResolvers<void>();
  /** Resolves once it is of no more use: it has died, or has finished its attempts and is to be restarted. */
  readonly unusable = Promise.withResolvers<void>();
  crashCause: string | undefined;
  /** The most attempts that it takes at once. */
  capacity = Infinity;
  hasRun = false;
  protected readonly host: RunnerHost;
  protected readonly runs = new ChurnMap<number, PendingRun>();
  /** Attempts that were given up on, but still go on. */
  protected readonly abandoned = new Set<number>();
  protected state: 'loading' | 'working' | 'ending' | 'dead' = 'loading';
  /** It lives on only for the attempts that it has. */
  protected isRetiring = false;
  protected config: Record<string, unknown>;
  private lastId = 0;
  private lastAbandoned: Attempt | undefined;
  private ended: Promise<void> | undefined;

  constructor(host: RunnerHost) {
    this.host = host;
    this.config = host.config();
  }

  get accepting(): boolean {
    return this.state === 'working' && this.abandoned.size === 0 && !this.isRetiring;
  }

  get size(): number {
    return this.runs.size;
  }

  run(attempt: Attempt): Promise<Outcome> {
    const id = ++this.lastId;
    this.hasRun = true;
    if (attempt.config !== this.config) this.sendConfig(attempt.config);
    this.config = attempt.config;
    return new Promise((finish) => {
      const pending: PendingRun = { finish, abortSeen: false, grace: undefined, crash: undefined };
      this.runs.set(id, pending);
      this.sendAttempt(id, attempt);
      attempt.stop.listen((reason) => {
        this.sendAbort(id, reason);
        pending.grace = setTimeout(() => this.abandon(id, attempt, reason.message), STOP_GRACE_MS);
      });
    });
  }

  /** Runs the handler's teardown if it still can, and ends it and the processes that it has started. */
  end(): Promise<void> {
    return (this.ended ??= this.shutDown());
  }

  protected abstract shutDown(): Promise<void>;
  protected abstract sendConfig(config: Record<string, unknown>): void;
  protected abstract sendAttempt(id: number, attempt: Attempt): void;
  protected abstract sendAbort(id: number, reason: Error): void;

  protected onLoaded(): void {
    if (this.state === 'loading') this.state = 'working';
    this.loaded.resolve();
  }

  protected onLoadFailed({ error, stack }: { error: string; stack?: string | undefined }): void {
    this.loaded.reject(Object.assign(new Error(error), { stack }));
  }

  protected onAbortSeen(id: number): void {
    const run = this.runs.get(id);
    if (run) run.abortSeen = true;
  }

  protected onFinished(id: number, outcome: Outcome): void {
    if (this.abandoned.size > 0 && this.abandoned.delete(id)) this.host.onChange();
    this.finish(id, outcome);
  }

  /** It has not even noticed that an attempt is to stop, so the others may be stuck behind any of them. */
  protected onStuck(why: string): void {
    this.die({ kind: 'crashed', error: `${why}, and the handler was stuck in a loop or a blocking call` });
  }

  protected finish(id: number, outcome: Outcome): void {
    const pending = this.runs.get(id);
    clearTimeout(pending?.grace);
    pending?.finish(pending.crash ?? outcome);
    this.runs.delete(id);
    this.restartIfFinished();
  }

  protected retire(): void {
    this.isRetiring = true;
    this.host.onChange();
  }

  protected restartIfFinished(): void {
    if (this.state !== 'working' || this.runs.size > 0 || this.accepting) return;
    if (!this.isRetiring)
      this.host.log.warn(
        { ...(this.lastAbandoned && logFieldsOf(this.lastAbandoned)) },
        'An attempt ignored its signal, so the handler is restarted to end it',
      );
    this.unusable.resolve();
  }

  protected die(crash: Crash, outcome: Outcome = crash): void {
    const { error, stack } = crash;
    if (this.state === 'dead') return;
    if (this.state === 'working' && this.runs.size === 0 && !this.isRetiring)
      this.host.log.error({ error, stack }, 'The handler crashed while idle');
    this.state = 'dead';
    this.crashCause = error;
    this.host.onChange();
    for (const id of this.runs.keys()) this.finish(id, outcome);
    this.onLoadFailed(crash);
    this.unusable.resolve();
  }

  /** For the end that the worker has chosen. */
  protected markEnded(): void {
    this.state = 'dead';
    this.loaded.reject(new Error('The worker is stopping'));
    this.unusable.resolve();
  }

  private abandon(id: number, attempt: Attempt, why: string): void {
    const run = this.runs.get(id);
    if (!run) return;
    if (!run.abortSeen) return this.onStuck(why);
    // The other attempts finish first: ending the instance is the only way to end it.
    this.abandoned.add(id);
    this.lastAbandoned = attempt;
    this.host.onChange();
    this.finish(id, { kind: 'failed', error: why });
  }
}
