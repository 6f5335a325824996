import { formatDuration } from '../api/duration.ts';
import { demandOf, type Load } from './demand.ts';
import type { Observation } from './observation.ts';
import { holdMsOf, learntFloor } from './patience.ts';
import type { Policy } from './policy.ts';
import type { Need } from './size.ts';
import type { ScalingState } from './state.ts';
import { hasStarted, runningIn, stayingIn } from './survey.ts';
import { rateText, timeText } from './wording.ts';

/** The first worker has this long to start alone, which it does sooner than in a crowd, and to time some messages. */
export const HEAD_START_MS = 2000;
/** Counting rows has a cost. A backlog that is too long to count gets every worker. */
export const MOST_COUNTED = 100_000;
const FIRST_MESSAGES = 3;
/** Spare slots to keep, in standard deviations of the load. */
const HEADROOM = 0.6;
/** A wait that is short by both measures is not worth another worker: a slot will be free as soon. */
const BEARABLE_WAIT = { ofHandling: 0.2, ofDrainTime: 0.5 };
/** A source that is polled, or read through commits, shows up to this much of its arrivals as waiting. */
const IN_TRANSIT_MS = 1000;
/** So that a remainder too small to measure is not rounded up to a worker. */
const NEGLIGIBLE_SLOTS = 0.05;

type Seen = Observation & { waiting: number };

/** Workers for the work that arrives, and for clearing the backlog in time. */
export function needOnWork(policy: Policy, state: ScalingState, seen: Seen, now: number): Need {
  const { arrivals, replicas } = state;
  const { waiting } = seen;
  // What a draining worker holds needs no slot on the others.
  const running = runningIn(stayingIn(seen.readings));
  const slots = replicas * policy.concurrency;
  const isStalled = running >= Math.max(1, slots) && now - state.meter.movedAt >= policy.drainTimeMs / 2;
  const handlingMs = isStalled ? Infinity : (state.handling.ms ?? Infinity);
  const { steady, doubt, spread, backlog } = demandOf(
    { arrivals, handlingMs, running, waiting },
    policy.drainTimeMs,
  );
  const workersFor = (amount: number): number =>
    Math.max(0, Math.ceil((amount - NEGLIGIBLE_SLOTS) / policy.concurrency));

  const isEndless = seen.capped && waiting >= MOST_COUNTED;
  const wanted = isEndless
    ? policy.maxReplicas
    : Math.max(Math.min(1, waiting), workersFor(steady - doubt + backlog));
  const bearableMs = Math.min(
    handlingMs * BEARABLE_WAIT.ofHandling,
    policy.drainTimeMs * BEARABLE_WAIT.ofDrainTime,
  );
  const isBearable = waiting === 0 || (waiting * handlingMs) / slots <= bearableMs;
  const need = {
    replicas: isBearable ? Math.min(wanted, replicas) : wanted,
    because: describe(policy, { arrivals, handlingMs }, seen),
    // The work of a silent worker is in none of the figures.
    keep:
      Math.max(workersFor(steady + HEADROOM * spread), learntFloor(state.patience, arrivals.perMs, now)) +
      seen.silentWorkers,
    holdMs: holdMsOf(state.patience, now),
    isBehind: waiting > arrivals.perMs * IN_TRANSIT_MS,
  };
  const first = Math.max(1, replicas);
  if (need.replicas <= first || !isHeadStart(state, seen, now)) return need;
  const purpose = replicas > 1 ? 'they are being timed' : 'one worker starts first, to time them';
  return { ...need, replicas: first, keep: first, because: `${waiting} waiting, and ${purpose}` };
}

function isHeadStart({ busySince, handling }: ScalingState, seen: Observation, now: number): boolean {
  if (busySince === undefined || now - busySince >= HEAD_START_MS) return false;
  return handling.finished < FIRST_MESSAGES || !stayingIn(seen.readings).some(hasStarted);
}

function describe(
  { drainTimeMs }: Policy,
  { arrivals, handlingMs }: Pick<Load, 'arrivals' | 'handlingMs'>,
  seen: Seen,
): string {
  const depth = `${seen.capped ? 'over ' : ''}${seen.waiting} waiting`;
  if (handlingMs === Infinity)
    return `${depth} and ${seen.running} running, and none is finishing, so each gets a slot`;
  const each = `${timeText(handlingMs)} each`;
  const deadline = `to be cleared in ${formatDuration(drainTimeMs)}`;
  if (arrivals.perMs === 0)
    return `${depth} and ${seen.running} running take ${each}${seen.waiting > 0 ? `, ${deadline}` : ''}`;
  const flow = `${rateText(arrivals.perMs)} take ${each}`;
  if (seen.waiting > 0) return `${flow}, with ${depth} ${deadline}`;
  return handlingMs > drainTimeMs / 2 ? `${flow}, with ${seen.running} running` : flow;
}
