// Why a group's queue does or does not drain, and what would help. Pure.
import { durationMs } from '../../api/duration.ts';
import { isPausedIn, type GroupState } from '../../api/group-state.ts';
import { describeTarget, type ScaleTarget } from '../../api/scale-target.ts';
import { slotsOf } from '../../api/worker-config.ts';
import type { WorkerReport } from '../../api/worker-report.ts';
import { sum } from '../../common/numbers.ts';
import type { Problem } from '../../common/problem.ts';
import { count, oneLine, roughDuration } from '../../common/text.ts';
import { longestRunningIn } from '../../supervisor/details.ts';
import { THROUGHPUT_MS } from '../../supervisor/throughput.ts';
import type { Group } from '../group.ts';
import { chainSeconds, type Rates } from './rates.ts';

/** Fewer failures may be the last few retries of a burst that went well. */
const MANY_FAILURES = 10;
/**
 * An attempt is worth a word once it has run this long. It is suspect at so many times the usual, or else at this
 * share of the timeout.
 */
const LONG_RUN = { ms: 10_000, timesUsual: 3, timeoutShare: 0.1 };
/** With this share of attempts failing, speed is not what to mend first. */
const FAILING_SHARE = 0.2;
/** Where one key takes this share of the time to drain, more slots could gain little. */
const CHAIN_SHARE = 0.8;

/** With these, the operator still reads the source. */
const TARGET_REFUSALS = ['ScalingNotEnabled', 'TargetNotOptedIn', 'TargetConflict'];

export interface Verdict extends Problem {
  isWell: boolean;
}

export interface Facts extends Pick<Group, 'spec' | 'isInCluster'> {
  state: GroupState;
  rates: Rates;
  drainSeconds: number | undefined;
}

const sentences = (parts: (string | undefined)[]): string => parts.filter(Boolean).join(' ');
const unhealthy = (reason: string, ...parts: (string | undefined)[]): Verdict => ({
  reason,
  message: sentences(parts),
  isWell: false,
});
const healthy = (reason: string, ...parts: (string | undefined)[]): Verdict => ({
  reason,
  message: sentences(parts),
  isWell: true,
});

export function verdictOn(facts: Facts): Verdict {
  const { scaleTargetRef } = facts.spec;
  if (scaleTargetRef) return verdictOnScaleOnly(facts, scaleTargetRef);
  return (
    whyStopped(facts) ??
    whyFailing(facts) ??
    whyRunningLong(facts) ??
    whyThrottled(facts) ??
    whyBlocked(facts) ??
    (hasBacklog(facts.state) ? progress(facts) : withNoneWaiting(facts))
  );
}

/** Only the broker's counts are known, and the consumer is not Drover's to advise on. */
function verdictOnScaleOnly(facts: Facts, target: ScaleTarget): Verdict {
  const { spec, state, rates, isInCluster } = facts;
  const { problem, waiting, running, readyReplicas } = state;
  if (!isInCluster && !problem)
    return healthy(
      'BrokerOnly',
      `These figures are the broker's. Only a cluster scales ${describeTarget(target)}: to see that, give the group's name and no file.`,
    );
  if (problem && !state.stale && waiting !== undefined && TARGET_REFUSALS.includes(problem.reason))
    return unhealthy(problem.reason, 'Drover reads the source, but scales nothing yet.', problem.message);
  const stopped = whyStopped(facts);
  if (stopped) return stopped;
  if (!waiting) {
    if (running) return healthy('KeepingUp', 'Every message is with a consumer.');
    // Kafka counts what runs as waiting.
    const isAllDone = running === 0 || spec.source.kafka;
    return healthy(
      'Idle',
      isAllDone ? 'Nothing waits or runs.' : 'Nothing waits. The broker does not show what runs.',
    );
  }
  const advice = isAtLimit(facts) ? howToRaise(facts, []) : undefined;
  if (rates.growth > 0)
    return unhealthy('FallingBehind', 'Messages arrive faster than they are handled.', advice);
  if (facts.drainSeconds !== undefined) return healthy('Draining', timeLeft(facts), advice);
  return healthy(
    'Working',
    `Messages wait, and ${describeTarget(target)} has ${count(readyReplicas, 'ready pod')}.`,
    advice,
  );
}

