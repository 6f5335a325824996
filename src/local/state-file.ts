// How `drover run` tells `drover status` of a group, and hears requests: files in a folder that only the user can open.
import { lstatSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { GroupState } from '../api/group-state.ts';
import { digest } from '../common/objects.ts';
import type { GroupPlan } from '../files/plan.ts';

export const STATE_INTERVAL_MS = 1000;
/** A `drover run` that was killed leaves its file. */
const STALE_MS = 10_000;

/** A rollout's request is in the words of the group's annotation, and a pause's is `true` or `false`. */
type RequestKind = 'rollout' | 'pause';

export class StateFile {
  private readonly folder = join(tmpdir(), `drover-${process.getuid?.() ?? 'user'}`);
  private readonly path: string;

  /** It goes by the source, so that it is found however the files are named. */
  constructor({ namespace, name, spec, secret }: GroupPlan) {
    this.path = join(this.folder, `${digest([namespace, name, spec.source, secret])}.json`);
  }

  write(state: GroupState): void {
    try {
      this.put(this.path, JSON.stringify(state));
    } catch {
      // The work goes on without it.
    }
  }

  read(): GroupState | undefined {
    try {
      const state = this.isOurs() ? (JSON.parse(readFileSync(this.path, 'utf8')) as GroupState) : undefined;
      return state && Date.now() - state.at < STALE_MS ? state : undefined;
    } catch {
      return undefined;
    }
  }

  /** The state shows the result. */
  request(kind: RequestKind, text: string): void {
    this.put(this.requestPath(kind), text);
  }

  /** Gives each request once. */
  takeRequest(kind: RequestKind): string | undefined {
    const taken = `${this.requestPath(kind)}.${process.pid}`;
    try {
      if (!this.isOurs()) return undefined;
      renameSync(this.requestPath(kind), taken);
      const text = readFileSync(taken, 'utf8');
      rmSync(taken);
      return text;
    } catch {
      return undefined;
    }
  }

  remove(): void {
    if (this.read()) rmSync(this.path, { force: true });
  }

  private requestPath(kind: RequestKind): string {
    return `${this.path}.${kind === 'rollout' ? 'request' : kind}`;
  }

  private put(path: string, text: string): void {
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    if (!this.isOurs()) throw new Error(`${this.folder} is not a folder of your own. Set TMPDIR to another.`);
    writeFileSync(`${path}.${process.pid}`, text);
    renameSync(`${path}.${process.pid}`, path);
  }

  /** Anyone could have made the folder first. */
  private isOurs(): boolean {
    const stats = lstatSync(this.folder);
    return stats.isDirectory() && stats.uid === (process.getuid?.() ?? stats.uid);
  }
}
