import { hash } from 'node:crypto';
import { existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { relative } from 'node:path';

/** Editors replace files in too many ways for a file watch to follow. */
const POLL_MS = 250;
const MAX_FILES = 5000;

/** Follows the files that a group's workers have loaded. */
export class CodeWatch {
  /** Every save from before this time, by the clock, has been told. */
  savesSeenAt = Date.now();
  private readonly onEdit: (file: string) => void;
  private readonly files = new Map<string, { version: string; content: string }>();
  private readonly timer = setInterval(() => this.look(), POLL_MS);
  private edited: string | undefined;
  private isStill = true;

  constructor(onEdit: (file: string) => void) {
    this.onEdit = onEdit;
  }

  /**
   * Gives the content of those that it follows, as digests. `since` is when the worker that has loaded them was
   * started, by the clock. `folder` is the project's.
   */
  add(files: string[], since: number, folder: string): Map<string, string> {
    const contents = new Map<string, string>();
    for (const file of files) {
      if (this.files.has(file)) this.refresh(file);
      else if (this.files.size < MAX_FILES) this.follow(file, since, folder);
      const content = this.contentOf(file);
      if (content !== undefined) contents.set(file, content);
    }
    return contents;
  }

  /** A file has changed, and that is yet to be told. */
  get isSaving(): boolean {
    return this.edited !== undefined;
  }

  /** As it was last seen. */
  contentOf(file: string): string | undefined {
    return this.files.get(file)?.content;
  }

  close(): void {
    clearInterval(this.timer);
  }

  private follow(file: string, since: number, folder: string): void {
    const { version, changedAt } = stateOf(file);
    // Libraries write code to temporary folders at each start, and following that would reload for ever.
    if (changedAt > since && !isBelow(folder, file)) return;
    // It may have been saved again just after the worker read it.
    this.files.set(file, { version: changedAt > since ? '' : version, content: digestOf(file) });
  }

  private refresh(file: string): void {
    const { version } = stateOf(file);
    if (version === this.files.get(file)?.version) return;
    this.files.set(file, { version, content: digestOf(file) });
    this.edited ??= file;
    this.isStill = false;
  }

  /** It waits until the files hold still, since a save passes through empty and half-written ones. */
  private look(): void {
    const startedAt = Date.now();
    for (const file of this.files.keys()) this.refresh(file);
    const { edited, isStill } = this;
    this.isStill = true;
    if (!isStill) return;
    this.edited = undefined;
    if (edited !== undefined) this.onEdit(edited);
    this.savesSeenAt = startedAt;
  }
}

function digestOf(file: string): string {
  try {
    // Reading a pipe could block for ever.
    return statSync(file).isFile() ? hash('sha256', readFileSync(file), 'base64url') : 'no file';
  } catch {
    return 'missing';
  }
}

function isBelow(folder: string, file: string): boolean {
  return existsSync(folder) && !relative(realpathSync(folder), file).startsWith('..');
}

function stateOf(file: string): { version: string; changedAt: number } {
  try {
    const { ino, size, mtimeMs, ctimeMs } = statSync(file);
    return { version: `${ino} ${size} ${mtimeMs}`, changedAt: ctimeMs };
  } catch {
    return { version: 'missing', changedAt: 0 };
  }
}
