import { createLogger, writeLogLine, type Logger } from '../common/log.ts';
import type { Problem } from '../common/problem.ts';
import type { WorkerTotals } from './worker-totals.ts';

export interface GroupStatus {
  /** `namespace/name` */
  group: string;
  waiting: number | undefined;
  running: number;
  replicas: number;
  readyReplicas: number;
  desiredReplicas: number;
  /** Messages handled in a second, lately. */
  rate: number;
  handled: number;
  /** Attempts that have failed. */
  failed: number;
  deadLetters: number | undefined;
  explanation: string | undefined;
  problem: Problem | undefined;
}

/** Where `drover run` says what happens. */
export interface Output {
  log: Logger;
  /** Takes a JSON log line, with its line ending. */
  write(line: string): void;
  /** Called several times a second. `fault` is what keeps the latest edit from being applied. */
  show(groups: GroupStatus[], fault: string | undefined): void;
  /** Set while metrics are served. */
  workerMetrics?: WorkerTotals;
}

/** For a pipe: the log, with a line for each change in a group's status. */
export function jsonOutput(): Output {
  const log = createLogger({});
  let shown = new Set<string>();
  return {
    log,
    write: writeLogLine,
    show(groups) {
      for (const status of groups) if (!shown.has(JSON.stringify(status))) log.info(status, 'Status');
      shown = new Set(groups.map((status) => JSON.stringify(status)));
    },
  };
}
