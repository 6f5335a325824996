// How many workers the load calls for: from the work that it brings, or else from its depth alone.
import { formatDuration } from '../api/duration.ts';
import { count } from '../common/text.ts';
import { rateText, timeText, type ArrivalRate } from './estimating.ts';
import { hasStarted, runningIn, withoutDraining } from './observation.ts';
import type { Policy } from './policy.ts';
import { holdMsOf } from './stabilization.ts';
import { reactionMs } from './startup.ts';
import type { DecisionInputs } from './state.ts';
import { STARVED_MS } from './stuck.ts';

/** One answer that comes late is no reason to give up scaling on work. */
const SILENT_MS = 3000;
export const DEPTH_HOLD_MS = 15_000;

/** The first worker has this long to start alone, which it does sooner than among many, and to time some messages. */
export const SLOW_START_MS = 2000;
/** Counting rows has a cost. A backlog that is too long to count gets every worker. */
export const MOST_COUNTED = 100_000;
export const FIRST_MESSAGES = 3;
/** Spare slots, in standard deviations of the load. */
const HEADROOM = { added: 0.7, kept: 0.9 };
/** A wait that is short by both measures is not worth another worker: a slot will be free as soon. */
const ACCEPTABLE_WAIT = { ofHandling: 0.2, ofDrainTime: 0.5 };
/** A source that is polled, or read through commits, shows up to this much of its arrivals as waiting. */
const IN_TRANSIT_MS = 1000;
const UNSEEN_MS = 3000;
/** So that a remainder too small to measure is not rounded up to a worker. */
const NEGLIGIBLE_SLOTS = 0.05;

/** Each change of size moves partitions, so a size is kept for longer than on a plain queue. */
export const REBALANCE_HOLD_MS = 30_000;
const GROWTH_PAUSE_MS = 10_000;

export interface Size {
  replicas: number;
  /** Why, as the end of a sentence. */
  because: string;
}

/** What a way of scaling makes of a reading. */
export interface Recommendation extends Size {
  /** The size to keep, if the group has it. It is held for a while, which a size for a backlog is not. */
  keep: number;
  holdMs: number;
  /** Messages wait, so no worker may go. */
  isBehind: boolean;
}

interface Load {
  arrivals: ArrivalRate;
  /** Infinity while it is unknown, which comes to a slot for each message. */
  handlingMs: number;
  running: number;
  waiting: number;
  /** How far to look ahead: until a worker that is asked for now can work. */
  aheadMs: number;
}

/** The slots that a load calls for. */
interface Demand {
  /** To be ready for the messages that keep coming, before any of them waits. */
  ahead: number;
  /** For those, and to clear what waits within the drain time. */
  behind: number;
  /** Those worth keeping. They are more than are worth adding, so that chance does not move the size. */
  keep: number;
}

/** The size that the load calls for, before any limit, delay or cap. */
export function recommend(inputs: DecisionInputs): Recommendation {
  const { policy, state, seen, now } = inputs;
  const { waiting, silentWorkers } = seen;
  if (waiting === undefined) {
    const { replicas } = state;
    const because = 'the broker cannot be read, so the size is kept';
    return { replicas, because, keep: replicas, holdMs: DEPTH_HOLD_MS, isBehind: true };
  }
  const isSilent = now - (state.silentSince ?? now) >= SILENT_MS;
  const isOnDepth = isSilent || policy.messagesPerReplica !== undefined;
  const wanted = isOnDepth ? recommendOnDepth(inputs, waiting) : recommendOnWork(inputs, waiting);
  if (silentWorkers === 0) return wanted;
  const consequence = isSilent ? ', so the size follows the depth' : '';
  const because = `${wanted.because} (no answer from ${count(silentWorkers, 'worker')}${consequence})`;
  return { ...wanted, because };
}

/** A worker for every so many messages, whatever they take. */
function recommendOnDepth({ policy, seen }: DecisionInputs, waiting: number): Recommendation {
  const { running, silentWorkers } = seen;
  const { concurrency, messagesPerReplica = concurrency } = policy;
  const replicas = Math.ceil((waiting + running) / messagesPerReplica);
  return {
    replicas,
    because: `${waiting} waiting and ${silentWorkers > 0 ? 'at least ' : ''}${running} running, at ${messagesPerReplica} for each worker`,
    keep: replicas,
    holdMs: DEPTH_HOLD_MS,
    isBehind: waiting > 0,
  };
}

