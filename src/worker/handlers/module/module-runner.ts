import { join, resolve } from 'node:path';
import type { ModuleSpec } from '../../../api/handler.ts';
import { HANDLER_FOLDER } from '../../../api/names.ts';
import { sameProblem, type Problem } from '../../../common/problem.ts';
import { oneLine } from '../../../common/text.ts';
import { backoffMs, sleep, withDeadline } from '../../../common/time.ts';
import { failureOf, UNSTARTED, type Attempt, type Outcome, type Runner, type RunnerHost } from '../runner.ts';
import type { ModuleLocation } from './protocol.ts';
import { Thread } from './thread.ts';

const SETUP_MS = 300_000;
const BACKOFF = { firstMs: 500, maxMs: 10_000 };

/** Keeps a module handler running in a thread of its own, where it can neither stop heartbeats nor end the worker. */
export class ModuleRunner implements Runner {
  ready = false;
  problem: Problem | undefined;
  private readonly host: RunnerHost;
  private readonly closing = new AbortController();
  private readonly restartLoop: Promise<void>;
  private thread: Thread | undefined;
  private ranSinceStart = false;

  constructor(spec: ModuleSpec, host: RunnerHost) {
    this.host = host;
    this.restartLoop = this.keepRunning(locate(spec));
  }

  get accepting(): boolean {
    return this.thread?.accepting ?? false;
  }

  run(attempt: Attempt): Promise<Outcome> {
    this.ranSinceStart = true;
    return this.thread?.accepting ? this.thread.run(attempt) : Promise.resolve(UNSTARTED);
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.thread?.end();
    await this.restartLoop;
  }

  private async keepRunning(location: ModuleLocation): Promise<void> {
    const { signal } = this.closing;
    let failedStarts = 0;
    while (!signal.aborted) {
      const thread = (this.thread = new Thread(location, this.host));
      this.ranSinceStart = false;
      if (await this.start(thread)) await thread.unusable.promise;
      await thread.end();
      failedStarts = this.ranSinceStart ? 0 : failedStarts + 1;
      if (failedStarts > 1 && this.ready && thread.crashCause)
        this.fail({ message: `It crashes with no message in hand. ${thread.crashCause}` });
      if (failedStarts > 0) await sleep(backoffMs(failedStarts, BACKOFF), signal);
    }
  }

  private async start(thread: Thread): Promise<boolean> {
    try {
      const late = (): Error => new Error('Loading and setup took over 5 minutes');
      await withDeadline(thread.loaded.promise, SETUP_MS, late);
      this.ready = true;
      this.problem = undefined;
    } catch (thrown) {
      this.fail(thrown);
    }
    this.host.onChange();
    return this.ready;
  }

  private fail(thrown: unknown): void {
    const { error, stack } = failureOf(thrown);
    const cause = oneLine(error, 500).replace(/\.$/, '');
    const message = `The handler did not load: ${cause}. Fix the module or what its setup needs; the worker keeps trying.`;
    const problem = { reason: 'HandlerLoadFailed', message };
    if (!this.closing.signal.aborted && !sameProblem(problem, this.problem))
      this.host.log.error({ reason: problem.reason, stack }, message);
    this.ready = false;
    this.problem = problem;
  }
}

function locate({ inline, configMap, path = '' }: ModuleSpec): ModuleLocation {
  if (inline !== undefined) return { source: inline };
  return { path: configMap ? join(HANDLER_FOLDER, configMap.key) : resolve(path) };
}
