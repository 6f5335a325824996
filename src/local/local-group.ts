import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { EVENTS_KEPT, recoveredEvent, scaledEvent } from '../api/group-state.ts';
import type { GroupEvent, GroupState } from '../api/group-state.ts';
import { codeMapOf, type HandlerSpec } from '../api/handler.ts';
import type { RolloutStatus } from '../api/rollout.ts';
import type { WorkerSpec } from '../api/spec.ts';
import type { Status } from '../api/status.ts';
import { secretFor } from '../brokers/index.ts';
import type { Logger } from '../common/log.ts';
import { digest } from '../common/objects.ts';
import { sameProblem, type Problem } from '../common/problem.ts';
import type { GroupPlan } from '../files/plan.ts';
import { policyOf } from '../scaling/policy.ts';
import { ageText, isAboutSameAge } from '../supervisor/details.ts';
import type { GroupSnapshot } from '../supervisor/metrics.ts';
import { SourceSlot, type SourceAccess } from '../supervisor/source-slot.ts';
import { Supervisor } from '../supervisor/supervisor.ts';
import { detailsOf, newWarnings, type View } from '../supervisor/view.ts';
import type { Child } from './child.ts';
import { CrashLoop } from './crash-loop.ts';
import { LocalRollout, type Saved } from './local-rollout.ts';
import type { GroupStatus, Output } from './output.ts';
import { ProcessFleet } from './process-fleet.ts';
import { STATE_INTERVAL_MS, StateFile } from './state-file.ts';
import { versionNotice } from './versions.ts';

const RATE_WINDOW_MS = 3000;

/** What a group shows, with the details that its status would have in a cluster. */
export type LocalStatus = GroupStatus &
  Pick<Status, 'delayed' | 'blocked' | Age | 'lastError' | 'warnings'> & {
    revision?: string | undefined;
    /** Left out once it is complete. */
    rollout?: RolloutStatus | undefined;
  };
type Age = 'oldestWaiting' | 'longestRunning';

/** One group under `drover run`. */
export class LocalGroup {
  readonly fleet: ProcessFleet;
  /** Every save of the manifests from before this time, by the clock, has been applied or refused. */
  manifestSeenAt = 0;
  private readonly key: string;
  private readonly log: Logger;
  private readonly supervisor: Supervisor;
  private readonly slot = new SourceSlot();
  private readonly stateTimer = setInterval(() => this.tick(), STATE_INTERVAL_MS);
  private readonly rollout: LocalRollout;
  private versionText: string | undefined;
  private stateFile: StateFile | undefined;
  private applied: { saved: Saved; source: SourceAccess } | undefined;
  /** Set while it differs from the manifest's `paused`. */
  private pausedByRequest: boolean | undefined;
  private events: GroupEvent[] = [];
  private view: View | undefined;
  private crashLoop = new CrashLoop();
  private isClosed = false;
  private template: string | undefined;
  private readonly ages: Partial<Record<Age, string>> = {};
  private moduleFolder: string | undefined;
  private samples: { at: number; handled: number }[] = [];

  constructor(key: string, output: Output) {
    this.key = key;
    this.log = output.log.child({ group: key });
    this.fleet = new ProcessFleet(output, {
      startOffsets: () => this.slot.startOffsets,
      onFailure: (failure, fields) => this.recordEvent('Warning', failure, fields),
      onCrash: (child, fault, failure) => this.noteCrash(child, fault, failure),
      onChange: () => this.update(),
    });
    this.supervisor = new Supervisor(this.fleet, { replicas: 0 }, () => this.update());
    this.rollout = new LocalRollout(this.supervisor.rollout, this.fleet, this.log, (file) =>
      this.reload(file),
    );
  }

  async apply(plan: GroupPlan<WorkerSpec>): Promise<void> {
    const { name, namespace, spec, folder, secret = {} } = plan;
    this.stateFile?.remove();
    this.stateFile = new StateFile(plan);
    // One that is there already was meant for an earlier run.
    if (!this.applied) this.stateFile.takeRequest('pause');
    this.stateFile.write(this.state());
    const access = { secret: secretFor(spec.source, secret) };
    const source = await this.slot.open(spec, access);
    const saved = { name, namespace, spec: { ...spec, handler: this.handlerOf(plan) }, secret, folder };
    this.applied = { saved, source };
    this.assign(this.applied);
    if ('monitor' in source)
      this.supervisor.earlierSources.follow({ source: spec.source, access: async () => access });
  }

