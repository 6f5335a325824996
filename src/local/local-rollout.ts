import type { RolloutStatus } from '../api/rollout.ts';
import type { WorkerSpec } from '../api/spec.ts';
import { fixedAtStart, workerConfig } from '../api/worker-config.ts';
import { describeSource } from '../brokers/index.ts';
import type { Logger } from '../common/log.ts';
import { digest } from '../common/objects.ts';
import type { Problem } from '../common/problem.ts';
import { count } from '../common/text.ts';
import type { Track } from '../rollout/plan.ts';
import { editDigest, releaseOf, type Revision } from '../rollout/revision.ts';
import type { Rollout } from '../supervisor/rollout.ts';
import type { ChildSpec } from './child.ts';
import { CodeVersions, type CodeVersion } from './code-versions.ts';
import type { ProcessFleet } from './process-fleet.ts';

/** After this long with no message, the next is taken to be the developer's own, and meant for the new code. */
const QUIET_MS = 1000;

/** A group's manifest, with a ConfigMap's code as files. */
export interface Saved {
  name: string;
  namespace: string;
  spec: WorkerSpec;
  secret: Record<string, string>;
  folder: string;
}

/** Makes an edit of each save, and has the fleet run the rollout's plan. */
export class LocalRollout {
  private readonly rollout: Rollout;
  private readonly fleet: ProcessFleet;
  private readonly log: Logger;
  private readonly code: CodeVersions;
  private saved: Saved | undefined;
  private latestCode: CodeVersion | undefined;
  private generation = 0;
  private wasQuietAtSave = false;
  private waiting: number | undefined;
  private told: RolloutStatus | undefined;

  constructor(rollout: Rollout, fleet: ProcessFleet, log: Logger, onCodeSaved: (file: string) => void) {
    this.rollout = rollout;
    this.fleet = fleet;
    this.log = log;
    this.code = new CodeVersions(onCodeSaved);
  }

  get folder(): string | undefined {
    return this.saved?.folder;
  }

  get savesSeenAt(): number {
    return this.code.savesSeenAt;
  }

  get problem(): Problem | undefined {
    const { phase, stable, candidate } = this.rollout.state ?? {};
    if (phase !== 'RolledBack' || !stable || !this.isLost(stable)) return this.rollout.problem;
    return {
      reason: 'StableRevisionLost',
      message: `Messages wait, since ${candidate?.name} was rolled back, and the stable revision ${stable.name} has no worker left and is no longer on disk. Save the handler to run what is on disk.`,
    };
  }

  /** Why the group has fewer workers than it wants. */
  shortage(replicas: number): Problem | undefined {
    const { stable, candidate } = this.rollout.state ?? {};
    if (!stable || !candidate || this.rollout.plan?.main.revision.name !== stable.name) return undefined;
    const left = this.fleet.loadedWith(stable.name);
    if (left === 0 || left >= replicas || this.isOnDisk(stable)) return undefined;
    return {
      reason: 'StableRevisionNotOnDisk',
      message: `Revision ${stable.name} has ${count(left, 'worker')} and can get no more, since its code has been saved over.`,
    };
  }

  apply(saved: Saved): void {
    this.saved = saved;
    this.follow(false);
  }

  /** For a save of the handler's files. With no change in them, it restarts the workers, or tries again what was rolled back. */
  reload(): void {
    const before = this.latestCode;
    this.follow(this.rollout.state?.phase === 'RolledBack');
    if (before && before === this.latestCode) before.restarts++;
  }

  /** To be called after any change. `waiting` is undefined while it is unknown. */
  run(waiting: number | undefined): void {
    const { rollout, fleet, saved } = this;
    this.waiting = waiting ?? this.waiting;
    const { phase, stable, candidate } = rollout.state ?? {};
    if (!saved || !stable) return;
    // With nothing to fall back on, the trial is over.
    if (candidate && phase !== 'RolledBack' && this.isLost(stable)) this.follow(false);
    else if (candidate && (this.wasQuietAtSave || this.isQuiet) && fleet.loadedWith(candidate.name) > 0)
      rollout.skipCanary();

    const { main, side } = rollout.plan ?? {};
    if (!main) return;
    // The stable worker is there for what is handed back. It must not take the developer's next message.
    const rests = side?.role === 'stable' && this.isQuiet && !rollout.orders?.awaited.length;
    fleet.configure({
      main: this.workersOf(main, saved),
      side: side && { ...this.workersOf(side, saved, rests), replicas: side.replicas },
      stable: rollout.state?.stable.name,
      keepsSpare: needsSpare(main.spec),
    });
    this.tellOutcomes();
  }

