// How many workers a scale-only group's load calls for: from what they handle, or else from the depth alone.
import { formatDuration } from '../api/duration.ts';
import { countsBefore, rateOf } from './broker-counts.ts';
import { rateText } from './estimating.ts';
import { inferDemand, type Demand } from './inferred-demand.ts';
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
  return isSettling || consumers.hasFailed ? { ...wanted, keep: state.replicas } : wanted;
}

function onDepth(
  inputs: DecisionInputs,
  { held, finished, whyUncounted }: OtherConsumers,
  waiting: number,
): Recommendation {
  const { policy, state } = inputs;
  const { messagesPerReplica = DEFAULT_MESSAGES_PER_REPLICA } = policy;
  const replicas = Math.ceil((waiting + (held ?? 0)) / messagesPerReplica);
  const cause = whyUncounted ? ` (by messagesPerReplica, since ${whyUncounted})` : '';
  return {
    replicas,
    because: `${depthText(waiting, held)}, at ${messagesPerReplica} for each worker${cause}`,
    keep: Math.max(replicas, (held ?? finished) === undefined ? sizeOnTrial(inputs) : 0),
    holdMs: DEPTH_HOLD_MS,
    // Kafka's lag is seldom zero, however well the workers keep up.
    isBehind: (finished === undefined ? waiting : state.capacity.backlog) > 0,
  };
}

function onCapacity(inputs: DecisionInputs, consumers: OtherConsumers, waiting: number): Recommendation {
  const { state, now } = inputs;
  const { backlog, slots } = state.capacity;
  const demand = inferDemand(inputs, consumers);
  const workers = (wanted: number): number => workersFor(wanted, { concurrency: slots.most });
  const depth = depthText(waiting, consumers.held);
  const result = {
    replicas:
      backlog > 0
        ? Math.max(1, workers(demand.behind))
        : Math.min(1, state.replicas + waiting + (consumers.held ?? 0)),
    because: describeDemand(demand, depth, inputs),
    keep: Math.max(workers(demand.steady), demand.isUnseen ? sizeOnTrial(inputs) : 0),
    holdMs: Math.min(LONGEST_HOLD_MS, holdMsOf(state.stabilization, now)),
    isBehind: backlog > 0,
  };
  const present = Math.max(1, state.replicas);
  const reason = result.replicas > present && reasonToWait(inputs, consumers);
  return reason ? { ...result, replicas: present, because: `${depth}, and ${reason}` } : result;
}

function sizeOnTrial({ state }: DecisionInputs): number {
  return Math.floor(state.replicas * KEPT_ON_TRIAL);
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
  if (lately.count === 0 && backlog < IN_TRANSIT.messages && !countsBefore(history, IN_TRANSIT.ms)?.ready)
    return 'they may only be on their way';
  const isClearing = -rateOf('ready', history, TREND_MS) * policy.drainTimeMs >= backlog;
  return isClearing ? `they are being cleared within ${formatDuration(policy.drainTimeMs)}` : undefined;
}

function describeDemand(
  { arrivalsPerMs, handlingMs }: Demand,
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

function depthText(waiting: number, held: number | undefined): string {
  return `${waiting} waiting${held === undefined ? '' : ` and ${held} running`}`;
}
