import type { Logger } from '../common/log.ts';
import type { Runner } from './handlers/runner.ts';
import type { WorkerMetrics } from './metrics.ts';
import type { Settings } from './settings.ts';
import type { Tracing } from './tracing/tracing.ts';

/** What the stages of the pipeline share. */
export interface StageContext {
  /** `namespace/name` */
  readonly group: string;
  readonly log: Logger;
  readonly metrics: WorkerMetrics;
  readonly runner: Runner;
  /** Only with tracing on. */
  readonly tracing?: Tracing | undefined;
  /** Where the source has several, the most urgent first. */
  readonly queues: string[] | undefined;
  /** The handler asks for delays to keep its own schedule, as Celery does, so they say nothing of a limit. */
  readonly isSelfScheduled: boolean;
  /** An edit replaces them, so a stage reads them each time. */
  settings: Settings;
}
