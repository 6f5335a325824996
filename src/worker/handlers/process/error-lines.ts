// Which attempt a line on a process's standard error is from.
import { ChurnMap } from '../../../common/churn.ts';
import type { Attempt } from '../runner.ts';

/** The Python runner starts what an attempt prints with its tag. */
// oxlint-disable-next-line no-control-regex
const MARK = /\x1e(\d{1,15})\x1e/;
const MARKS = new RegExp(MARK, 'g');

export function withoutMarks(line: string): string {
  return line.replace(MARKS, '').trimEnd();
}

/** The attempts whose lines may be in the pipe. */
export class Writers {
  private readonly attempts = new ChurnMap<number, Attempt>();
  private readonly ended: number[] = [];

  get(tag: number | undefined): Attempt | undefined {
    return this.attempts.get(tag ?? 0);
  }

  /** Without a mark, a line is an attempt's only if the process has no other. */
  of(line: string): Attempt | undefined {
    const tag = MARK.exec(line)?.[1];
    if (tag) return this.get(Number(tag));
    return this.attempts.size === 1 ? this.attempts.values().next().value : undefined;
  }

  add(tag: number, attempt: Attempt): void {
    this.attempts.set(tag, attempt);
  }

  /** What it wrote before its answer is in another pipe, and is read by the event loop's next poll at the latest. */
  end(tag: number): void {
    if (this.ended.push(tag) > 1) return;
    setImmediate(() => {
      const tags = this.ended.splice(0);
      setImmediate(() => tags.forEach((one) => this.attempts.delete(one)));
    });
  }
}