/** Workers for the work that arrives, and for clearing the backlog in time. */
function recommendOnWork(inputs: DecisionInputs, waiting: number): Recommendation {
  const { policy, state, seen, now } = inputs;
  const { replicas } = state;
  const load = loadOf(inputs, waiting);
  const demand = demandOf(load, policy.drainTimeMs);
  const isUncountable = seen.capped && waiting >= MOST_COUNTED;
  const wanted = isUncountable ? policy.maxReplicas : workersFor(demand.behind, policy);
  const worthwhile = isWaitAcceptable(load, inputs) ? Math.min(wanted, replicas) : wanted;
  // A count that lags gives too rough a rate to grow by before messages wait.
  const ahead = seen.lagMs ? 0 : workersFor(demand.ahead, policy);
  const isGrowingAhead = ahead > Math.max(1, replicas, worthwhile);
  const result = {
    replicas: Math.max(Math.min(1, waiting), worthwhile, ahead),
    because: describeLoad(load, inputs) + (isGrowingAhead ? describeGrowthAhead(load) : ''),
    // The work of a silent worker is in none of the figures.
    keep: workersFor(demand.keep, policy) + seen.silentWorkers,
    holdMs: holdMsOf(state.stabilization, now),
    isBehind: waiting > load.arrivals.perMs * IN_TRANSIT_MS || mayRunUnseen(inputs),
  };
  const first = Math.max(1, replicas);
  if (result.replicas > first && isSlowStart(inputs)) {
    const purpose = replicas > 1 ? 'they are being timed' : 'one worker starts first, to time them';
    return { ...result, replicas: first, keep: first, because: `${waiting} waiting, and ${purpose}` };
  }
  // Only beside another can a worker be found to be stuck.
  if (result.replicas === 1 && isIdleWithBacklog(inputs))
    return { ...result, replicas: 2, because: `${waiting} waiting, and the one worker takes none` };
  return result;
}

function loadOf({ policy, state, seen, now }: DecisionInputs, waiting: number): Load {
  // What a draining worker holds needs no slot on the others.
  const staying = withoutDraining(seen.readings);
  const running = runningIn(staying);
  const isFull = running >= Math.max(1, staying.filter(hasStarted).length * policy.concurrency);
  // Whatever messages took before, these take longer than the backlog can wait.
  const isStalled = isFull && now - state.meter.stalledSince >= policy.drainTimeMs / 2;
  const handlingMs = isStalled ? Infinity : (state.handling.ms ?? Infinity);
  return { arrivals: state.arrivals, handlingMs, running, waiting, aheadMs: reactionMs(state.startup) };
}

export function workersFor(slots: number, { concurrency }: Pick<Policy, 'concurrency'>): number {
  return Math.max(0, Math.ceil((slots - NEGLIGIBLE_SLOTS) / concurrency));
}

function isWaitAcceptable({ waiting, handlingMs }: Load, { policy, state }: DecisionInputs): boolean {
  const { concurrency, drainTimeMs } = policy;
  const waitMs = (waiting * handlingMs) / (state.replicas * concurrency);
  const mostMs = Math.min(handlingMs * ACCEPTABLE_WAIT.ofHandling, drainTimeMs * ACCEPTABLE_WAIT.ofDrainTime);
  return waiting === 0 || waitMs <= mostMs;
}

/** A new pod takes messages a moment before it can be asked, so those that waited may be running there. */
function mayRunUnseen({ state: { meter }, seen: { readings }, now }: DecisionInputs): boolean {
  return now - meter.backlogAt < UNSEEN_MS && !withoutDraining(readings).every(hasStarted);
}

function isIdleWithBacklog({ state: { replicas, meter }, seen, now }: DecisionInputs): boolean {
  const [only] = withoutDraining(seen.readings);
  const isAble = replicas === 1 && only?.worker.ready && only.report?.running === 0 && !seen.problem;
  return (
    Boolean(isAble) &&
    seen.running + seen.queued + seen.movedAside === 0 &&
    now - meter.stalledSince >= STARVED_MS.started
  );
}

function isSlowStart({ state: { busySince, handling }, seen, now }: DecisionInputs): boolean {
  if (busySince === undefined || now - busySince >= SLOW_START_MS) return false;
  return handling.finished < FIRST_MESSAGES || !withoutDraining(seen.readings).some(hasStarted);
}

