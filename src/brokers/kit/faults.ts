import type { Logger } from '../../common/log.ts';
import { problemOf, type Problem } from '../../common/problem.ts';

const LOG_AGAIN_AFTER_MS = 60_000;

/** What is wrong just now, by the part of a consumer that found it. However often a fault is found, it is logged once a minute. */
export class Faults {
  private readonly log: Logger;
  private readonly current = new Map<unknown, { problem: Problem; until: number }>();
  private readonly loggedAt = new Map<string, number>();

  constructor(log: Logger) {
    this.log = log;
  }

  get first(): Problem | undefined {
    return this.current
      .keys()
      .map((part) => this.get(part))
      .find(Boolean);
  }

  get(part: unknown): Problem | undefined {
    const fault = this.current.get(part);
    return fault && performance.now() < fault.until ? fault.problem : undefined;
  }

  /** `forMs` is for a fault whose end nothing would show. */
  set(part: unknown, error: unknown, forMs = Infinity): void {
    const now = performance.now();
    const problem = problemOf(error, 'BrokerUnreachable');
    this.current.set(part, { problem, until: now + forMs });
    for (const [message, at] of this.loggedAt)
      if (now - at > LOG_AGAIN_AFTER_MS) this.loggedAt.delete(message);
    if (this.loggedAt.has(problem.message)) return;
    this.loggedAt.set(problem.message, now);
    this.log.warn({ reason: problem.reason }, problem.message);
  }

  clear(part: unknown): void {
    this.current.delete(part);
  }

  /** After this line the log would look healthy, so the next fault is logged even if it is the last one again. */
  logSubscribed(source: object): void {
    this.log.info(source, 'Subscribed');
    this.loggedAt.clear();
  }
}
