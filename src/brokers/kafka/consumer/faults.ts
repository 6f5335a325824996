import type { Logger } from '../../../common/log.ts';
import { problemOf, type Problem } from '../../../common/problem.ts';
import { isTransient } from '../wire/errors.ts';

const LOG_AGAIN_AFTER_MS = 60_000;
/** A transient fault is worth telling of only once it has lasted this long. */
const TRANSIENT_FOR_MS = 2000;

/** What is wrong just now, by the part of the consumer that found it. */
export class Faults {
  private readonly log: Logger;
  private readonly current = new Map<unknown, Problem>();
  private readonly since = new Map<unknown, number>();
  private readonly loggedAt = new Map<string, number>();

  constructor(log: Logger) {
    this.log = log;
  }

  get first(): Problem | undefined {
    return this.current.values().next().value;
  }

  has(finder: unknown): boolean {
    return this.current.has(finder);
  }

  /** Undefined clears the finder's fault. */
  set(finder: unknown, error: unknown): void {
    if (error === undefined) {
      this.current.delete(finder);
      this.since.delete(finder);
      return;
    }
    const now = performance.now();
    const since = this.since.get(finder) ?? now;
    this.since.set(finder, since);
    if (isTransient(error) && now - since < TRANSIENT_FOR_MS) return;
    const problem = problemOf(error, 'BrokerUnreachable');
    this.current.set(finder, problem);
    for (const [message, at] of this.loggedAt)
      if (now - at > LOG_AGAIN_AFTER_MS) this.loggedAt.delete(message);
    if (this.loggedAt.has(problem.message)) return;
    this.loggedAt.set(problem.message, now);
    this.log.warn({ reason: problem.reason }, problem.message);
  }
}
