import { describeTarget } from '../api/scale-target.ts';
import { hasHandler, type WorkerSpec } from '../api/spec.ts';
import { count } from '../common/text.ts';
import { describeFinding, type Finding } from '../files/documents.ts';
import { NO_GROUP, planOf, type GroupPlan } from '../files/plan.ts';
import { followFiles, readSnapshot, type FileSnapshot } from '../files/snapshot.ts';
import type { GroupSnapshot } from '../supervisor/metrics.ts';
import { LocalGroup } from './local-group.ts';
import type { Output } from './output.ts';

const SHOW_MS = 250;

/** Runs the groups in a set of files, and follows edits to them. */
export class LocalOperator {
  private readonly output: Output;
  private readonly groups = new Map<string, LocalGroup>();
  /** Groups that were removed, and whose workers still drain. */
  private readonly leaving = new Map<LocalGroup, Promise<unknown>>();
  private noticed = new Set<string>();
  private fault: string | undefined;

  constructor(output: Output) {
    this.output = output;
  }

  /** Runs until `drain`, and gives the exit code. */
  async run(paths: string[], signals: { drain: AbortSignal; now: AbortSignal }): Promise<number> {
    const { log } = this.output;
    const first = await readSnapshot(paths);
    const faults = await this.apply(first, { needsGroup: true });
    if (faults.length > 0) {
      console.error(faults.join('\n'));
      return 1;
    }
    const timer = setInterval(() => this.show(), SHOW_MS);
    signals.now.addEventListener('abort', () => this.all().forEach(({ fleet }) => fleet.stopNow()));

    const onCurrent = (at: number): void => this.groups.forEach((group) => (group.manifestSeenAt = at));
    for await (const snapshot of followFiles(paths, first, signals.drain, onCurrent)) {
      const refusals = await this.apply(snapshot);
      this.fault = refusals[0];
      for (const refusal of refusals)
        log.error({ reason: 'InvalidManifest' }, `${refusal} (the last good version keeps running)`);
      if (refusals.length === 0) log.info(`Applied the edit: ${count(this.groups.size, 'group')}`);
    }

    log.info('Draining. Press Ctrl-C again to stop at once.');
    await Promise.all([...this.leaving.values(), ...[...this.groups.values()].map((group) => group.close())]);
    clearInterval(timer);
    log.info('Stopped');
    this.show();
    return signals.now.aborted ? 1 : 0;
  }

  snapshots(): GroupSnapshot[] {
    return [...this.groups.values()].flatMap((group) => group.snapshot() ?? []);
  }

  /** Applies all of the files, or else none, and gives their faults. */
  private async apply(snapshot: FileSnapshot, { needsGroup = false } = {}): Promise<string[]> {
    const plan = planOf(snapshot);
    const wantedGroups = new Map([...plan.groups].filter(isRunnable));
    const faults =
      plan.faults.length > 0
        ? plan.faults
        : [...wantedGroups.values()].flatMap(({ unresolved }) => unresolved);
    if (faults.length > 0) return faults.map(describeFinding);

    // Not by their lines, which an edit above them would move.
    const notices = new Map(
      [...plan.groups].flatMap(([key, group]) =>
        kubernetesOnly(group).map((found) => [`${key} ${found.message}`, describeFinding(found)] as const),
      ),
    );
    if (needsGroup && wantedGroups.size === 0) return notices.size > 0 ? [...notices.values()] : [NO_GROUP];
    for (const [identity, notice] of notices)
      if (!this.noticed.has(identity)) this.output.log.warn({ reason: 'KubernetesOnly' }, notice);
    this.noticed = new Set(notices.keys());
    for (const [key, group] of this.groups) {
      if (wantedGroups.has(key)) continue;
      this.groups.delete(key);
      this.leaving.set(
        group,
        group.close().then(() => this.leaving.delete(group)),
      );
    }
    for (const [key, wanted] of wantedGroups) {
      const group = this.groups.get(key) ?? new LocalGroup(key, this.output);
      this.groups.set(key, group);
      await group.apply(wanted);
    }
    return [];
  }

  private all(): LocalGroup[] {
    return [...this.groups.values(), ...this.leaving.keys()];
  }

  private show(): void {
    this.output.show(
      this.all().map((group) => group.status(performance.now())),
      this.fault,
    );
  }
}

function isRunnable(entry: [string, GroupPlan]): entry is [string, GroupPlan<WorkerSpec>] {
  return hasHandler(entry[1].spec);
}

function kubernetesOnly({ name, spec, origin }: GroupPlan): Finding[] {
  const { template, image, handler, scaleTargetRef } = spec;
  if (scaleTargetRef) {
    const message = `is for Kubernetes only. There is no ${describeTarget(scaleTargetRef)} to scale here, so group "${name}" is not run. Start its consumer yourself.`;
    return [origin.at(['spec', 'scaleTargetRef'], message)];
  }
  const ofImage = image
    ? [origin.at(['spec', 'image'], 'is for Kubernetes only. Here, the handler runs on this machine.')]
    : [];
  if (!template) return ofImage;
  const server = handler?.http ? ` Start the handler's server at ${handler.http.url} yourself.` : '';
  const message = `is for Kubernetes only. Here, workers get this process's environment and no limits.${server}`;
  return [...ofImage, origin.at(['spec', 'template'], message)];
}