  status(now: number): LocalStatus {
    const handled = this.fleet.total('handled');
    this.samples = [...this.samples.filter(({ at }) => now - at <= RATE_WINDOW_MS), { at: now, handled }];
    const [oldest = { at: now, handled }] = this.samples;
    const { waiting, running, deadLetters, explanation, problem, replicas } = this.view ?? {};
    const { delayed, blocked, lastError, warnings, ...ages } = detailsOf(this.view, Date.now());
    const { plan, status: rollout } = this.supervisor.rollout;
    return {
      group: this.key,
      waiting,
      running: this.fleet.size === 0 ? 0 : (running ?? 0),
      delayed,
      blocked,
      oldestWaiting: this.age('oldestWaiting', ages.oldestWaitingMs),
      longestRunning: this.age('longestRunning', this.fleet.size === 0 ? 0 : ages.longestRunningMs),
      lastError,
      warnings: warnings?.length ? warnings : undefined,
      replicas: this.fleet.size,
      readyReplicas: this.fleet.ready,
      desiredReplicas: replicas ?? 0,
      rate: Math.round(((handled - oldest.handled) * 10_000) / Math.max(1, now - oldest.at)) / 10,
      handled,
      failed: this.fleet.total('failed'),
      deadLetters,
      explanation,
      problem,
      revision: plan?.main.revision.name,
      rollout: rollout?.phase === 'Complete' ? undefined : rollout,
    };
  }

  snapshot(): GroupSnapshot | undefined {
    const { applied, supervisor, view } = this;
    if (!applied || !view) return undefined;
    const { plan, status: rollout } = supervisor.rollout;
    return {
      group: applied.saved,
      spec: this.withRequestedPause(applied.saved.spec),
      supervisor,
      status: {
        warnings: view.warnings,
        deadLetters: view.deadLetters,
        revision: plan?.main.revision.name,
        rollout,
      },
      isReady: !view.problem,
      fault: view.problem?.reason,
      desiredReplicas: view.replicas,
      readyReplicas: this.fleet.ready,
      isScaled: true,
    };
  }

  /** Resolves once the workers have finished what they hold. */
  async close(): Promise<void> {
    this.supervisor.stop();
    this.isClosed = true;
    this.slot.close();
    this.rollout.close();
    if (this.view) this.view = { ...this.view, replicas: 0, explanation: '0 workers: the group is stopping' };
    await this.fleet.drain();
    clearInterval(this.stateTimer);
    this.stateFile?.remove();
    if (this.moduleFolder) rmSync(this.moduleFolder, { recursive: true, force: true });
  }

  private assign({ saved, source }: { saved: Saved; source: SourceAccess }): void {
    if (this.pausedByRequest === saved.spec.paused) this.pausedByRequest = undefined;
    const spec = this.withRequestedPause(saved.spec);
    // A Secret that cannot be read replaces no worker.
    if ('monitor' in source) {
      this.rollout.apply({ ...saved, spec });
      this.update();
    }
    this.supervisor.assign({ policy: policyOf(spec), source });
  }

  private withRequestedPause(spec: WorkerSpec): WorkerSpec {
    return { ...spec, paused: this.pausedByRequest ?? spec.paused };
  }

  private takePauseRequest(): void {
    if (!this.applied || this.isClosed) return;
    const request = this.stateFile?.takeRequest('pause');
    if (request === undefined) return;
    this.pausedByRequest = request === 'true';
    const reason = this.pausedByRequest ? 'Paused' : 'Resumed';
    this.recordEvent('Normal', { reason, message: `${reason} from the console. The manifest is unchanged.` });
    this.assign(this.applied);
  }

  /** To be called after any change: it runs the rollout's plan, and says what is new. */
  private update(): void {
    if (this.isClosed) return;
    this.rollout.run(this.supervisor.view?.waiting);
    if (this.fleet.template !== this.template)
      [this.template, this.crashLoop] = [this.fleet.template, new CrashLoop()];
    for (const { type, ...event } of this.supervisor.rollout.takeEvents()) this.recordEvent(type, event);
    this.noteView();
    this.noteVersions();
  }

  private reload(file: string): void {
    this.log.info(
      { reason: 'Reloading' },
      `Reloading, since ${relative(this.rollout.folder ?? '', file)} has changed`,
    );
    this.rollout.reload();
    this.update();
  }

