// What `drover status` says of a group, from a few readings of its state. Pure.
import { isPausedIn, type GroupEvent, type GroupState, type WorkerState } from '../../api/group-state.ts';
import type { ScaleTarget } from '../../api/scale-target.ts';
import type { WorkerReport } from '../../api/worker-report.ts';
import { describeSource } from '../../brokers/index.ts';
import { sum } from '../../common/numbers.ts';
import type { Problem } from '../../common/problem.ts';
import { commonErrorIn, longestRunningIn } from '../../supervisor/details.ts';
import type { Group } from '../group.ts';
import { shownRollout, type ShownRollout } from '../rollout/report.ts';
import { ratesByDepth, ratesOf, timeToDrain, timeToDrainByDepth } from './rates.ts';
import { reportsOf, verdictOn, type Verdict } from './verdict.ts';

type ReportedGroup = Pick<Group, 'name' | 'namespace' | 'spec' | 'isInCluster'>;

/** `-o json` prints this, so no key here or in its parts may be renamed. */
export interface GroupReport {
  name: string;
  namespace: string;
  source: string;
  /** Set for a scale-only group. */
  scaleTargetRef: ScaleTarget | undefined;
  time: string;
  /** Set if the operator has stopped: when it last wrote its figures. */
  staleSince: string | undefined;
  /** Whether an operator or `drover run` has taken the group up. */
  isSupervised: boolean;
  isPaused: boolean;
  verdict: Verdict;
  warnings: Problem[];
  waiting: number | undefined;
  waitingCapped: boolean | undefined;
  running: number | undefined;
  delayed: number | undefined;
  blocked: number | undefined;
  longestChain: GroupState['longestChain'];
  flow: GroupState['flow'];
  oldestWaitingSeconds: number | undefined;
  longestRunningSeconds: number | undefined;
  lastError: string | undefined;
  deadLetters: number | undefined;
  handledPerSecond: number | undefined;
  failedPerSecond: number | undefined;
  /** How long a message has lately taken up a slot. */
  handlingMs: number | undefined;
  drainSeconds: number | undefined;
  /** Left out only for a scale-only group that no operator reports on. */
  readyReplicas: number | undefined;
  desiredReplicas: number | undefined;
  explanation: string | undefined;
  revision: string | undefined;
  rollout: ShownRollout | undefined;
  workers: WorkerRow[];
  events: GroupEvent[];
  blindSpots: string[];
}

type WorkerRow = Omit<WorkerState, 'report' | 'startedAt'> & {
  startedAt: string;
  /** Of its oldest attempt. */
  longestRunningSeconds?: number | undefined;
  longestRunningMessageId?: string | undefined;
} & Partial<Pick<WorkerReport, 'running' | 'handled' | 'failed' | 'lastError' | 'problem'>>;

/** Where the command has heard from every worker, that is newer than the status, and fills its gaps. */
export function withWorkersFigures(state: GroupState): GroupState {
  const reports = reportsOf(state);
  if (reports.length === 0 || state.workers.some((worker) => worker.state === 'Ready' && !worker.report))
    return state;
  const running = sum(reports.map((report) => report.running));
  return {
    ...state,
    // The operator's count is of the same moment as its depth.
    running: state.stale ? running : (state.running ?? running),
    longestRunningMs: longestRunningIn(reports)?.ms,
    lastError: commonErrorIn(reports, state.at) ?? state.lastError,
  };
}

/** `earlier` has the oldest first. */
export function reportOn(group: ReportedGroup, state: GroupState, earlier: GroupState[]): GroupReport {
  const { waiting, running, deadLetters, readyReplicas, desiredReplicas, explanation, events, blindSpots } =
    state;
  const apart = (one: GroupState): GroupState => (group.spec.source.kafka ? withoutBlockedWaiting(one) : one);
  const { spec, isInCluster } = group;
  const { scaleTargetRef } = spec;
  const rates = (scaleTargetRef ? ratesByDepth : ratesOf)(apart(state), earlier.map(apart));
  const drainSeconds = (scaleTargetRef ? timeToDrainByDepth : timeToDrain)(apart(state), rates);
  const verdict = verdictOn({ spec, isInCluster, state: apart(state), rates, drainSeconds });
  // An estimate from attempts that may never end would show progress where there is none.
  const mayHang = verdict.reason === 'LongRunning' && !rates.attempts?.handled;
  return {
    name: group.name,
    namespace: group.namespace,
    source: describeSource(group.spec.source),
    scaleTargetRef,
    time: new Date(state.at).toISOString(),
    staleSince: state.stale && new Date(state.stale.since).toISOString(),
    isSupervised: state.isSupervised,
    isPaused: isPausedIn(state, spec),
    verdict,
    warnings: state.warnings ?? [],
    waiting,
    waitingCapped: state.waitingCapped,
    running,
    delayed: state.delayed,
    blocked: state.blocked,
    longestChain: state.longestChain,
    flow: state.flow,
    oldestWaitingSeconds: seconds(state.oldestWaitingMs),
    longestRunningSeconds: seconds(state.longestRunningMs),
    lastError: state.lastError,
    deadLetters,
    handledPerSecond: mayHang ? rates.attempts?.handled : rounded(rates.handled),
    failedPerSecond: rounded(rates.failed),
    handlingMs: state.handlingMs,
    drainSeconds: mayHang ? undefined : drainSeconds,
    readyReplicas,
    desiredReplicas,
    explanation,
    revision: state.revision,
    rollout: shownRollout(state.rollout),
    workers: state.workers.map(({ report, startedAt, ...worker }) => ({
      ...worker,
      startedAt: new Date(startedAt).toISOString(),
      running: report?.running,
      handled: report?.handled,
      failed: report?.failed,
      longestRunningSeconds: seconds(report?.longestRunning?.ms),
      longestRunningMessageId: report?.longestRunning?.messageId,
      lastError: report?.lastError,
      problem: report?.problem,
    })),
    events,
    blindSpots,
    // A group that once had a handler may still have these in its status.
    ...(scaleTargetRef && { deadLetters: undefined, revision: undefined, rollout: undefined }),
    ...(scaleTargetRef && !state.isSupervised && { readyReplicas: undefined, desiredReplicas: undefined }),
  };
}

/** Kafka's count of what waits includes the records that are blocked. */
function withoutBlockedWaiting(state: GroupState): GroupState {
  const { waiting, blocked = 0 } = state;
  return { ...state, waiting: waiting && Math.max(0, waiting - blocked) };
}

function rounded(rate: number | undefined): number | undefined {
  return rate && Number(rate.toPrecision(3));
}

function seconds(ms: number | undefined): number | undefined {
  return ms && Math.ceil(ms) / 1000;
}
