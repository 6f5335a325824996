import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { EVENTS_KEPT, recoveredEvent, scaledEvent } from '../api/group-state.ts';
import type { GroupEvent, GroupState } from '../api/group-state.ts';
import type { HandlerSpec } from '../api/handler.ts';
import { workerConfig } from '../api/worker-config.ts';
import { secretFor } from '../brokers/index.ts';
import type { Logger } from '../common/log.ts';
import { digest } from '../common/objects.ts';
import { sameProblem, type Problem } from '../common/problem.ts';
import type { GroupPlan } from '../files/plan.ts';
import { policyOf } from '../scaling/policy.ts';
import { SourceSlot } from '../supervisor/source-slot.ts';
import { Supervisor, type View } from '../supervisor/supervisor.ts';
import type { GroupStatus, Output } from './output.ts';
import { ProcessFleet } from './process-fleet.ts';
import { STATE_INTERVAL_MS, StateFile } from './state-file.ts';

const RATE_WINDOW_MS = 3000;

/** One group under `drover run`. */
export class LocalGroup {
  readonly fleet: ProcessFleet;
  private readonly key: string;
  private readonly log: Logger;
  private readonly supervisor: Supervisor;
  private readonly slot = new SourceSlot();
  private readonly stateTimer = setInterval(() => this.stateFile?.write(this.state()), STATE_INTERVAL_MS);
  private stateFile: StateFile | undefined;
  private events: GroupEvent[] = [];
  private view: View | undefined;
  private moduleFolder: string | undefined;
  private samples: { at: number; handled: number }[] = [];

  constructor(key: string, output: Output) {
    this.key = key;
    this.log = output.log.child({ group: key });
    this.fleet = new ProcessFleet(
      output,
      (failure, fields) => this.recordEvent('Warning', failure, fields),
      () => this.slot.startOffsets,
    );
    this.supervisor = new Supervisor(this.fleet, { replicas: 0 }, () => this.noteView());
  }

  async apply(plan: GroupPlan): Promise<void> {
    const { name, namespace, spec, folder, secret = {} } = plan;
    this.stateFile?.remove();
    this.stateFile = new StateFile(plan);
    this.stateFile.write(this.state());
    const source = await this.slot.open(spec, { secret: secretFor(spec.source, secret) });
    const config = workerConfig(name, namespace, { ...spec, handler: this.handlerOf(plan) });
    // A Secret that cannot be read replaces no worker.
    if ('monitor' in source)
      this.fleet.configure({
        revision: digest([config.source, config.handler, secret, folder]),
        config,
        secret,
        folder,
      });
    this.supervisor.assign({ policy: policyOf(spec), source });
  }

  status(now: number): GroupStatus {
    const handled = this.fleet.total('handled');
    this.samples = [...this.samples.filter(({ at }) => now - at <= RATE_WINDOW_MS), { at: now, handled }];
    const [oldest = { at: now, handled }] = this.samples;
    const { waiting, running, deadLetters, explanation, problem, replicas } = this.view ?? {};
    return {
      group: this.key,
      waiting,
      running: this.fleet.size === 0 ? 0 : (running ?? 0),
      replicas: this.fleet.size,
      readyReplicas: this.fleet.ready,
      desiredReplicas: replicas ?? 0,
      rate: Math.round(((handled - oldest.handled) * 10_000) / Math.max(1, now - oldest.at)) / 10,
      handled,
      failed: this.fleet.total('failed'),
      deadLetters,
      explanation,
      problem,
    };
  }

  /** Resolves once the workers have finished what they hold. */
  async close(): Promise<void> {
    this.supervisor.stop();
    this.slot.close();
    if (this.view) this.view = { ...this.view, replicas: 0, explanation: '0 workers: the group is stopping' };
    await this.fleet.drain();
    clearInterval(this.stateTimer);
    this.stateFile?.remove();
    if (this.moduleFolder) rmSync(this.moduleFolder, { recursive: true, force: true });
  }

  /** A ConfigMap's keys become files, as they do in a pod. Each version has a folder, since old workers still read theirs. */
  private handlerOf({ spec: { handler }, moduleFiles }: GroupPlan): HandlerSpec {
    if (!handler.module?.configMap || !moduleFiles) return handler;
    this.moduleFolder ??= mkdtempSync(join(tmpdir(), 'drover-'));
    const folder = join(this.moduleFolder, digest(moduleFiles));
    if (mkdirSync(folder, { recursive: true })) {
      for (const [file, content] of Object.entries(moduleFiles)) writeFileSync(join(folder, file), content);
    }
    return { module: { path: join(folder, handler.module.configMap.key) } };
  }

  private state(): GroupState {
    const { waiting, waitingCapped, deadLetters, explanation, problem, handlingMs } = this.view ?? {};
    return {
      at: Date.now(),
      isSupervised: true,
      problem,
      waiting,
      waitingCapped,
      running: this.view?.running ?? 0,
      deadLetters,
      readyReplicas: this.fleet.ready,
      desiredReplicas: this.view?.replicas ?? 0,
      explanation,
      handlingMs,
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

  private noteView(): void {
    const [before, after] = [this.view, this.supervisor.view];
    if (!after) return;
    this.view = after;
    for (const kind of ['problem', 'warning'] as const) {
      const fault = after[kind];
      if (fault && !sameProblem(fault, before?.[kind])) this.recordEvent('Warning', fault);
    }
    if (before?.problem && !after.problem) this.recordEvent('Normal', recoveredEvent(before.problem.reason));
    const from = before?.replicas ?? 0;
    if (after.replicas !== from) this.recordEvent('Normal', scaledEvent(from, after.explanation));
  }
}
