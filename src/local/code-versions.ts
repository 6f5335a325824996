import { resolve } from 'node:path';
import { codeFilesIn } from '../api/command-files.ts';
import type { HandlerSpec } from '../api/handler.ts';
import { digest } from '../common/objects.ts';
import { CodeWatch } from './code-watch.ts';

/** A handler's code, as it was at one time. */
export interface CodeVersion {
  /** A release's `code`. */
  readonly id: string;
  /** The same for all versions of one handler. */
  readonly handler: string;
  readonly folder: string;
  /** A digest of each file's content. Files become known as workers load them. */
  readonly files: Map<string, string>;
  /** How often it has been saved with no change, which restarts its workers. */
  restarts: number;
}

/** Knows which version of the code is on disk. No copy is kept, so no other version can be started. */
export class CodeVersions {
  private readonly watch: CodeWatch;
  private versions: CodeVersion[] = [];
  private made = 0;

  constructor(onSave: (file: string) => void) {
    this.watch = new CodeWatch(onSave);
  }

  get isSaving(): boolean {
    return this.watch.isSaving;
  }

  get savesSeenAt(): number {
    return this.watch.savesSeenAt;
  }

  get(id: string | undefined): CodeVersion | undefined {
    return this.versions.find((version) => version.id === id);
  }

  /** The version on disk: the first of `known` that has the same content, or else a new one. */
  current(spec: HandlerSpec, folder: string, known: (string | undefined)[]): CodeVersion {
    const handler = digest([spec, folder]);
    const same = known
      .map((id) => this.get(id))
      .find((version) => version?.handler === handler && this.isOnDisk(version));
    if (same) return same;
    const earlier = this.versions.findLast((version) => version.handler === handler);
    const named = namedFiles(spec).map((file) => resolve(folder, file));
    const files = this.watch.add([...(earlier?.files.keys() ?? named)], Infinity, folder);
    const version = { id: digest([handler, [...files], this.made++]), handler, folder, files, restarts: 0 };
    this.versions.push(version);
    return version;
  }

  isOnDisk({ files }: CodeVersion): boolean {
    return files.entries().every(([file, content]) => this.watch.contentOf(file) === content);
  }

  /** Takes in files that a worker loads, and gives whether they are still those of its version. */
  noteLoaded(version: CodeVersion, files: string[], since: number): boolean {
    const loaded = [...this.watch.add(files, since, version.folder)];
    for (const [file, content] of loaded) if (!version.files.has(file)) version.files.set(file, content);
    return loaded.every(([file, content]) => version.files.get(file) === content);
  }

  keepOnly(ids: (string | undefined)[]): void {
    this.versions = this.versions.filter(({ id }) => ids.includes(id));
  }

  close(): void {
    this.watch.close();
  }
}

/** No worker tells of an exec handler's files, or of a module that is missing. */
function namedFiles({ exec, module }: HandlerSpec): string[] {
  if (exec) return codeFilesIn(exec.command);
  return module?.path ? [module.path] : [];
}
