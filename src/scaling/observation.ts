import type { WorkerReport } from '../api/worker-report.ts';
import type { Problem } from '../common/problem.ts';

export interface FleetWorker {
  name: string;
  /** The same for workers that were started alike. */
  revision: string;
  ready: boolean;
  draining: boolean;
  /** Why it cannot start or stay up, which it cannot report itself. */
  fault: Problem | undefined;
}

export interface Reading {
  worker: FleetWorker;
  /** Undefined if the worker did not answer. */
  report: WorkerReport | undefined;
}

/** What the workers said, and what their silence means. */
export interface FleetSummary {
  readings: Reading[];
  /** Summed over the workers that answered, those that drain included. */
  running: number;
  /** Since any worker held a message. It catches work that comes and goes between two readings. */
  idleForMs: number | undefined;
  /** Workers that may hold messages, but did not answer. */
  silentWorkers: number;
  /** The workers that exist cannot work, so more of them would not help. */
  workersFailing: boolean;
  /** The first thing that is wrong with a worker that is meant to stay. */
  problem: Problem | undefined;
}

/** One look at a group's source and workers. */
export interface Observation extends FleetSummary {
  /** Undefined when the broker cannot be read. */
  waiting: number | undefined;
  /** The count stopped at `waiting`, and there may be any number more. */
  capped?: boolean;
  /** Why the source needs a worker though nothing may wait. */
  keepAliveReason?: string;
  /** Set where each part of the source serves one worker only. */
  partitions?: { total: number; busy: number };
}
