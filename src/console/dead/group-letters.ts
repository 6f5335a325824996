// One group's dead letters in the console: their snapshot, and the one thing at a time that is asked of the broker.
import { randomUUID } from 'node:crypto';
import type { Problem } from '../../common/problem.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { AdminSession, DeadLetterJson } from '../../tools/admin/session.ts';
import { DeadLetterScan } from '../../tools/dead/scan.ts';
import type { Group } from '../../tools/group.ts';
import { Rejection, shownProblem } from '../failure.ts';
import type { Activity, DeadView, Job, LetterFilter, LetterView, SettleRequest, Shortfall } from './api.ts';
import { KeptSession } from '../kept-session.ts';
import type { Limits } from './limits.ts';
import { Snapshot } from './snapshot.ts';

const WATCH_MS = 250;
/** For a scan to give its letters back. A broker can leave it unanswered for minutes. */
const CLOSING_MS = 30_000;
const LOOK = { action: 'read', withDetails: true, withFingerprints: true, isCasual: true } as const;
const BUSY: Record<Activity['kind'], string> = {
  scan: 'The dead letters are being read.',
  settle: 'A retry or a purge is under way.',
  fetch: 'A letter is being fetched.',
};

interface Task {
  kind: Activity['kind'];
  isConnecting: boolean;
  stopper: AbortController;
  ended: Promise<void>;
}

type JobState = Omit<Job, 'done' | 'seen' | 'endedAgoMs'> & { scan: DeadLetterScan; endedAt?: number };

interface Fetched {
  fingerprint: string;
  letter?: DeadLetterJson;
  fetch: LetterView['fetch'];
}

interface Steps {
  work: (session: AdminSession, stop: AbortSignal) => Promise<void>;
  onEnd: (problem: Problem | undefined, isStopped: boolean) => void;
}

export class GroupLetters {
  /** When a page last asked about them. */
  usedAt = performance.now();
  private readonly limits: Limits;
  private readonly shutdown: AbortSignal;
  private readonly session: KeptSession;
  private task: Task | undefined;
  private snapshot: Snapshot | undefined;
  private problem: Problem | undefined;
  private job: JobState | undefined;
  private fetched: Fetched | undefined;

  constructor(limits: Limits, shutdown: AbortSignal) {
    this.limits = limits;
    this.shutdown = shutdown;
    this.session = new KeptSession(limits.sessionIdleMs);
  }

  get isBusy(): boolean {
    return this.task !== undefined;
  }

  get bytes(): number {
    return this.snapshot?.bytes ?? 0;
  }

  async view(group: Group, filter: LetterFilter, offset: number): Promise<DeadView> {
    // A search takes a while. If the task ends meanwhile, the page is told at its next poll, with all that it did.
    const { snapshot, task, problem } = this;
    const job = this.jobReport();
    const selection = await snapshot?.select(filter, offset);
    return {
      activity: task && {
        kind: task.kind,
        isConnecting: task.isConnecting,
        isStopping: task.stopper.signal.aborted,
      },
      holdsLetters: holdsLetters(group),
      problem,
      snapshot: snapshot?.info,
      selection,
      job,
    };
  }

  letter(fingerprint: string): LetterView {
    const kept = this.snapshot?.open(fingerprint);
    const fetched = this.fetched?.fingerprint === fingerprint ? this.fetched : undefined;
    const letter = fetched?.letter ?? kept?.letter;
    return {
      letter,
      extent: fetched?.letter ? 'whole' : (kept?.extent ?? 'summary'),
      errorGroup: kept?.errorGroup,
      traceId: letter?.traceId,
      fetch: fetched?.fetch,
    };
  }

  scan(group: Group, isPatient: boolean): void {
    if (this.task?.kind === 'scan') return;
    const { bodyBytes } = this.limits;
    const scan = new DeadLetterScan({ ...LOOK, filter: {}, bodyBytes });
    let fresh: Snapshot | undefined;
    let shortfall: Shortfall | undefined;
    this.start(group, 'scan', {
      work: async (session, stop) => {
        const snapshot = (fresh = new Snapshot(this.limits));
        const watch = this.limitLook(group, isPatient, (cause) => (shortfall = cause));
        try {
          for await (const letter of scan.letters(session, stop)) {
            if (snapshot.isFull) return void (shortfall = 'full');
            // The old one stays until now, so that a broker that is down does not take it away.
            this.snapshot = snapshot;
            snapshot.add(letter);
          }
          this.snapshot = snapshot;
          snapshot.isComplete = true;
        } finally {
          clearInterval(watch);
        }
      },
      onEnd: (problem) => {
        this.problem = problem;
        if (!fresh) return;
        if (shortfall) this.snapshot = fresh;
        fresh.ofOthers = scan.ofOthers;
        if (!fresh.isComplete) fresh.shortfall = shortfall ?? (problem ? 'failed' : 'stopped');
      },
    });
    [this.problem, this.job, this.fetched] = [undefined, undefined, undefined];
  }

