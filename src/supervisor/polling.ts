// How often a group is read, and how far its depth is counted.
import type { Observation } from '../scaling/observation.ts';
import type { Policy } from '../scaling/policy.ts';
import { MOST_COUNTED, SLOW_START_MS } from '../scaling/sizing.ts';
import type { ScalingState } from '../scaling/state.ts';

const INTERVAL_MS = { usual: 1000, short: 500, shortest: 250 };
/** The first figures of a burst change quickly. */
const FAST_POLLING_MS = 2 * SLOW_START_MS;
/** Each reading is a request to each worker. */
const MOST_WORKERS_TO_POLL_FAST = 20;
/** People like to see this much of a depth, whatever the size needs. */
const LEAST_COUNTED = 1000;

/** The time from one reading to the next. It is short where the next could change the size by much. */
export function pollIntervalMs(policy: Policy, state: ScalingState, seen: Observation, now: number): number {
  const mayGrow = !policy.paused && policy.fixedReplicas === undefined && state.replicas < policy.maxReplicas;
  if (!mayGrow || seen.waiting === undefined || state.replicas > MOST_WORKERS_TO_POLL_FAST)
    return INTERVAL_MS.usual;
  const isUnsure = state.arrivals.mayBeBurst || now - (state.busySince ?? -Infinity) < FAST_POLLING_MS;
  if (isUnsure && seen.waiting > 0 && policy.messagesPerReplica === undefined) return INTERVAL_MS.shortest;
  return state.replicas <= 1 ? INTERVAL_MS.short : INTERVAL_MS.usual;
}

/** The depth that calls for the most workers, beyond which counting changes nothing. */
export function depthToCount(policy: Policy, { handling }: ScalingState): number {
  const { maxReplicas, messagesPerReplica, concurrency, drainTimeMs } = policy;
  if (messagesPerReplica) return Math.max(LEAST_COUNTED, maxReplicas * messagesPerReplica);
  const cleared = maxReplicas * concurrency * Math.max(1, drainTimeMs / (handling.ms ?? Infinity));
  return Math.min(MOST_COUNTED, Math.max(LEAST_COUNTED, Math.ceil(cleared)));
}
