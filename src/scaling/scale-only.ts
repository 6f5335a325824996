// How many workers a scale-only group's load calls for: from what they handle, or else from the depth alone.
import { formatDuration } from '../api/duration.ts';
import { countsBefore, rateOf } from './broker-counts.ts';
import { rateText } from './estimating.ts';
import { inferDemand, type InferredDemand } from './inferred-demand.ts';
import type { OtherConsumers } from './observation.ts';
import { DEPTH_HOLD_MS, workersFor, type Recommendation } from './sizing.ts';
import { holdMsOf } from './stabilization.ts';
import type { DecisionInputs } from './state.ts';

const DEFAULT_MESSAGES_PER_REPLICA = 5;
/** Where nothing shows how busy the workers are, fewer are tried, and this share is kept at each try. */
const KEPT_ON_TRIAL = 0.75;
/** A consumer may not handle SIGTERM yet as it starts, so none goes for this long after one has. */
const SETTLING_MS = 5000;
/** The counts are smoothed already, so a longer hold would only keep their noise. */
const LONGEST_HOLD_MS = 10_000;
/** The first worker has so long to start alone, and so long to show whether it is enough. */
const FIRST_WORKER_MS = { toStart: 4000, toWork: 700 };
/** So few, for so short a time, may merely be on their way. */
const IN_TRANSIT = { messages: 10, ms: 900 };
/** Less than the time between two readings, so that the trend is the latest. */
const TREND_MS = 400;

export function recommendScaleOnly(
  inputs: DecisionInputs,
  consumers: OtherConsumers,
  waiting: number,
): Recommendation {
  const { policy, state, now } = inputs;
  const isOnDepth = consumers.finished === undefined || policy.messagesPerReplica !== undefined;
  const wanted = isOnDepth ? onDepth(inputs, consumers, waiting) : onCapacity(inputs, consumers, waiting);
  // The work of a new worker takes a while to show.
  const isSettling = now - state.startingAt < Math.max(SETTLING_MS, isOnDepth ? 0 : (consumers.lagMs ?? 0));
  if (!isSettling && !consumers.hasFailed) return wanted;
  const cause = consumers.hasFailed ? 'what runs cannot be counted' : 'the newest is starting';
  const isHeld = Math.max(wanted.replicas, wanted.keep) < state.replicas && !wanted.isBehind;
  const because = isHeld ? `${wanted.because}, but none goes while ${cause}` : wanted.because;
  return { ...wanted, because, keep: Math.max(wanted.keep, state.replicas) };
}

function onDepth(inputs: DecisionInputs, consumers: OtherConsumers, waiting: number): Recommendation {
  const { policy, state } = inputs;
  const { held, finished, isHeldInReady, whyUncounted } = consumers;
  const { messagesPerReplica = DEFAULT_MESSAGES_PER_REPLICA } = policy;
  const replicas = Math.ceil((waiting + (held ?? 0)) / messagesPerReplica);
  const cause = whyUncounted ? ` (by messagesPerReplica, since ${whyUncounted})` : '';
  // Kafka's lag is seldom zero, however well the workers keep up.
  const backlog = finished === undefined ? waiting : state.capacity.backlog;
  const size = {
    replicas,
    because: `${depthText(inputs)}, at ${messagesPerReplica} for each worker${cause}`,
    keep: replicas,
    holdMs: DEPTH_HOLD_MS,
    isBehind: backlog > 0 && !isHeldInReady,
  };
  return (held ?? finished) === undefined ? onTrial(size, inputs) : size;
}

function onCapacity(inputs: DecisionInputs, consumers: OtherConsumers, waiting: number): Recommendation {
  const { state, now } = inputs;
  const { backlog, slots } = state.capacity;
  const demand = inferDemand(inputs, consumers);
  const workers = (wanted: number): number => workersFor(wanted, { concurrency: slots.most });
  const depth = depthText(inputs);
  const result = {
    replicas:
      backlog > 0
        ? Math.max(1, workers(demand.behind))
        : Math.min(1, state.replicas + waiting + (consumers.held ?? 0)),
    because: describeDemand(demand, depth, inputs),
    keep: workers(demand.steady),
    holdMs: Math.min(LONGEST_HOLD_MS, holdMsOf(state.stabilization, now)),
    isBehind: backlog > 0,
  };
  const present = Math.max(1, state.replicas);
  const reason = result.replicas > present && reasonToWait(inputs, consumers);
  if (reason) return { ...result, replicas: present, because: `${depth}, and ${reason}` };
  return demand.isUnseen ? onTrial(result, inputs) : result;
}

function onTrial(wanted: Recommendation, { state }: DecisionInputs): Recommendation {
  const keep = Math.floor(state.replicas * KEPT_ON_TRIAL);
  if (keep <= Math.max(wanted.replicas, wanted.keep)) return wanted;
  const because = wanted.isBehind ? wanted.because : `${wanted.because}, so fewer are tried step by step`;
  return { ...wanted, keep, because };
}

/** Why a backlog may go with no more workers. The depth is fresh, so it tells that before the finished messages do. */
function reasonToWait(
  { policy, state, now }: DecisionInputs,
  { workers, held, lagMs = 0 }: OtherConsumers,
): string | undefined {
  const { history, backlog, lately } = state.capacity;
  const noneAt = history.findLast((counts) => counts.workers === 0)?.at ?? -Infinity;
  // On Kafka, nothing shows until the first commit.
  const toWorkMs = FIRST_WORKER_MS.toWork + (held === undefined ? lagMs : 0);
  if (workers === 0 ? now - (state.busySince ?? now) < FIRST_WORKER_MS.toStart : now - noneAt < toWorkMs)
    return 'one worker starts first, to time them';
  if (lately.count === 0 && backlog < IN_TRANSIT.messages && !countsBefore(history, IN_TRANSIT.ms)?.waiting)
    return 'they may only be on their way';
  const isClearing = -rateOf('waiting', history, TREND_MS) * policy.drainTimeMs >= backlog;
  return isClearing ? `they are being cleared within ${formatDuration(policy.drainTimeMs)}` : undefined;
}

function describeDemand(
  { arrivalsPerMs, handlingMs }: InferredDemand,
  depth: string,
  { policy, state }: DecisionInputs,
): string {
  const { backlog, slots } = state.capacity;
  if (handlingMs === Infinity) return `${depth}, and too few have finished to tell what a worker handles`;
  const load = arrivalsPerMs > 0 ? `${rateText(arrivalsPerMs)} arrive` : depth;
  const capacity = handlingMs > 0 ? `, and a worker handles about ${rateText(slots.most / handlingMs)}` : '';
  const deadline = `, with ${backlog} to be cleared in ${formatDuration(policy.drainTimeMs)}`;
  return `${load}${capacity}${backlog > 0 ? deadline : ''}`;
}

function depthText({ seen: { waiting, capped, consumers } }: DecisionInputs): string {
  const running = consumers?.held === undefined ? '' : ` and ${consumers.held} running`;
  return `${capped ? 'over ' : ''}${waiting} waiting${running}`;
}