  close(): void {
    this.code.close();
  }

  private get isQuiet(): boolean {
    return !this.waiting && this.fleet.idleForMs >= QUIET_MS;
  }

  private follow(isRetry: boolean): void {
    const { rollout, saved, code } = this;
    if (!saved) return;
    const { spec, folder } = saved;
    const { stable, candidate, rejected } = rollout.state ?? {};
    this.latestCode = code.current(spec.handler, folder, [
      stable?.code,
      isRetry ? undefined : candidate?.code,
    ]);
    const release = releaseOf(spec, describeSource(spec.source), this.latestCode.id);
    // An edit that mends nothing must not let in what was rolled back.
    const isStillRejected = rejected?.spec === editDigest(spec, release.code);
    rollout.follow({
      spec,
      release,
      generation: ++this.generation,
      isInDevelopment: true,
      canRun: (revision) => this.canRun(revision) || (isStillRejected && revision.name === stable?.name),
    });
    const after = rollout.state;
    if (after?.candidate?.name !== candidate?.name) this.wasQuietAtSave = this.isQuiet;
    code.keepOnly([after?.stable.code, after?.candidate?.code, after?.previous?.code]);
  }

  /** In the middle of a save, nothing is on disk. */
  private isLost(revision: Revision): boolean {
    return !this.code.isSaving && !this.canRun(revision);
  }

  /** An exec handler reads its script for each message, so its workers keep no code. */
  private canRun(revision: Revision): boolean {
    return (
      this.isOnDisk(revision) || (!revision.fields.handler.exec && this.fleet.loadedWith(revision.name) > 0)
    );
  }

  private isOnDisk({ code }: Revision): boolean {
    const version = this.code.get(code);
    return version !== undefined && this.code.isOnDisk(version);
  }

  private workersOf({ revision, spec, role }: Track, saved: Saved, rests = false): ChildSpec {
    const { name, namespace, secret } = saved;
    const version = this.code.get(revision.code);
    return {
      revision: revision.name,
      template: digest([revision.name, fixedAtStart(spec), secret, version?.restarts]),
      config: workerConfig(name, namespace, { ...spec, paused: spec.paused || rests }, { role }),
      secret,
      folder: version?.folder ?? saved.folder,
      canStart: () => this.isOnDisk(revision),
      onFiles: (files, since) => version !== undefined && this.code.noteLoaded(version, files, since),
    };
  }

  /** A stable worker does not know which of its messages were handed back, so its own log cannot say. */
  private tellOutcomes(): void {
    const [before, status] = [this.told, this.rollout.status];
    this.told = status;
    if (!status?.counts) return;
    const { stable, latest, counts } = status;
    const added = (kind: 'failedOnlyHere' | 'failedOnBoth'): number =>
      counts[kind] - ((before?.latest === latest && before.counts?.[kind]) || 0);
    const say = (did: string, messages: number): void => {
      const text = `The stable revision ${stable} ${did} ${count(messages, 'message')} that failed on the new revision ${latest}`;
      if (messages > 0) this.log.warn({ reason: 'HandedBack' }, text);
    };
    say('has handled', added('failedOnlyHere'));
    say('has also failed on', added('failedOnBoth'));
  }
}

/** Other handlers can be started again after a save, or keep no code in their workers. */
function needsSpare({ rollout, paused, handler: { module, python, process } }: WorkerSpec): boolean {
  const isInFiles = module?.path ?? python?.function ?? python?.celery ?? process;
  return rollout?.canary !== undefined && !paused && isInFiles !== undefined;
}
