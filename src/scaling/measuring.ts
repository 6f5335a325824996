// Turns the depth and the workers' running totals into what happened between two readings.
import type { WorkerReport } from '../api/worker-report.ts';
import { sum } from '../common/numbers.ts';
import type { Reading } from './observation.ts';
import type { DecisionInputs } from './state.ts';

const ARRIVALS_KEPT_MS = 120_000;
const ZERO_TOTALS = { running: 0, finished: 0, failed: 0, busyMs: 0, throttledMs: 0 };
/** Of an interval. With more, a limit and not the size sets the pace. */
const THROTTLED_SHARE = 0.2;

/** So many events in so much time. */
export interface Sample {
  count: number;
  ms: number;
}

/** The arrivals in the `ms` up to `at`. While a worker's share is unknown, the count can be negative. */
export interface Arrivals extends Sample {
  at: number;
}

/** A worker's totals at its last report. */
interface WorkerTotals {
  at: number;
  running: number;
  finished: number;
  failed: number;
  busyMs: number;
  throttledMs: number;
}

export interface Meter {
  startedAt: number;
  at: number;
  /** The last count, if it was an exact one. */
  waiting: number | undefined;
  /** When messages were last seen waiting. */
  backlogAt: number;
  wasRunning: boolean;
  /** Since when messages have waited and none has finished, with some running all along, or none. */
  stalledSince: number;
  totals: ReadonlyMap<string, WorkerTotals>;
  arrivals: Arrivals[];
}

/** What the workers did between two readings. */
export interface Interval {
  ms: number;
  taken: number;
  finished: number;
  failed: number;
  /** The time that messages took up, summed over the slots. */
  busyMs: number;
  /** Messages waited at both readings. */
  backlogged: boolean;
  /** And more than a second's work of them, so they were not merely on their way, and no limit held them back. */
  hasDeepBacklog: boolean;
  /** For each worker that took messages, how many. */
  takenBy: ReadonlyMap<string, number>;
}

interface WorkerDelta extends Omit<WorkerTotals, 'at'> {
  reading: Reading;
  from: number;
  after: WorkerTotals;
}

export function newMeter(now: number): Meter {
  return {
    startedAt: now,
    at: now,
    waiting: undefined,
    backlogAt: -Infinity,
    wasRunning: false,
    stalledSince: now,
    totals: new Map(),
    arrivals: [],
  };
}

export function measure({ policy, state, seen, now }: DecisionInputs): { meter: Meter; interval: Interval } {
  const { concurrency } = policy;
  const { meter } = state;
  const deltas = seen.readings.flatMap((reading) => deltaOf(meter, reading, now) ?? []);
  const names = new Set(seen.readings.map(({ worker }) => worker.name));
  const totals = new Map([...meter.totals].filter(([name]) => names.has(name)));
  for (const { reading, after } of deltas) totals.set(reading.worker.name, after);

  const ms = now - meter.at;
  const finished = sum(deltas.map((delta) => delta.finished));
  const hasBacklog = (seen.waiting ?? 0) > 0;
  const backlogged = hasBacklog && meter.backlogAt === meter.at;
  const isThrottled = deltas.some(({ throttledMs }) => throttledMs > THROTTLED_SHARE * ms);
  const hasDeepBacklog =
    backlogged &&
    !isThrottled &&
    (seen.waiting ?? 0) - seen.movedAside > Math.max(concurrency, (finished * 1000) / ms);
  const slotMs = (one: WorkerDelta): number =>
    hasDeepBacklog && isAtWork(one) ? Math.max(one.busyMs, concurrency * (now - one.from)) : one.busyMs;
  const takers = deltas.filter((delta) => takenIn(delta) > 0);
  const waiting = seen.capped ? undefined : seen.waiting;
  return {
    meter: {
      ...meter,
      at: now,
      waiting,
      backlogAt: hasBacklog ? now : meter.backlogAt,
      wasRunning: seen.running > 0,
      stalledSince:
        backlogged && finished === 0 && meter.wasRunning === seen.running > 0 ? meter.stalledSince : now,
      totals,
      arrivals: seen.capped ? [] : arrivalsAfter(meter, waiting, deltas, now),
    },
    interval: {
      ms,
      taken: sum(deltas.map(takenIn)),
      finished,
      failed: sum(deltas.map((delta) => delta.failed)),
      busyMs: sum(deltas.map(slotMs)),
      backlogged,
      hasDeepBacklog,
      takenBy: new Map(takers.map((delta) => [delta.reading.worker.name, takenIn(delta)])),
    },
  };
}

function takenIn({ running, finished }: WorkerDelta): number {
  return running + finished;
}

/** Under a deep backlog, its empty slots are part of the cost of a message: round trips to the broker, polls, or the order of keys. */
function isAtWork({ reading: { worker, report }, finished }: WorkerDelta): boolean {
  return finished > 0 && !worker.draining && !report?.problem;
}

/** What arrived is what the workers took, and what the queue grew by. */
function arrivalsAfter(
  meter: Meter,
  waiting: number | undefined,
  deltas: WorkerDelta[],
  now: number,
): Arrivals[] {
  if (waiting === undefined || meter.waiting === undefined || now <= meter.at) return meter.arrivals;
  const onTime = deltas.filter(({ from }) => from >= meter.at);
  const count = waiting - meter.waiting + sum(onTime.map(takenIn));
  let history = [...meter.arrivals, { count, ms: now - meter.at, at: now }];
  // A pod works for a while before its address is known, and fills its slots at the start of that time.
  for (const { from, running, finished } of deltas.filter((delta) => delta.from < meter.at))
    history = backfill(backfill(history, running, from, from + 1), finished, from, now);
  const recent = history.filter(({ at }) => now - at < ARRIVALS_KEPT_MS);
  return recent.some((sample) => sample.count > 0) ? recent : [];
}

/** Adds messages that were reported late, spread evenly over the time in which they were taken. */
function backfill(history: Arrivals[], count: number, from: number, to: number): Arrivals[] {
  return history.map((sample) => {
    const overlapMs = Math.min(to, sample.at) - Math.max(from, sample.at - sample.ms);
    return overlapMs > 0 ? { ...sample, count: sample.count + (count * overlapMs) / (to - from) } : sample;
  });
}

function deltaOf(meter: Meter, reading: Reading, now: number): WorkerDelta | undefined {
  const { worker, report } = reading;
  if (!report) return undefined;
  const last = meter.totals.get(worker.name);
  const after = totalsOf(report, last, now);
  const beganAt = now - (report.workingForMs ?? 0);
  const isSameProcess = last && after.finished >= last.finished && after.busyMs >= last.busyMs;
  const isNew = report.workingForMs !== undefined && beganAt >= meter.startedAt;
  const before = isSameProcess ? last : isNew ? { ...ZERO_TOTALS, at: beganAt } : after;
  return {
    reading,
    from: Math.max(before.at, isNew ? beganAt : -Infinity),
    after,
    running: after.running - before.running,
    finished: after.finished - before.finished,
    failed: after.failed - before.failed,
    busyMs: after.busyMs - before.busyMs,
    throttledMs: after.throttledMs - before.throttledMs,
  };
}

/** For an older worker, what runs at the moment of a reading stands in for the time since the last. */
function totalsOf(report: WorkerReport, last: WorkerTotals | undefined, at: number): WorkerTotals {
  const { running, handled, failed, finished = handled + failed } = report;
  const busyMs = report.busyMs ?? (last ? last.busyMs + running * (at - last.at) : 0);
  return { at, running, finished, failed, busyMs, throttledMs: report.limits?.throttledMs ?? 0 };
}