  private noteVersions(): void {
    const notice = versionNotice(this.fleet);
    // Then the main workers are the old version's, and the rollout says why.
    const { plan, state } = this.supervisor.rollout;
    if (state?.candidate && plan?.main.revision.name === state.stable.name) {
      this.versionText = undefined;
      return;
    }
    if (notice?.text === this.versionText) return;
    this.versionText = notice?.text;
    if (notice) this.log[notice.level]({ reason: 'TwoVersions' }, notice.text);
    else if (!state?.candidate || !plan?.side?.replicas) this.log.info('The old version has ended');
  }

  /** A ConfigMap's keys become files, as they do in a pod. Each version has a folder, since old workers still read theirs. */
  private handlerOf({ spec: { handler }, moduleFiles }: GroupPlan<WorkerSpec>): HandlerSpec {
    const codeMap = codeMapOf(handler);
    if (!codeMap || !moduleFiles) return handler;
    this.moduleFolder ??= mkdtempSync(join(tmpdir(), 'drover-'));
    const folder = join(this.moduleFolder, digest(moduleFiles));
    if (mkdirSync(folder, { recursive: true })) {
      for (const [file, content] of Object.entries(moduleFiles)) writeFileSync(join(folder, file), content);
    }
    const path = join(folder, codeMap.key);
    return handler.python
      ? { python: { function: path, processes: handler.python.processes } }
      : { module: { path } };
  }

  /** Each change is a line in the log, so an age is renewed only once it has grown by much. */
  private age(name: Age, ms: number | undefined): string | undefined {
    if (!isAboutSameAge(this.ages[name], ageText(ms))) this.ages[name] = ageText(ms);
    return this.ages[name];
  }

  private tick(): void {
    this.supervisor.rollout.request(this.stateFile?.takeRequest('rollout'));
    this.takePauseRequest();
    // A crash loop ends, and a quiet begins, with time alone.
    this.update();
    this.stateFile?.write(this.state());
  }

  private state(): GroupState {
    const { waiting, waitingCapped, deadLetters, explanation, problem, handlingMs } = this.view ?? {};
    return {
      at: Date.now(),
      isSupervised: true,
      savesSeenAt: this.isClosed ? undefined : Math.min(this.manifestSeenAt, this.rollout.savesSeenAt),
      pausedByRequest: this.pausedByRequest,
      problem,
      waiting,
      waitingCapped,
      running: this.fleet.size === 0 ? 0 : this.view?.running,
      ...detailsOf(this.view, Date.now()),
      deadLetters,
      readyReplicas: this.fleet.ready,
      desiredReplicas: this.view?.replicas ?? 0,
      explanation,
      handlingMs,
      revision: this.supervisor.rollout.plan?.main.revision.name,
      rollout: this.supervisor.rollout.status,
      workers: this.fleet.workers(),
      events: this.events,
      blindSpots: [],
    };
  }

  /** What the operator would make an Event of. */
  private recordEvent(type: GroupEvent['type'], { reason, message }: Problem, fields = {}): void {
    this.log[type === 'Normal' ? 'info' : 'warn']({ ...fields, reason }, message);
    const event = { time: new Date().toISOString(), type, reason, message };
    this.events = [...this.events, event].slice(-EVENTS_KEPT);
  }

  private noteCrash({ name, revision, place }: Child, fault: string, failure: Problem): void {
    this.supervisor.rollout.noteCrash(revision, fault);
    const survivors = this.fleet.workers().map((worker) => worker.name);
    if (place === 'main') this.crashLoop.note(name, failure, survivors, performance.now());
  }

  private noteView(): void {
    const [before, seen] = [this.view, this.supervisor.view];
    if (!seen) return;
    const crashLoop = seen.replicas > 0 ? this.crashLoop.problemAt(performance.now()) : undefined;
    const shortage = this.rollout.shortage(seen.replicas);
    const after = {
      ...seen,
      problem: seen.problem ?? this.rollout.problem ?? crashLoop,
      warnings: shortage ? [...seen.warnings, shortage] : seen.warnings,
    };
    this.view = after;
    // A rollback has had its event.
    if (
      after.problem &&
      after.problem.reason !== 'RolledBack' &&
      !sameProblem(after.problem, before?.problem)
    )
      this.recordEvent('Warning', after.problem);
    for (const warning of newWarnings(before?.warnings, after.warnings)) this.recordEvent('Warning', warning);
    if (before?.problem && !after.problem) this.recordEvent('Normal', recoveredEvent(before.problem.reason));
    const from = before?.replicas ?? 0;
    if (after.replicas !== from) this.recordEvent('Normal', scaledEvent(from, after.explanation));
  }
}