/** What keeps any work from being done. */
function whyStopped({ spec, isInCluster, state }: Facts): Verdict | undefined {
  if (state.stale) {
    const age = roughDuration(state.at - state.stale.since);
    const where = state.stale.shard ? ` for shard "${state.stale.shard}"` : '';
    return unhealthy(
      'NoOperator',
      `No operator runs${where}, or it has hung, so the group does not wake or scale.`,
      state.stale.isProbed
        ? `Only the broker's figures are new. The others are ${age} old.`
        : `These figures are ${age} old; --probe asks the broker.`,
      "Check the operator's pods and their logs.",
    );
  }
  if (state.problem) return unhealthy(state.problem.reason, state.problem.message);
  if (!state.isSupervised) {
    return isInCluster
      ? unhealthy(
          'NotSeen',
          'No operator has taken the group up. Check that one runs, and that its watchNamespaces, if set, lists this namespace.',
        )
      : unhealthy('NotRunning', 'No drover run on this machine has the group. Start one.');
  }
  if (isPausedIn(state, spec)) {
    const cure = state.pausedByRequest ? 'Resume it in drover ui.' : 'Set spec.paused to false.';
    return unhealthy('Paused', 'The group is paused.', cure, longRun(state));
  }
  if (spec.replicas === 0)
    return unhealthy(
      'ScaledToZero',
      'spec.replicas holds the group at no workers. Remove it.',
      longRun(state),
    );
  if (state.waiting === undefined) return healthy('Starting', 'The source has not been read yet.');
  const needsWorker = state.waiting > 0 || (hasBacklog(state) && state.desiredReplicas > 0);
  if (!needsWorker || state.readyReplicas > 0) return undefined;
  return state.desiredReplicas > 0
    ? healthy('Starting', `Waiting for ${count(state.desiredReplicas, 'worker')} to start.`, longRun(state))
    : unhealthy(
        'NotScaling',
        'Messages wait, yet no worker is asked for. If this lasts, check that the operator runs.',
      );
}

function whyFailing({ state, rates }: Facts): Verdict | undefined {
  const lately = (perSecond = 0): number => (perSecond * THROUGHPUT_MS.workers) / 1000;
  // A list asks no worker, and has only the operator's rates.
  const attempts = state.isBrief
    ? { handled: lately(state.handledPerSecond), failed: lately(state.failedPerSecond) }
    : rates.attempts;
  if (!attempts) return undefined;
  const hasMostlyFailed = totalOf(state, 'failed') > totalOf(state, 'handled');
  // A few attempts can go either way, so the workers' whole record counts for as long as failures go on.
  const keepsFailing =
    hasMostlyFailed &&
    attempts.handled + attempts.failed < MANY_FAILURES &&
    totalOf(state, 'failed') >= MANY_FAILURES &&
    reportsOf(state).some(
      ({ lastError }) => state.at - Date.parse(lastError?.time ?? '') < THROUGHPUT_MS.workers,
    );
  if (!keepsFailing && attempts.handled > attempts.failed) return undefined;
  // Slow attempts may all fail, and none of them within the window.
  const isFailing =
    attempts.failed > attempts.handled
      ? attempts.failed >= MANY_FAILURES || hasMostlyFailed
      : hasMostlyFailed &&
        attempts.handled === 0 &&
        (hasBacklog(state) || reportsOf(state).some(({ inOutage }) => inOutage));
  if (!isFailing && !keepsFailing) return undefined;
  const advice = state.lastError ? `Mend this first: ${state.lastError}` : 'Mend what the last errors name.';
  return unhealthy('Failing', 'Most attempts fail.', longRun(state), advice);
}