  fetch(group: Group, fingerprint: string): void {
    if (this.task?.kind === 'fetch' && this.fetched?.fingerprint === fingerprint) return;
    const filter = { fingerprints: [fingerprint] };
    const scan = new DeadLetterScan({ ...LOOK, filter, limit: 1 });
    const fetched: Fetched = { fingerprint, fetch: { state: 'looking' } };
    this.start(group, 'fetch', {
      work: async (session, stop) => {
        const watch = this.limitLook(group, true);
        try {
          for await (const letter of scan.letters(session, stop)) fetched.letter = letter;
        } finally {
          clearInterval(watch);
        }
      },
      onEnd(problem, isStopped) {
        if (fetched.letter) fetched.fetch = undefined;
        else
          fetched.fetch = problem
            ? { state: 'failed', problem }
            : { state: isStopped ? 'stopped' : 'missing' };
      },
    });
    this.fetched = fetched;
  }

  /** The broker is given each letter's fingerprint, and not the filter, which letters that died since may meet. */
  async settle(group: Group, { action, filter, version, count }: SettleRequest): Promise<void> {
    const { snapshot } = this;
    const fingerprints = await snapshot?.fingerprints(filter);
    this.checkIdle();
    if (
      !snapshot ||
      snapshot !== this.snapshot ||
      snapshot.version !== version ||
      fingerprints?.length !== count
    )
      throw new Rejection(
        409,
        'LettersChanged',
        'The list of dead letters has changed since you saw that count, so nothing was done. Look at it again.',
      );
    const scan = new DeadLetterScan({
      action,
      filter: { fingerprints },
      limit: count,
      bodyBytes: 0,
      withFingerprints: true,
    });
    const job: JobState = {
      id: randomUUID(),
      action,
      state: 'running',
      confirmed: count,
      problem: undefined,
      scan,
    };
    this.start(group, 'settle', {
      async work(session, stop) {
        for await (const { fingerprint = '' } of scan.letters(session, stop)) snapshot.remove(fingerprint);
      },
      onEnd(problem, isStopped) {
        job.problem = problem;
        job.endedAt = Date.now();
        job.state = problem ? 'failed' : isStopped && scan.chosen < count ? 'stopped' : 'finished';
      },
    });
    [this.job, this.fetched] = [job, undefined];
  }

  /** It takes effect between two pages, where no letter is in doubt. */
  stop(): void {
    this.task?.stopper.abort();
  }

  async close(): Promise<void> {
    this.stop();
    if (this.task) await succeedsWithin(this.task.ended, CLOSING_MS);
    await this.session.close();
  }

  /** Stops a look that has kept letters from others for long, or that nobody waits for. */
  private limitLook(group: Group, isPatient: boolean, onStop?: (cause: Shortfall) => void): NodeJS.Timeout {
    const { holdMs, patientHoldMs, unwatchedMs } = this.limits;
    const dueAt = performance.now() + (!holdsLetters(group) ? Infinity : isPatient ? patientHoldMs : holdMs);
    return setInterval(() => {
      const now = performance.now();
      if (this.task?.stopper.signal.aborted || (now <= dueAt && now - this.usedAt <= unwatchedMs)) return;
      onStop?.(now <= dueAt ? 'unwatched' : isPatient ? 'slowEvenSo' : 'slow');
      this.stop();
    }, WATCH_MS);
  }

  private jobReport(): Job | undefined {
    if (!this.job) return undefined;
    const { scan, endedAt, ...job } = this.job;
    return { ...job, done: scan.chosen, seen: scan.seen, endedAgoMs: endedAt && Date.now() - endedAt };
  }

  private checkIdle(): void {
    if (this.task)
      throw new Rejection(409, 'Busy', `${BUSY[this.task.kind]} Wait for that to end, or stop it.`);
  }

  /** The work belongs to no request, so it goes on if the tab is reloaded. */
  private start(group: Group, kind: Activity['kind'], { work, onEnd }: Steps): void {
    this.checkIdle();
    const stopper = new AbortController();
    const stop = AbortSignal.any([this.shutdown, stopper.signal]);
    const ended = this.session
      .use(group, stop, (session) => {
        task.isConnecting = false;
        return work(session, stop);
      })
      .then(
        () => undefined,
        (error: unknown) => (stop.aborted && task.isConnecting ? undefined : shownProblem(error)),
      )
      .then((problem) => {
        onEnd(problem, stop.aborted);
        this.task = undefined;
      });
    const task: Task = { kind, isConnecting: true, stopper, ended };
    this.task = task;
  }
}

/** These cannot show a message without delivering it. */
function holdsLetters({ spec: { source } }: Group): boolean {
  return Boolean(source.rabbitmq ?? source.sqs);
}
