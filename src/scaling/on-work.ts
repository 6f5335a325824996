import { formatDuration } from '../api/duration.ts';
import { demandOf, type Load } from './demand.ts';
import type { Observation } from './observation.ts';
import { holdMsOf } from './patience.ts';
import type { Policy } from './policy.ts';
import type { Recommendation } from './size.ts';
import type { ScalingState } from './state.ts';
import { STARVED_MS } from './stuck.ts';
import { hasStarted, runningIn, withoutDraining } from './survey.ts';
import { rateText, timeText } from './wording.ts';

/** The first worker has this long to start alone, which it does sooner than in a crowd, and to time some messages. */
export const SLOW_START_MS = 2000;
/** Counting rows has a cost. A backlog that is too long to count gets every worker. */
export const MOST_COUNTED = 100_000;
const FIRST_MESSAGES = 3;
/** Spare slots to keep, in standard deviations of the load. */
const HEADROOM = 0.6;
/** A wait that is short by both measures is not worth another worker: a slot will be free as soon. */
const ACCEPTABLE_WAIT = { ofHandling: 0.2, ofDrainTime: 0.5 };
/** A source that is polled, or read through commits, shows up to this much of its arrivals as waiting. */
const IN_TRANSIT_MS = 1000;
const UNSEEN_MS = 3000;
/** So that a remainder too small to measure is not rounded up to a worker. */
const NEGLIGIBLE_SLOTS = 0.05;

type ObservationWithDepth = Observation & { waiting: number };

/** Workers for the work that arrives, and for clearing the backlog in time. */
export function recommendOnWork(
  policy: Policy,
  state: ScalingState,
  seen: ObservationWithDepth,
  now: number,
): Recommendation {
  const { replicas } = state;
  const load = loadOf(policy, state, seen, now);
  const { steady, standardError, deviation, backlog } = demandOf(load, policy.drainTimeMs);
  const isUncountable = seen.capped && seen.waiting >= MOST_COUNTED;
  const wanted = isUncountable ? policy.maxReplicas : workersFor(steady - standardError + backlog, policy);
  const result = {
    replicas: Math.max(
      Math.min(1, seen.waiting),
      isWaitAcceptable(load, replicas, policy) ? Math.min(wanted, replicas) : wanted,
    ),
    because: describeLoad(policy, load, seen, state.handling.ms !== undefined),
    // The work of a silent worker is in none of the figures.
    keep: workersFor(steady + HEADROOM * deviation, policy) + seen.silentWorkers,
    holdMs: holdMsOf(state.stabilization, now),
    isBehind: seen.waiting > load.arrivals.perMs * IN_TRANSIT_MS || mayRunUnseen(state, seen, now),
  };
  const first = Math.max(1, replicas);
  if (result.replicas > first && isSlowStart(state, seen, now)) {
    const purpose = replicas > 1 ? 'they are being timed' : 'one worker starts first, to time them';
    return {
      ...result,
      replicas: first,
      keep: first,
      because: `${seen.waiting} waiting, and ${purpose}`,
    };
  }
  // Only beside another can a worker be found to be stuck.
  if (result.replicas === 1 && isIdleWithBacklog(state, seen, now))
    return { ...result, replicas: 2, because: `${seen.waiting} waiting, and the one worker takes none` };
  return result;
}

function loadOf(
  policy: Policy,
  state: ScalingState,
  { readings, waiting }: ObservationWithDepth,
  now: number,
): Load {
  // What a draining worker holds needs no slot on the others.
  const staying = withoutDraining(readings);
  const running = runningIn(staying);
  const isFull = running >= Math.max(1, staying.filter(hasStarted).length * policy.concurrency);
  // Whatever messages took before, these take longer than the backlog can wait.
  const isStalled = isFull && now - state.meter.stalledSince >= policy.drainTimeMs / 2;
  const handlingMs = isStalled ? Infinity : (state.handling.ms ?? Infinity);
  return { arrivals: state.arrivals, handlingMs, running, waiting };
}

function workersFor(slots: number, { concurrency }: Policy): number {
  return Math.max(0, Math.ceil((slots - NEGLIGIBLE_SLOTS) / concurrency));
}

function isWaitAcceptable(
  { waiting, handlingMs }: Load,
  replicas: number,
  { concurrency, drainTimeMs }: Policy,
): boolean {
  const waitMs = (waiting * handlingMs) / (replicas * concurrency);
  return (
    waiting === 0 ||
    waitMs <= Math.min(handlingMs * ACCEPTABLE_WAIT.ofHandling, drainTimeMs * ACCEPTABLE_WAIT.ofDrainTime)
  );
}

/** A new pod takes messages a moment before it can be asked, so those that waited may be running there. */
function mayRunUnseen({ meter }: ScalingState, { readings }: Observation, now: number): boolean {
  return now - meter.backlogAt < UNSEEN_MS && !withoutDraining(readings).every(hasStarted);
}

function isIdleWithBacklog({ replicas, meter }: ScalingState, seen: Observation, now: number): boolean {
  const [only] = withoutDraining(seen.readings);
  const isAble = replicas === 1 && only?.worker.ready && only.report?.running === 0 && !seen.problem;
  return Boolean(isAble) && seen.running === 0 && now - meter.stalledSince >= STARVED_MS.started;
}

function isSlowStart({ busySince, handling }: ScalingState, seen: Observation, now: number): boolean {
  if (busySince === undefined || now - busySince >= SLOW_START_MS) return false;
  return handling.finished < FIRST_MESSAGES || !withoutDraining(seen.readings).some(hasStarted);
}

function describeLoad(
  { drainTimeMs }: Policy,
  { arrivals, handlingMs }: Load,
  seen: ObservationWithDepth,
  wasTimed: boolean,
): string {
  const depth = `${seen.capped ? 'over ' : ''}${seen.waiting} waiting`;
  if (handlingMs === Infinity)
    return `${depth} and ${seen.running} running, and none ${wasTimed ? 'is finishing' : 'has been timed yet'}, so each gets a slot`;
  const each = `${timeText(handlingMs)} each`;
  const deadline = `to be cleared in ${formatDuration(drainTimeMs)}`;
  if (arrivals.perMs === 0)
    return `${depth} and ${seen.running} running take ${each}${seen.waiting > 0 ? `, ${deadline}` : ''}`;
  const flow = `${rateText(arrivals.perMs)} take ${each}`;
  if (seen.waiting > 0) return `${flow}, with ${depth} ${deadline}`;
  return handlingMs > drainTimeMs / 2 ? `${flow}, with ${seen.running} running` : flow;
}