/** Only the user can tell a handler that hangs from one that is slow, unless messages have been quicker before. */
function whyRunningLong({ spec, state, rates }: Facts): Verdict | undefined {
  const { longestRunningMs = 0 } = state;
  const usualMs = usualHandlingMs(state);
  if (!longRun(state) || longestRunningMs < LONG_RUN.timesUsual * (usualMs ?? 0)) return undefined;
  if (hasBacklog(state) && rates.attempts?.handled) return undefined;
  const isOverdue = hasBacklog(state) && longestRunningMs >= LONG_RUN.timeoutShare * durationMs(spec.timeout);
  const runs = reportsOf(state).flatMap(({ longestRunning }) => longestRunning ?? []);
  const messageId = runs.toSorted((a, b) => b.ms - a.ms)[0]?.messageId;
  const verdict = usualMs !== undefined || isOverdue ? unhealthy : healthy;
  return verdict(
    'LongRunning',
    longRun(state),
    usualMs === undefined ? 'None has been seen to finish.' : 'Others took far less.',
    messageId && `The oldest is message ${oneLine(messageId)}.`,
    `If that is too long, find what the handler waits for. An attempt is ended at the timeout of ${spec.timeout}.`,
  );
}

function whyThrottled(facts: Facts): Verdict | undefined {
  const { spec, state, rates } = facts;
  const limit = state.flow?.throttledBy;
  if (!limit) return undefined;
  const rate = limit === 'rateLimit' ? spec.rateLimit : spec.tenants?.rateLimit;
  const isLearnt = limit !== 'tenants.concurrency' && rate?.rate === undefined;
  const learnt = `The rate that was learnt from ${limit === 'rateLimit' ? "the handler's" : "a tenant's"} 429s`;
  const cause = `${isLearnt ? learnt : limit} sets the pace, so more workers would not help.`;
  // Messages that were moved aside come back in waves, which are no arrivals.
  if (spec.tenants) return healthy('Throttled', cause, timeLeft(facts));
  if (rates.growth > 0)
    return unhealthy('FallingBehind', 'Messages arrive faster than they may start.', cause);
  return healthy('Throttled', cause, timeLeft(facts));
}

function whyBlocked(facts: Facts): Verdict | undefined {
  const { spec, state, rates, drainSeconds } = facts;
  const { blocked, waiting = 0, running, longestChain } = state;
  if (!blocked) return undefined;
  const isChainSlowest =
    drainSeconds !== undefined && chainSeconds(state, rates) > CHAIN_SHARE * drainSeconds;
  const leavesSlotsFree =
    waiting < Math.min(blocked, slotsOf(spec)) &&
    (running ?? 0) < Math.max(1, state.readyReplicas) * slotsOf(spec);
  if (!leavesSlotsFree && !isChainSlowest) return undefined;
  const cause = sentences([
    `${count(blocked, 'message')} ${blocked === 1 ? 'waits' : 'wait'} for an earlier one with the same key or partition.`,
    longestChain && `The longest line is ${longestChain.length}, for "${longestChain.name}".`,
  ]);
  if (state.delayed && running === 0 && !rates.handled)
    return unhealthy('Blocked', cause, 'The first in line waits for its retry.', lastError(state));
  const advice = 'More workers would not help: use more keys, or make the handler faster.';
  if (rates.growth > 0)
    return unhealthy('Blocked', cause, 'They arrive faster than they are handled.', advice);
  return healthy('Blocked', cause, timeLeft(facts), advice);
}

function withNoneWaiting({ state }: Facts): Verdict {
  const { running, delayed, deadLetters } = state;
  if (running === undefined) {
    return unhealthy(
      'WorkersUnreachable',
      'Nothing waits, but a worker does not answer, so what runs is unknown. If this lasts, check that the operator can reach port 9750 of the pods.',
    );
  }
  const later = delayed
    ? `${count(delayed, 'message')} ${delayed === 1 ? 'is' : 'are'} delayed, by a retry, a deferral or the sender.`
    : undefined;
  if (running > 0)
    return healthy('KeepingUp', 'Every message that is due is with a worker.', longRun(state), later);
  if (later) return healthy('Delayed', later, 'Nothing is due yet.', lastError(state));
  return healthy(
    'Idle',
    delayed === 0
      ? 'Nothing waits or runs.'
      : 'Nothing waits or runs. Whether a retry is due later is unknown.',
    deadLetters
      ? `There ${deadLetters === 1 ? 'is' : 'are'} ${count(deadLetters, 'dead letter')}: see drover dead list.`
      : undefined,
  );
}

