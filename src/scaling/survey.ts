import type { WorkerReport } from '../api/worker-report.ts';
import { sum } from '../common/numbers.ts';
import type { Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import type { Reading, FleetSummary } from './observation.ts';

const LONG_IDLE_MS = 30_000;

export function summarizeFleet(readings: Reading[]): FleetSummary {
  const staying = withoutDraining(readings);
  const idleTimes = readings.flatMap(({ report }) => report?.idleForMs ?? []);
  const problem = staying.map(problemOfWorker).find(Boolean);
  return {
    readings,
    running: runningIn(readings),
    idleForMs: idleTimes.length > 0 ? Math.min(...idleTimes) : undefined,
    silentWorkers: staying.filter(({ worker, report }) => worker.ready && !report).length,
    workersFailing: problem !== undefined && !staying.some(isWorking),
    problem: problem && { reason: problem.reason, message: oneLine(problem.message) },
  };
}

export function withoutDraining(readings: Reading[]): Reading[] {
  return readings.filter(({ worker }) => !worker.draining);
}

export function runningIn(readings: Reading[]): number {
  return sum(readings.map(({ report }) => report?.running ?? 0));
}

/** How many messages a worker takes at once, which large bodies make fewer than `concurrency`. */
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

function problemOfWorker({ worker, report }: Reading): Problem | undefined {
  return worker.fault ?? report?.problem;
}

function isWorking({ worker, report }: Reading): boolean {
  return worker.ready && report?.problem?.reason !== 'HandlerFailing';
}
