// From a few readings of a group's state to how fast it works, and when it will be done. Pure.
import type { GroupState, WorkerState } from '../../api/group-state.ts';
import { sum } from '../../common/numbers.ts';

const RATE_WINDOW_MS = 5000;
/** A group's depth is written only every two seconds, so a trend takes longer to show than a rate. */
const TREND_WINDOW_MS = 10_000;
/** A backlog counts as steady if it has not shrunk in this time, though the slots were filled so many times. */
const STEADY = { ms: 6000, turns: 4 };

/** A broker's counts of other consumers move in steps, as when Kafka's commit every five seconds. Each half has one. */
const DEPTH_TREND_MS = { least: 12_000, most: 20_000 };

/** No older reading is of use. */
export const READINGS_KEPT_MS = DEPTH_TREND_MS.most;

export interface Rates {
  handled: number | undefined;
  failed: number | undefined;
  /** The attempts that the workers have lately been seen to end. */
  attempts: { handled: number; failed: number } | undefined;
  /** How fast the backlog has lately grown, in messages a second. */
  growth: number;
  /** Messages arrive as fast as they are handled. */
  isSteady: boolean;
}

/** `earlier` has the oldest first. */
export function ratesOf(state: GroupState, earlier: GroupState[]): Rates {
  const within = (ms: number): GroupState[] =>
    earlier.filter(({ at }) => at < state.at && state.at - at <= ms);
  const [recent, older] = [
    within(RATE_WINDOW_MS).find(({ isBrief }) => !isBrief),
    within(TREND_WINDOW_MS)[0],
  ];
  const isCounted =
    state.workers.length > 0 && state.workers.every((worker) => worker.report ?? worker.state !== 'Ready');
  const ended = (kind: 'handled' | 'failed', since: GroupState): number =>
    sum(state.workers.map((worker) => increase(worker, since, kind)));
  const attempts =
    recent && isCounted ? { handled: ended('handled', recent), failed: ended('failed', recent) } : undefined;
  const rateOf = (kind: 'handled' | 'failed'): number | undefined =>
    recent && attempts ? (1000 * attempts[kind]) / (state.at - recent.at) : supervisorsRate(state, kind);
  const [counted, failed] = [rateOf('handled'), rateOf('failed')];
  const handled = counted || (failed ? counted : (estimatedRate(state) ?? counted));

  const { running = 0 } = state;
  const change = older ? backlogOf(state) - backlogOf(older) : 0;
  const spanMs = older ? state.at - older.at : 0;
  // Those that wait and those that run are counted at different moments, so a small change is no trend.
  const isTrend = Math.abs(change) > running;
  const turnover = ((handled ?? 0) * spanMs) / 1000;
  return {
    handled,
    failed,
    attempts,
    growth: isTrend ? (1000 * change) / spanMs : 0,
    isSteady: Math.abs(change) <= running && spanMs >= STEADY.ms && turnover > STEADY.turns * running,
  };
}

/** For a scale-only group, of which only the backlog is known. It has a trend once two halves of the time do not overlap. */
export function ratesByDepth(state: GroupState, earlier: GroupState[]): Rates {
  const recent = [...earlier.filter(({ at }) => state.at - at <= DEPTH_TREND_MS.most), state];
  const spanMs = state.at - (recent[0] ?? state).at;
  const half = (isLate: boolean): number[] =>
    recent
      .filter(({ at }) => state.at - at < spanMs / 2 === isLate)
      .map((one) => backlogOf({ ...one, running: one.running ?? 0 }));
  const [early, late] = [half(false), half(true)];
  const isTrend =
    spanMs >= DEPTH_TREND_MS.least &&
    (Math.min(...late) > Math.max(...early) || Math.max(...late) < Math.min(...early));
  const change = (late.at(-1) ?? 0) - (early[0] ?? 0);
  const growth = isTrend ? (1000 * change) / spanMs : 0;
  return {
    handled: supervisorsRate(state, 'handled'),
    failed: undefined,
    attempts: undefined,
    growth,
    isSteady: false,
  };
}

export function timeToDrainByDepth(
  { waiting = 0, running = 0 }: GroupState,
  { growth }: Rates,
): number | undefined {
  return growth < 0 ? Math.ceil((waiting + running) / -growth) : undefined;
}

function supervisorsRate(state: GroupState, kind: 'handled' | 'failed'): number | undefined {
  return state.stale ? undefined : state[`${kind}PerSecond`];
}

/** Where workers cannot be asked, or messages outlast the window, the rate follows from how long each takes. */
function estimatedRate({ running, handlingMs, problem, stale }: GroupState): number | undefined {
  if (running === undefined || stale) return undefined;
  if (running === 0) return 0;
  return handlingMs && !problem ? (1000 * running) / handlingMs : undefined;
}

/** The messages that are due. NaN if they have not all been counted. */
function backlogOf({ waiting = NaN, waitingCapped, running = NaN, blocked = 0 }: GroupState): number {
  return waitingCapped ? NaN : waiting + running + blocked;
}

/** A worker that is new, or has restarted, counts from nothing. */
function increase(
  { name, report, restarts }: WorkerState,
  before: GroupState,
  kind: 'handled' | 'failed',
): number {
  const then = before.workers.find((worker) => worker.name === name && worker.restarts === restarts);
  if (!report || (then?.state === 'Ready' && !then.report)) return 0;
  return Math.max(0, report[kind] - (then?.report?.[kind] ?? 0));
}

/** In seconds, for the messages that are due: by how fast they are handled, or the backlog shrinks if that is slower. */
export function timeToDrain(state: GroupState, rates: Rates): number | undefined {
  const { handled, growth, isSteady } = rates;
  const backlog = backlogOf(state);
  // Nothing says when delayed messages fall due, so the time means little where they are the most.
  if (Number.isNaN(backlog) || state.stale || (state.delayed ?? 0) > backlog) return undefined;
  if (backlog === 0) return 0;
  const isQueued = backlog > (state.running ?? 0);
  if (!handled || (isQueued && (growth > 0 || isSteady))) return undefined;
  const rate = growth < 0 && isQueued ? Math.min(-growth, handled) : handled;
  return Math.ceil(Math.max(backlog / rate, chainSeconds(state, rates)));
}

/** The messages of one key run one after another, however many slots are free. */
export function chainSeconds(
  { longestChain, handlingMs = Infinity, running }: GroupState,
  { handled }: Rates,
): number {
  if (!longestChain || !handled) return 0;
  // The handling time includes the time of slots that ordering has kept empty.
  return longestChain.length * Math.min(handlingMs / 1000, Math.max(1, running ?? 0) / handled);
}
