// What the supervisor sees of a group at one moment: the input to a decision.
import type { WorkerReport } from '../api/worker-report.ts';
import type { ConsumerActivity } from '../api/consumer-activity.ts';
import { sum } from '../common/numbers.ts';
import type { Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';

const LONG_IDLE_MS = 30_000;

export interface FleetWorker {
  name: string;
  /** The same for workers that were started alike. */
  template: string;
  /** The name of its revision. A worker that an older operator started has none. */
  revision?: string | undefined;
  /** It runs beside the workers that are scaled, for a rollout. */
  isSide?: boolean | undefined;
  ready: boolean;
  draining: boolean;
  /** Why it cannot start or stay up, which it cannot report itself. */
  fault: Problem | undefined;
  /** It kept crashing, and runs again, but has not stayed up for long. That alone changes no size. */
  crashLoop?: Problem | undefined;
}

export interface Reading {
  worker: FleetWorker;
  /** Undefined if the worker did not answer. */
  report: WorkerReport | undefined;
  /** Why it did not, and the cure, in whole sentences. */
  whySilent?: string | undefined;
}

/** What the workers said, and what their silence means. */
interface FleetSummary {
  readings: Reading[];
  /** Summed over the workers that answered, those that drain included. */
  running: number;
  /** Messages that workers hold until a limit lets them start, and about how many they have moved aside. */
  queued: number;
  movedAside: number;
  /** Since any worker held a message. It catches work that comes and goes between two readings. */
  idleForMs: number | undefined;
  /** Workers that may hold messages, but did not answer. */
  silentWorkers: number;
  /** The workers that exist cannot work, so more of them would not help. */
  workersFailing: boolean;
  /** The first thing that is wrong with a worker that is meant to stay. */
  problem: Problem | undefined;
  crashLoop: Problem | undefined;
}

/** One look at a group's source and workers. */
export interface Observation extends FleetSummary {
  /** Undefined when the broker cannot be read. */
  waiting: number | undefined;
  /** The count stopped at `waiting`, and there may be any number more. */
  capped?: boolean;
  /** How far behind `waiting` can be. */
  lagMs?: number;
  /** Why the source needs a worker though nothing may wait. */
  keepAliveReason?: string;
  /** Set where each part of the source serves one worker only. */
  partitions?: { total: number; busy: number };
  /** Set for a scale-only group. It has no `readings`, and `running` is what the broker shows as held. */
  consumers?: OtherConsumers | undefined;
}

export interface OtherConsumers extends ConsumerActivity {
  /** Those that are ready. */
  workers: number;
  /** One that is not ready may hold messages too. */
  hasWorkers: boolean;
}

/** For a scale-only group, whose workers give no report. */
export function summarizeConsumers(
  readings: Reading[],
  activity: ConsumerActivity = {},
): FleetSummary & Pick<Observation, 'consumers'> {
  const workers = readings.filter(({ worker }) => worker.ready).length;
  return {
    ...summarizeFleet([]),
    running: activity.held ?? 0,
    consumers: { ...activity, workers, hasWorkers: readings.length > 0 },
  };
}

export function summarizeFleet(readings: Reading[]): FleetSummary {
  const staying = withoutDraining(readings);
  const idleTimes = readings.flatMap(({ report }) => report?.idleForMs ?? []);
  const problem = staying.map(({ worker, report }) => worker.fault ?? report?.problem).find(Boolean);
  return {
    readings,
    running: runningIn(readings),
    queued: sum(readings.map(({ report }) => report?.limits?.queued ?? 0)),
    movedAside: sum(readings.map(({ report }) => report?.limits?.movedAside ?? 0)),
    idleForMs: idleTimes.length > 0 ? Math.min(...idleTimes) : undefined,
    silentWorkers: staying.filter(({ worker, report }) => worker.ready && !report).length,
    workersFailing: problem !== undefined && !staying.some(isWorking),
    problem: problem && { reason: problem.reason, message: oneLine(problem.message) },
    crashLoop: staying.map(({ worker }) => worker.crashLoop).find(Boolean),
  };
}

/** What a limit holds back is as much a backlog as what waits at the broker. */
export function withHeldBack(seen: Observation): Observation {
  const { waiting, queued, movedAside } = seen;
  return waiting === undefined ? seen : { ...seen, waiting: waiting + queued + movedAside };
}

/** A rollout's extra worker is like one that drains: what it runs counts, but it is no part of the size. */
export function forScaling(readings: Reading[]): Reading[] {
  return readings.map((one) =>
    one.worker.isSide ? { ...one, worker: { ...one.worker, draining: true } } : one,
  );
}

export function withoutDraining(readings: Reading[]): Reading[] {
  return readings.filter(({ worker }) => !worker.draining);
}

export function runningIn(readings: Reading[]): number {
  return sum(readings.map(({ report }) => report?.running ?? 0));
}

/** How many messages a worker takes at once, which large bodies or its handler make fewer than `concurrency`. */
export function slotsOfEach(readings: Reading[], concurrency: number): number {
  const slots = readings.flatMap(({ report }) =>
    report?.running ? Math.min(report.slots ?? Infinity, concurrency) : [],
  );
  return slots.length > 0 ? Math.round(sum(slots) / slots.length) : concurrency;
}

/** Where workers must go, the lowest go first: those with the fewest messages, and before them any that is long idle. */
export function deletionCost(report: WorkerReport | undefined): number {
  if (!report) return 0;
  return (report.idleForMs ?? Infinity) >= LONG_IDLE_MS ? -1 : report.running;
}

/** A worker takes messages a moment before the kubelet finds it ready. */
export function hasStarted({ worker, report }: Reading): boolean {
  return worker.ready || report?.idleForMs !== undefined;
}

function isWorking({ worker, report }: Reading): boolean {
  return worker.ready && report?.problem?.reason !== 'HandlerFailing';
}