function describeLoad(load: Load, { policy: { drainTimeMs }, state, seen }: DecisionInputs): string {
  const { arrivals, handlingMs, waiting } = load;
  const wasTimed = state.handling.ms !== undefined;
  const depth = `${seen.capped ? 'over ' : ''}${waiting} waiting`;
  if (handlingMs === Infinity)
    return `${depth} and ${seen.running} running, and none ${wasTimed ? 'is finishing' : 'has been timed yet'}, so each gets a slot`;
  const each = `${timeText(handlingMs)} each`;
  const deadline = `to be cleared in ${formatDuration(drainTimeMs)}`;
  if (arrivals.perMs === 0)
    return `${depth} and ${seen.running} running take ${each}${waiting > 0 ? `, ${deadline}` : ''}`;
  const flow = `${rateText(arrivals.perMs)} take ${each}`;
  if (waiting > 0) return `${flow}, with ${depth} ${deadline}`;
  return handlingMs > drainTimeMs / 2 ? `${flow}, with ${seen.running} running` : flow;
}

function describeGrowthAhead({ arrivals }: Load): string {
  return `, and spare slots are added${arrivals.trend > 0 ? ' for a rising rate' : ''}`;
}

/**
 * The steady part is what will be running one drain time from now. For short messages that is the rate times
 * the handling time. For long ones it is mostly what runs already.
 */
function demandOf({ arrivals, handlingMs, running, waiting, aheadMs }: Load, drainTimeMs: number): Demand {
  const stillRunning = Math.exp(-drainTimeMs / handlingMs);
  const stayMs = handlingMs === Infinity ? aheadMs : handlingMs * (1 - stillRunning);
  // A rate and its rise are carried no further ahead than they have been seen. A fall is not counted on.
  const perMs = arrivals.perMs + Math.max(0, arrivals.trend) * Math.min(aheadMs, arrivals.seenForMs);
  const arriving = perMs * Math.min(stayMs, arrivals.seenForMs);
  const steady = running * stillRunning + arriving;
  // Less a standard error, which is large while few messages have been counted.
  const sure = steady - arriving / Math.sqrt(Math.max(1, arrivals.perMs * arrivals.seenForMs));
  const deviation = Math.sqrt(arriving);
  // From 1, where all messages are shorter than a worker's start, to -1, where all outlast it. There, the wait
  // for a new worker hardly matters, so the spare slots become a shortfall.
  const urgency = 1 - 2 * Math.exp(-aheadMs / handlingMs);
  return {
    ahead: sure + HEADROOM.added * urgency * deviation,
    behind: sure + waiting * Math.min(1, handlingMs / drainTimeMs),
    keep: steady + HEADROOM.kept * deviation,
  };
}

/** Adapts a size to a source whose partitions each serve one worker. */
export function fitToPartitions(wanted: Size, { policy, state, seen, now }: DecisionInputs): Size {
  if (!seen.partitions || wanted.replicas === 0) return wanted;
  const { total, busy } = seen.partitions;
  if (seen.waiting === undefined) return { ...wanted, replicas: Math.min(wanted.replicas, total) };
  const { replicas: current, rebalancedAt } = state;
  const [least, most] = [Math.min(policy.minReplicas, total), Math.min(policy.maxReplicas, total)];
  const forBusy = Math.max(current, nextThatHelps(Math.max(1, busy), total));
  const replicas = Math.max(least, fewestEquallyFast(Math.min(wanted.replicas, forBusy, total), total));

  const pauseMs = replicas > current ? GROWTH_PAUSE_MS : Math.min(REBALANCE_HOLD_MS, policy.idleTimeoutMs);
  if (replicas !== current && now - rebalancedAt < pauseMs && current >= least && current <= most)
    return { replicas: current, because: `${wanted.because}, but the last rebalance was a moment ago` };
  if (replicas >= wanted.replicas) return { ...wanted, replicas };
  const limit =
    forBusy < Math.min(wanted.replicas, total)
      ? `only ${busy} of ${total} partitions have work`
      : `more would not help with ${count(total, 'partition')}`;
  return { replicas, because: `${wanted.because}, but ${limit}` };
}

/** The worker with the most partitions sets the pace, so five workers on twelve are no faster than four. */
function fewestEquallyFast(workers: number, total: number): number {
  return Math.ceil(total / Math.ceil(total / workers));
}

function nextThatHelps(workers: number, total: number): number {
  let size = workers;
  while (size < total && fewestEquallyFast(size, total) < workers) size++;
  return size;
}
