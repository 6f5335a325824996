// How many workers a scale-only group's load calls for, from the broker's counts alone.
import { formatDuration } from '../api/duration.ts';
import type { Capacity } from './capacity.ts';
import { rateText } from './estimating.ts';
import type { OtherConsumers } from './observation.ts';
import { DEPTH_HOLD_MS, HEADROOM, type Recommendation } from './sizing.ts';
import { holdMsOf } from './stabilization.ts';
import type { DecisionInputs } from './state.ts';

const DEFAULT_MESSAGES_PER_REPLICA = 5;
/** Where nothing shows how busy the workers are, this share of them is kept at each try with fewer. */
const KEPT_ON_TRIAL = 0.75;
/** A consumer may not yet handle SIGTERM as it starts, and its first work takes a while to show. */
const SETTLING_MS = 5000;
const FIRST_MESSAGES = 3;
const FIRST_WORKER_MS = { alone: 4000, atWork: 1000 };
const SPARE = 1.15;

export function recommendScaleOnly(
  inputs: DecisionInputs,
  consumers: OtherConsumers,
  waiting: number,
): Recommendation {
  const { policy, state, now } = inputs;
  const isOnDepth = !consumers.totals || policy.messagesPerReplica !== undefined;
  const wanted = isOnDepth ? onDepth(inputs, consumers, waiting) : onCapacity(inputs, consumers, waiting);
  const isSettling = now - state.startingAt < SETTLING_MS;
  if (consumers.hasFailed) return { ...wanted, keep: state.replicas };
  return isSettling || policy.fixedReplicas !== undefined
    ? { ...wanted, keep: Math.max(wanted.keep, state.replicas) }
    : wanted;
}

function onDepth(
  { policy, state }: DecisionInputs,
  { held, whyNoTotals, totals }: OtherConsumers,
  waiting: number,
): Recommendation {
  const { messagesPerReplica = DEFAULT_MESSAGES_PER_REPLICA } = policy;
  const replicas = Math.ceil((waiting + (held ?? 0)) / messagesPerReplica);
  const depth = `${waiting} waiting${held === undefined ? '' : ` and ${held} running`}`;
  const cause = whyNoTotals ? ` (by messagesPerReplica, since ${whyNoTotals})` : '';
  const isBlind = held === undefined && !totals;
  return {
    replicas,
    because: `${depth}, at ${messagesPerReplica} for each worker${cause}`,
    keep: Math.max(replicas, isBlind ? Math.floor(state.replicas * KEPT_ON_TRIAL) : 0),
    holdMs: DEPTH_HOLD_MS,
    isBehind: waiting > 0 && !totals,
  };
}

function onCapacity(
  inputs: DecisionInputs,
  { held, lagMs = 0, workers }: OtherConsumers,
  waiting: number,
): Recommendation {
  const { policy, state, now } = inputs;
  const { capacity, arrivals, replicas } = state;
  const { backlog, atWork, flatOut } = capacity;
  const slots = capacity.slots.most;
  const { drainTimeMs } = policy;
  const isStalled =
    now - Math.max(capacity.backlogSince ?? now, capacity.step.since) > lagMs + drainTimeMs / 2;
  const handlingMs = atWork.count < FIRST_MESSAGES || isStalled ? Infinity : atWork.ms / atWork.count;
  const running = held ?? 0;

  const stillRunning = Math.exp(-drainTimeMs / handlingMs);
  const arriving = handlingMs === Infinity ? 0 : arrivals.perMs * handlingMs * (1 - stillRunning);
  const steady = running * stillRunning + arriving;
  const forBacklog = backlog * Math.min(1, handlingMs / drainTimeMs);
  const forEach = Math.ceil((held === undefined ? waiting : Math.max(running + waiting)) / slots);
  const byWork = Math.ceil((Math.max(steady, Math.min(running, workers * slots)) + forBacklog) / slots);
  let wanted =
    backlog === 0
      ? Math.min(replicas, 1)
      : Math.max(1, held === undefined ? Math.min(forEach, byWork) : byWork);
  const each = handlingMs === Infinity ? undefined : slots / handlingMs;
  const flow = arrivals.perMs > 0 ? `${rateText(arrivals.perMs)} arrive` : `${running} running`;
  let because =
    each === undefined
      ? `${waiting} waiting and ${running} running, and none has been timed yet`
      : `${flow}, and a worker handles about ${rateText(each)}${backlog > 0 ? `, with ${backlog} waiting to be cleared in ${formatDuration(drainTimeMs)}` : ''}`;
  if (
    wanted > Math.max(1, replicas) &&
    mayClear(capacity, inputs, handlingMs === Infinity, held === undefined ? lagMs : 0)
  ) {
    wanted = Math.max(1, replicas);
    because = `${waiting} waiting, and they are being timed`;
  }

  const least = (flatOut.ms / (flatOut.count + Math.sqrt(flatOut.count) + 1)) * arrivals.perMs;
  const byRate = Math.min((least * SPARE) / slots, held === undefined ? Infinity : Math.max(steady, running));
  const byHeld =
    held === undefined
      ? 0
      : (Math.max(steady, arrivals.perMs === 0 ? running : 0) + HEADROOM * Math.sqrt(arriving)) / slots;
  const isBlind = held === undefined && waiting > 0 && flatOut.count < 30;
  const keep = Math.max(
    Math.ceil(Math.max(byRate, byHeld) - 0.05),
    isBlind ? Math.floor(replicas * KEPT_ON_TRIAL) : 0,
  );
  return {
    replicas: wanted,
    because,
    keep,
    holdMs: holdMsOf(state.stabilization, now),
    isBehind: backlog > 0,
  };
}

/** Whether the backlog may go with no more workers. The depth is fresh, so it tells that before the totals do. */
function mayClear(
  { history, backlog }: Capacity,
  { policy, state, now }: DecisionInputs,
  isUntimed: boolean,
  blindMs: number,
): boolean {
  const latest = history.at(-1);
  if (!latest) return false;
  const started = history.findLast(({ workers }) => workers === 0)?.at ?? -Infinity;
  if (latest.workers === 0) return now - (state.busySince ?? now) < FIRST_WORKER_MS.alone;
  if (now - started < FIRST_WORKER_MS.atWork + blindMs) return true;
  const earlier = history.findLast(({ at }) => now - at >= 400);
  if (!earlier) return isUntimed;
  const fallPerMs = (earlier.ready - latest.ready) / (now - earlier.at);
  return fallPerMs * policy.drainTimeMs >= backlog;
}