function progress(facts: Facts): Verdict {
  const { state, rates, isInCluster } = facts;
  const rest = sentences([longRun(state), howToGoFaster(facts)]);
  if (rates.growth > 0)
    return unhealthy('FallingBehind', 'Messages arrive faster than they are handled.', rest);
  if (state.waitingCapped)
    return healthy(
      'Working',
      'More messages wait than were counted.',
      isInCluster ? '--probe counts further.' : undefined,
      rest,
    );
  if (rates.isSteady)
    return healthy('Working', 'Messages arrive as fast as they are handled, so the backlog stays.', rest);
  if (facts.drainSeconds !== undefined) return healthy('Draining', timeLeft(facts), rest);
  if (rates.handled && state.delayed)
    return healthy('Working', `Most messages are delayed: ${state.delayed} of them.`, rest);
  return healthy('Working', 'No message has been seen to finish yet.', longRun(state));
}

function howToGoFaster(facts: Facts): string | undefined {
  const { spec, state } = facts;
  const { attempts } = facts.rates;
  if (attempts && attempts.failed > FAILING_SHARE * (attempts.failed + attempts.handled))
    return 'Many attempts fail, so mend that first.';
  // Without the workers' own figures, slow messages cannot be told from ones that hang.
  if (!isAtLimit(facts) || (longRun(state) && !attempts)) return undefined;
  const narrowest = spec.handler?.process ? 'handler.process.processes' : 'maxBytesInFlight';
  return howToRaise(facts, [reportsOf(state).some(({ slots }) => slots) ? narrowest : 'concurrency']);
}

function isAtLimit({ spec, state }: Facts): boolean {
  return state.readyReplicas >= (spec.replicas ?? spec.scaling.maxReplicas);
}

function howToRaise({ spec }: Facts, otherFields: string[]): string {
  const limit = spec.replicas === undefined ? 'scaling.maxReplicas' : 'replicas';
  return sentences([
    `To go faster, raise ${[limit, ...otherFields].join(' or ')}.`,
    spec.source.kafka && 'Each worker needs a partition of its own.',
  ]);
}

function timeLeft({ drainSeconds, state: { delayed } }: Facts): string | undefined {
  if (drainSeconds === undefined) return undefined;
  const time = roughDuration(drainSeconds * 1000);
  return delayed
    ? `What is due will be done in about ${time}, which leaves ${count(delayed, 'delayed message')}.`
    : `The queue will be empty in about ${time}.`;
}

function longRun(state: GroupState): string | undefined {
  const { longestRunningMs = 0 } = state;
  if (longestRunningMs < LONG_RUN.ms) return undefined;
  const many = longestRunningIn(reportsOf(state))?.count ?? 0;
  return `${many > 1 ? `${many} messages have` : 'A message has'} run for ${roughDuration(longestRunningMs)}.`;
}

/** The group's own handling time grows while attempts hang, so theirs is taken out where the workers say enough. */
function usualHandlingMs(state: GroupState): number | undefined {
  const reports = reportsOf(state);
  const finished = totalOf(state, 'finished');
  if (finished === 0) return reports.length > 0 ? undefined : state.handlingMs;
  const runningMs = sum(reports.map(({ longestRunning: long }) => (long ? long.ms * long.count : 0)));
  return Math.max(0, totalOf(state, 'busyMs') - runningMs) / finished;
}

function hasBacklog({ waiting, blocked }: GroupState): boolean {
  return Boolean(waiting || blocked);
}

function lastError({ lastError: error }: GroupState): string | undefined {
  return error && `The last error: ${error}`;
}

function totalOf(state: GroupState, field: 'handled' | 'failed' | 'finished' | 'busyMs'): number {
  return sum(reportsOf(state).map((report) => report[field] ?? 0));
}

export function reportsOf({ workers }: GroupState): WorkerReport[] {
  return workers.flatMap(({ report }) => report ?? []);
}
