// What `drover run` and its workers say to each other. No Secret is written to disk on the way.
import type { TrialOrders } from './trial.ts';
import type { Grant, LiveSettings, WorkerConfig } from './worker-config.ts';
import type { WorkerReport } from './worker-report.ts';

export type ToChild =
  | { type: 'start'; config: WorkerConfig; secret: Record<string, string>; sendsMetrics: boolean }
  | { type: 'edit'; settings: LiveSettings }
  | { type: 'grant'; grant: Grant }
  | { type: 'trial'; orders: TrialOrders }
  | { type: 'drain' }
  | { type: 'exit' };

/** The programs that a handler is running, which a worker that is killed cannot end. */
export interface ProcessGroups {
  processGroups: number[];
}

/** Files that the handler has loaded, by their absolute paths. */
export interface LoadedFiles {
  files: string[];
}

/** Sent several times a second, so that it is also the sign of life. */
export interface FromChild {
  ready: boolean;
  report: WorkerReport;
  /** What it would serve at /metrics. */
  metrics?: string | undefined;
}
