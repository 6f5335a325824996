// One scaling decision. It is pure: the time is passed in, and what it must remember comes back as state.
import { formatDuration } from '../api/duration.ts';
import { correctForLag } from './lagging-count.ts';
import { underLimits } from './limited.ts';
import {
  hasStarted,
  runningIn,
  slotsOfEach,
  withHeldBack,
  withoutDraining,
  type Observation,
} from './observation.ts';
import type { Policy } from './policy.ts';
import { describeCap, SATURATION_UNKNOWN } from './saturation.ts';
import { recommendScaleOnly } from './scale-only.ts';
import { mayBeRunning } from './silence.ts';
import { fitToPartitions, REBALANCE_HOLD_MS, recommend, type Recommendation, type Size } from './sizing.ts';
import { addPeak, afterResize, learntFloor } from './stabilization.ts';
import { startupAfter } from './startup.ts';
import { observe, type DecisionInputs, type ScalingState } from './state.ts';
import { findStuck, type Stuck } from './stuck.ts';

const MOSTLY_FAILING = { share: 0.6, ofAtLeast: 20 };
const AT_MINIMUM = 'minReplicas asks for it';

interface Decision {
  state: ScalingState;
  /** Why the group has `state.replicas` workers, as the end of a sentence. */
  because: string;
  /** The workers to replace. */
  stuck: Stuck[];
}

export function decide(given: Policy, previous: ScalingState, read: Observation, now: number): Decision {
  const { stale, seen: atSource } = correctForLag(previous.stale, read, now);
  const seen = withHeldBack(atSource);
  const policy = { ...given, concurrency: slotsOfEach(seen.readings, given.concurrency) };
  const { state: observed, interval } = observe({ policy, state: previous, seen, now });
  const { consumers, waiting } = seen;
  const wanted =
    consumers && waiting !== undefined
      ? recommendScaleOnly({ policy, state: observed, seen, now }, consumers, waiting)
      : recommend({ policy, state: observed, seen, now });
  const holdMs = Math.max(wanted.holdMs, seen.partitions ? REBALANCE_HOLD_MS : 0);
  const peaks = addPeak(observed.peaks, { replicas: wanted.keep, at: now, holdMs }, policy.idleTimeoutMs);
  const state = { ...observed, peaks, stale };
  const inputs = { policy, state, seen, now };

  const fixed = setByUser(policy);
  const { replicas, because } = fixed ?? automatic(wanted, inputs);
  const { history: stuckHistory, stuck } = findStuck(inputs, interval);
  const before = { replicas: state.replicas, ...state.arrivals, at: now };
  const rebalancedAt = replicas !== state.replicas && state.replicas > 0 ? now : state.rebalancedAt;
  const isOnWork = !fixed && policy.messagesPerReplica === undefined;
  const mayLearn = isOnWork && !state.saturation.cap;
  return {
    state: {
      ...state,
      replicas,
      rebalancedAt: replicas === 0 ? -Infinity : rebalancedAt,
      stabilization: mayLearn ? afterResize(state.stabilization, before, replicas) : state.stabilization,
      saturation: isOnWork ? state.saturation : SATURATION_UNKNOWN,
      stuckHistory,
      startup: startupAfter(inputs, replicas),
    },
    because,
    stuck,
  };
}

function setByUser({ paused, fixedReplicas }: Policy): Size | undefined {
  if (paused) return { replicas: 0, because: 'the group is paused' };
  if (fixedReplicas !== undefined)
    return { replicas: fixedReplicas, because: 'replicas is set, so scaling is off' };
  return undefined;
}

function automatic(wanted: Recommendation, inputs: DecisionInputs): Size {
  const { policy, seen } = inputs;
  const size = withinLimits(policy, seen.waiting === undefined ? wanted : follow(wanted, inputs));
  const because = size.replicas === 0 && reasonToKeepOne(seen);
  return because ? { replicas: 1, because } : fitToPartitions(size, inputs);
}

/** The source may need a worker, or a worker may know what would be forgotten with it. */
function reasonToKeepOne({ keepAliveReason, readings }: Observation): string | undefined {
  if (keepAliveReason) return keepAliveReason;
  const reports = withoutDraining(readings).map(({ report }) => report);
  if (reports.some((report) => report?.inOutage))
    return 'it tries failed messages again until the outage ends';
  if (reports.some((report) => report?.limits?.isRefilling))
    return 'a new worker would not know how much of the rate limit has been used';
  const awaitsRetries = reports.some((report) => report?.problem?.reason === 'RetriesOverdue');
  return awaitsRetries ? 'it waits for retries that the broker holds back' : undefined;
}

