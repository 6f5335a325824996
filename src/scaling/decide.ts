import { formatDuration } from '../api/duration.ts';
import { count } from '../common/text.ts';
import { describeCeiling } from './ceiling.ts';
import { NO_GAIN_KNOWN } from './gain.ts';
import { addPeak } from './hold.ts';
import type { Observation } from './observation.ts';
import { DEPTH_HOLD_MS, needOnDepth } from './on-depth.ts';
import { needOnWork } from './on-work.ts';
import { fitToPartitions, REBALANCE_HOLD_MS } from './partitions.ts';
import { afterResize, learntFloor } from './patience.ts';
import type { Policy } from './policy.ts';
import { largest, type Need, type Size } from './size.ts';
import { observe, type ScalingState } from './state.ts';
import { findStuck, type Stuck } from './stuck.ts';
import { hasStarted, runningIn, slotsOfEach, stayingIn } from './survey.ts';

/** One answer that comes late is no reason to give up scaling on work. */
const UNHEARD_MS = 3000;
const MOSTLY_FAILING = { share: 0.6, ofAtLeast: 20 };

export interface Decision {
  state: ScalingState;
  /** Why the group has `state.replicas` workers, as the end of a sentence. */
  because: string;
  /** The workers to replace. */
  stuck: Stuck[];
}

interface Situation {
  policy: Policy;
  state: ScalingState;
  seen: Observation;
  now: number;
}

