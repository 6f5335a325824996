import { sameProblem, type Problem } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { backoffMs, sleep, withDeadline } from '../../common/time.ts';
import type { Instance } from './instance.ts';
import { failureOf, UNSTARTED, type Attempt, type Outcome, type Runner, type RunnerHost } from './runner.ts';

const SETUP_MS = 300_000;
const BACKOFF = { firstMs: 500, maxMs: 10_000 };

export interface PoolOptions {
  /** Left out, there is one instance for each message of `concurrency`. */
  size: number | undefined;
  create: () => Instance;
  /** What to fix when the handler does not load. */
  cure: string;
}

/** One place in the pool, which has one instance after another. */
interface Member {
  instance: Instance;
  ready: boolean;
  problem: Problem | undefined;
}

/** Keeps a handler running in threads or processes, where it can neither stop heartbeats nor end the worker. */
export class Pool implements Runner {
  crashes = 0;
  private readonly options: PoolOptions;
  private readonly host: RunnerHost;
  private readonly closing = new AbortController();
  private readonly members: Member[] = [];
  private readonly restartLoops: Promise<void>[] = [];

  constructor(options: PoolOptions, host: RunnerHost) {
    this.options = options;
    this.host = host;
    this.grow();
  }

  get ready(): boolean {
    return this.members.some(({ ready }) => ready);
  }

  get accepting(): boolean {
    return this.members.some(({ instance }) => instance.accepting);
  }

  get problem(): Problem | undefined {
    return this.members.find(({ problem }) => problem)?.problem;
  }

  /** No instance takes over the share of one that restarts: its code may count on running alone. */
  get slots(): number {
    let slots = 0;
    for (const { instance } of this.members) slots += instance.size + this.roomIn(instance);
    return slots;
  }

  run(attempt: Attempt): Promise<Outcome> {
    let chosen: Instance | undefined;
    for (const { instance } of this.members)
      if (this.roomIn(instance) > 0 && (!chosen || instance.size < chosen.size)) chosen = instance;
    return chosen?.run(attempt) ?? Promise.resolve(UNSTARTED);
  }

  grow(): void {
    while (this.members.length < this.wantedSize && !this.closing.signal.aborted) {
      const member = { instance: this.options.create(), ready: false, problem: undefined };
      this.members.push(member);
      this.restartLoops.push(this.keepRunning(member));
    }
  }

  async close(): Promise<void> {
    this.closing.abort();
    await Promise.all(this.members.map(({ instance }) => instance.end()));
    await Promise.all(this.restartLoops);
  }

  private get wantedSize(): number {
    return this.options.size ?? this.host.concurrency();
  }

  private roomIn({ accepting, capacity, size }: Instance): number {
    const share = Math.ceil(this.host.concurrency() / this.wantedSize);
    return accepting ? Math.max(0, Math.min(share, capacity) - size) : 0;
  }

  private async keepRunning(member: Member): Promise<void> {
    const { signal } = this.closing;
    for (let failedStarts = 0; ; member.instance = this.options.create()) {
      const { instance } = member;
      if (await this.start(member)) await instance.unusable.promise;
      if (member.ready && instance.crashCause !== undefined) this.crashes++;
      await instance.end();
      failedStarts = instance.hasRun ? 0 : failedStarts + 1;
      if (failedStarts > 1 && member.ready && instance.crashCause)
        this.fail(member, { message: `It crashes with no message in hand. ${instance.crashCause}` });
      if (failedStarts > 0) await sleep(backoffMs(failedStarts, BACKOFF), signal);
      if (signal.aborted) return;
    }
  }

  private async start(member: Member): Promise<boolean> {
    try {
      const late = (): Error => new Error('Loading and setup took over 5 minutes');
      await withDeadline(member.instance.loaded.promise, SETUP_MS, late);
      member.ready = true;
      member.problem = undefined;
    } catch (thrown) {
      this.fail(member, thrown);
    }
    this.host.onChange();
    return member.ready;
  }

  private fail(member: Member, thrown: unknown): void {
    const { error, stack } = failureOf(thrown);
    const cause = oneLine(error, 500).replace(/\.$/, '');
    const message = `The handler did not load: ${cause}. ${this.options.cure}; the worker keeps trying.`;
    const problem = { reason: 'HandlerLoadFailed', message };
    if (!this.closing.signal.aborted && !this.members.some((other) => sameProblem(problem, other.problem)))
      this.host.log.error({ reason: problem.reason, stack }, message);
    member.ready = false;
    member.problem = problem;
  }
}