/** Moves towards the recommendation, but not past the size at which more workers stopped helping. */
function follow(wanted: Recommendation, inputs: DecisionInputs): Size {
  const { policy, state, seen, now } = inputs;
  const { replicas } = state;
  const { cap } = state.saturation;
  const hasWork = Boolean(seen.waiting) || mayBeRunning(seen, state.silence);
  // A count that is late may yet show work.
  const idleTimeoutMs = Math.max(policy.idleTimeoutMs, seen.consumers?.lagMs ?? 0);
  const isWithinIdleTimeout = replicas > 0 && now - state.busyAt < idleTimeoutMs;
  if (!hasWork && !isWithinIdleTimeout) {
    return { replicas: 0, because: describeIdle(inputs) };
  }

  const size = wanted.replicas > replicas ? grow(wanted, inputs) : shrink(wanted, inputs);
  const limited = underLimits(size, wanted, inputs);
  if (limited && limited.replicas <= (cap?.replicas ?? Infinity)) return limited;
  if (!cap || size.replicas < cap.replicas || state.silentSince !== undefined) return size;
  return { replicas: cap.replicas, because: `${wanted.because}, but ${describeCap(cap)}` };
}

function describeIdle({ state: { silence }, seen: { consumers } }: DecisionInputs): string {
  if (silence?.isLasting) return 'nothing is waiting, and workers that do not answer finish what they hold';
  const isUnseen =
    consumers && consumers.held === undefined && consumers.whyUncounted && !consumers.isHeldInReady;
  return isUnseen
    ? `nothing is waiting (what runs is not seen, and ${consumers.whyUncounted})`
    : 'nothing is waiting or running';
}

function grow(wanted: Recommendation, inputs: DecisionInputs): Size {
  const { replicas } = inputs.state;
  const obstacle = replicas > 0 && obstacleToGrowth(inputs);
  return obstacle ? { replicas, because: `${wanted.because}, but ${obstacle}` } : wanted;
}

function obstacleToGrowth({ policy, state: { outcomes }, seen }: DecisionInputs): string | undefined {
  if (seen.workersFailing) return 'more workers would fail as these do';
  if (policy.messagesPerReplica !== undefined) return undefined;
  const all = withoutDraining(seen.readings);
  // A rollout that cannot start is no reason not to add workers of the revision that runs.
  const proven = new Set(all.filter(hasStarted).map(({ worker }) => worker.template));
  const staying = all.filter(({ worker }) => proven.size === 0 || proven.has(worker.template));
  const faults = staying.flatMap(({ worker }) => worker.fault ?? []);
  if (faults.some(({ reason }) => reason === 'Unschedulable')) return 'no node has room for more';
  if (faults.length > 0 && faults.length * 2 >= staying.length) return 'more workers would fail as these do';
  const share = outcomes.failed / Math.max(outcomes.finished, outcomes.failed);
  return outcomes.failed >= MOSTLY_FAILING.ofAtLeast && share > MOSTLY_FAILING.share
    ? `${Math.round(share * 100)}% of attempts fail, so more would only fail faster`
    : undefined;
}

/** Goes no lower than the largest of the reasons to keep workers. */
function shrink(wanted: Recommendation, { policy, state, seen, now }: DecisionInputs): Size {
  const { replicas, peaks } = state;
  if (wanted.replicas === replicas && replicas > 0) return wanted;
  const keep = (n: number, why: string): Size => ({ replicas: n, because: `${wanted.because}, and ${why}` });
  if (wanted.isBehind)
    return keep(replicas, `none goes while messages ${seen.waiting ? 'wait' : 'reach new workers'}`);
  if (replicas === 0) return { replicas, because: 'nothing is waiting, and the last worker is finishing' };

  const running = runningIn(withoutDraining(seen.readings));
  const lastGoes = `the last one goes after ${formatDuration(policy.idleTimeoutMs)} with no work`;
  const floors = [
    { replicas: Math.max(wanted.replicas, wanted.keep), because: wanted.because },
    keep(learntFloor(state.stabilization, state.arrivals.perMs, now), 'fewer could not keep up'),
    { replicas: Math.ceil(running / policy.concurrency), because: `${running} running need the slots` },
    keep(Math.min(1, seen.silentWorkers), 'work may be running'),
    { replicas: 1, because: policy.minReplicas > 0 ? AT_MINIMUM : lastGoes },
    keep(Math.max(...peaks.map((peak) => peak.replicas)), 'as many were needed a moment ago'),
  ];
  const floor = floors.reduce((best, size) => (size.replicas > best.replicas ? size : best));
  return { ...floor, replicas: Math.min(floor.replicas, replicas) };
}

function withinLimits({ minReplicas, maxReplicas, raisedBecause }: Policy, size: Size): Size {
  if (size.replicas > maxReplicas)
    return { replicas: maxReplicas, because: `${size.because}, up to maxReplicas` };
  if (raisedBecause && size.replicas <= minReplicas) return { replicas: minReplicas, because: raisedBecause };
  if (size.replicas < minReplicas) return { replicas: minReplicas, because: AT_MINIMUM };
  return size;
}