export function decide(given: Policy, previous: ScalingState, seen: Observation, now: number): Decision {
  const policy = { ...given, concurrency: slotsOfEach(seen.readings, given.concurrency) };
  const { state: observed, interval } = observe(policy, previous, seen, now);
  const need = needOf({ policy, state: observed, seen, now });
  const holdMs = Math.max(need.holdMs, seen.partitions ? REBALANCE_HOLD_MS : 0);
  const peaks = addPeak(observed.peaks, { replicas: need.keep, at: now, holdMs }, policy.idleTimeoutMs);
  const state = { ...observed, peaks };

  const fixed = setByUser(policy);
  const { replicas, because } = fixed ?? automatic(need, { policy, state, seen, now });
  const { watch, stuck } = findStuck(state.watch, seen, interval, now);
  const before = { replicas: state.replicas, ...state.arrivals, at: now };
  const rebalancedAt = replicas !== state.replicas && state.replicas > 0 ? now : state.rebalancedAt;
  const isOnWork = !fixed && policy.messagesPerReplica === undefined;
  return {
    state: {
      ...state,
      replicas,
      rebalancedAt: replicas === 0 ? -Infinity : rebalancedAt,
      patience:
        isOnWork && !state.gain.ceiling ? afterResize(state.patience, before, replicas) : state.patience,
      gain: isOnWork ? state.gain : NO_GAIN_KNOWN,
      watch,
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

function needOf({ policy, state, seen, now }: Situation): Need {
  const { waiting, running, silentWorkers } = seen;
  if (waiting === undefined) {
    const { replicas } = state;
    const because = 'the broker cannot be read, so the size is kept';
    return { replicas, because, keep: replicas, holdMs: DEPTH_HOLD_MS, isBehind: true };
  }
  const isUnheard = now - (state.unheardSince ?? now) >= UNHEARD_MS;
  const isOnDepth = isUnheard || policy.messagesPerReplica !== undefined;
  const need = isOnDepth
    ? needOnDepth(policy, { waiting, running })
    : needOnWork(policy, state, { ...seen, waiting }, now);
  if (silentWorkers === 0) return need;
  const consequence = isUnheard ? ', so the size follows the depth' : '';
  return {
    ...need,
    because: `${need.because} (no answer from ${count(silentWorkers, 'worker')}${consequence})`,
  };
}

function automatic(need: Need, situation: Situation): Size {
  const { policy, state, seen, now } = situation;
  const isBlind = seen.waiting === undefined;
  const size = withinLimits(policy, isBlind ? need : follow(need, situation));
  if (size.replicas === 0 && seen.keepAliveReason) return { replicas: 1, because: seen.keepAliveReason };
  if (!seen.partitions) return size;
  if (isBlind) return { ...size, replicas: Math.min(size.replicas, seen.partitions.total) };
  return fitToPartitions(policy, state, { ...size, ...seen.partitions }, now);
}

function follow(need: Need, situation: Situation): Size {
  const { policy, state, seen, now } = situation;
  const { replicas, gain } = state;
  const hasWork = Boolean(seen.waiting || seen.running || seen.silentWorkers);
  const mayLinger = replicas > 0 && now - state.busyAt < policy.idleTimeoutMs;
  if (!hasWork && !mayLinger) return { replicas: 0, because: 'nothing is waiting or running' };

  const size = need.replicas > replicas ? grow(need, situation) : shrink(need, situation);
  if (!gain.ceiling || size.replicas < gain.ceiling.replicas || state.unheardSince !== undefined) return size;
  return {
    replicas: gain.ceiling.replicas,
    because: `${need.because}, but ${describeCeiling(gain.ceiling)}`,
  };
}

function grow(need: Need, situation: Situation): Size {
  const { replicas } = situation.state;
  const obstacle = replicas > 0 && obstacleToGrowth(situation);
  return obstacle ? { replicas, because: `${need.because}, but ${obstacle}` } : need;
}

function obstacleToGrowth({ policy, state: { outcomes }, seen }: Situation): string | undefined {
  if (seen.workersFailing) return 'more workers would fail as these do';
  if (policy.messagesPerReplica !== undefined) return undefined;
  const all = stayingIn(seen.readings);
  // A rollout that cannot start is no reason not to add workers of the revision that runs.
  const proven = new Set(all.filter(hasStarted).map(({ worker }) => worker.revision));
  const staying = all.filter(({ worker }) => proven.size === 0 || proven.has(worker.revision));
  const faults = staying.flatMap(({ worker }) => worker.fault ?? []);
  if (faults.some(({ reason }) => reason === 'Unschedulable')) return 'no node has room for more';
  if (faults.length > 0 && faults.length * 2 >= staying.length) return 'more workers would fail as these do';
  const share = outcomes.failed / Math.max(outcomes.finished, outcomes.failed);
  return outcomes.failed >= MOSTLY_FAILING.ofAtLeast && share > MOSTLY_FAILING.share
    ? `${Math.round(share * 100)}% of attempts fail, so more would only fail faster`
    : undefined;
}

function shrink(need: Need, { policy, state, seen, now }: Situation): Size {
  const { replicas, peaks } = state;
  if (need.replicas === replicas && replicas > 0) return need;
  if (need.isBehind)
    return {
      replicas,
      because: `${need.because}, and none goes while messages ${seen.waiting ? 'wait' : 'reach new workers'}`,
    };

  const running = runningIn(stayingIn(seen.readings));
  const floor = largest([
    { replicas: Math.max(need.replicas, need.keep), because: need.because },
    {
      replicas: learntFloor(state.patience, state.arrivals.perMs, now),
      because: `${need.because}, and fewer could not keep up`,
    },
    { replicas: Math.ceil(running / policy.concurrency), because: `${running} running need the slots` },
    { replicas: Math.min(1, seen.silentWorkers), because: `${need.because}, and work may be running` },
    { replicas: 1, because: `the last one goes after ${formatDuration(policy.idleTimeoutMs)} with no work` },
    {
      replicas: Math.max(...peaks.map((peak) => peak.replicas)),
      because: `${need.because}, and as many were needed a moment ago`,
    },
  ]);
  if (replicas === 0) return { replicas, because: 'nothing is waiting, and the last worker is finishing' };
  return { ...floor, replicas: Math.min(floor.replicas, replicas) };
}

function withinLimits({ minReplicas, maxReplicas }: Policy, size: Size): Size {
  if (size.replicas > maxReplicas)
    return { replicas: maxReplicas, because: `${size.because}, up to maxReplicas` };
  if (size.replicas < minReplicas) return { replicas: minReplicas, because: 'minReplicas asks for it' };
  return size;
}
