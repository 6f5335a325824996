// From a few readings of a group's state to how fast it works, and why its queue does or does not drain. Pure.
import type { GroupEvent, GroupState, WorkerState } from '../../api/group-state.ts';
import type { WorkerReport } from '../../api/worker-report.ts';
import { describeSource } from '../../brokers/index.ts';
import { sum } from '../../common/numbers.ts';
import type { Problem } from '../../common/problem.ts';
import { count, roughDuration } from '../../common/text.ts';
import type { Group } from '../group.ts';

const RATE_WINDOW_MS = 5000;
/** A group's depth is written only every two seconds, so a trend takes longer to show than a rate. */
const TREND_WINDOW_MS = 10_000;

type ReportedGroup = Pick<Group, 'name' | 'namespace' | 'spec' | 'isInCluster'>;

/** `-o json` prints this, so no key here or in its parts may be renamed. */
export interface GroupReport {
  name: string;
  namespace: string;
  source: string;
  time: string;
  verdict: Health;
  waiting: number | undefined;
  waitingCapped: boolean | undefined;
  running: number;
  deadLetters: number | undefined;
  handledPerSecond: number | undefined;
  failedPerSecond: number | undefined;
  drainSeconds: number | undefined;
  readyReplicas: number;
  desiredReplicas: number;
  explanation: string | undefined;
  workers: WorkerRow[];
  events: GroupEvent[];
  blindSpots: string[];
}

interface Health extends Problem {
  isWell: boolean;
}

type WorkerRow = Omit<WorkerState, 'report' | 'startedAt'> & { startedAt: string } & Partial<
    Pick<WorkerReport, 'running' | 'handled' | 'failed' | 'lastError' | 'problem'>
  >;

interface Rates {
  handled: number | undefined;
  failed: number | undefined;
  /** How fast the backlog has lately grown, in messages a second. */
  growth: number;
}

/** `earlier` has the oldest first. */
export function reportOn(group: ReportedGroup, state: GroupState, earlier: GroupState[]): GroupReport {
  const { waiting, running, deadLetters, readyReplicas, desiredReplicas, explanation, events, blindSpots } =
    state;
  const rates = ratesOf(state, earlier);
  const drainSeconds = timeToDrain(state, rates);
  return {
    name: group.name,
    namespace: group.namespace,
    source: describeSource(group.spec.source),
    time: new Date(state.at).toISOString(),
    verdict: whyStopped(group, state) ?? progress(group, state, rates, drainSeconds),
    waiting,
    waitingCapped: state.waitingCapped,
    running,
    deadLetters,
    handledPerSecond: rounded(rates.handled),
    failedPerSecond: rounded(rates.failed),
    drainSeconds,
    readyReplicas,
    desiredReplicas,
    explanation,
    workers: state.workers.map(({ report, startedAt, ...worker }) => ({
      ...worker,
      startedAt: new Date(startedAt).toISOString(),
      running: report?.running,
      handled: report?.handled,
      failed: report?.failed,
      lastError: report?.lastError,
      problem: report?.problem,
    })),
    events,
    blindSpots,
  };
}

function rounded(rate: number | undefined): number | undefined {
  return rate && Number(rate.toPrecision(3));
}

function ratesOf(state: GroupState, earlier: GroupState[]): Rates {
  const firstWithin = (ms: number): GroupState | undefined =>
    earlier.find(({ at }) => at < state.at && state.at - at <= ms);
  const [recent, older] = [firstWithin(RATE_WINDOW_MS), firstWithin(TREND_WINDOW_MS)];
  const isCounted =
    state.workers.length > 0 && state.workers.every((worker) => worker.report ?? worker.state !== 'Ready');
  const rateOf = (kind: 'handled' | 'failed'): number | undefined =>
    recent && isCounted
      ? (1000 * sum(state.workers.map((worker) => increase(worker, recent, kind)))) / (state.at - recent.at)
      : undefined;
  const [handled, failed] = [rateOf('handled'), rateOf('failed')];
  // Where workers cannot be asked, or messages outlast the window, the rate follows from how long each takes.
  const estimate =
    state.handlingMs && !failed && !state.problem ? (1000 * state.running) / state.handlingMs : undefined;
  const backlog = ({ waiting = NaN, waitingCapped, running }: GroupState): number =>
    waitingCapped ? NaN : waiting + running;
  const change = older ? backlog(state) - backlog(older) : 0;
  return {
    handled: handled || (estimate ?? (state.running === 0 ? 0 : handled)),
    failed,
    // Those that wait and those that run are counted at different moments, so a small change is no trend.
    growth: older && Math.abs(change) > state.running ? (1000 * change) / (state.at - older.at) : 0,
  };
}

/** A worker that is new, or has restarted, counts from nothing. */
function increase(
  { name, report, restarts }: WorkerState,
  before: GroupState,
  kind: 'handled' | 'failed',
): number {
  const then = before.workers.find((worker) => worker.name === name && worker.restarts === restarts);
  if (!report || (then?.state === 'Ready' && !then.report)) return 0;
  return Math.max(0, report[kind] - (then?.report?.[kind] ?? 0));
}

/** By how fast the backlog shrinks, if it has been seen to, and else by how fast messages are handled. */
function timeToDrain(
  { waiting, waitingCapped, running }: GroupState,
  { handled, growth }: Rates,
): number | undefined {
  if (waiting === undefined || waitingCapped) return undefined;
  if (waiting + running === 0) return 0;
  if (!handled || (growth > 0 && waiting > 0)) return undefined;
  return Math.ceil((waiting + running) / (growth < 0 && waiting > 0 ? -growth : handled));
}

const unhealthy = (reason: string, message: string): Health => ({ reason, message, isWell: false });
const healthy = (reason: string, message: string): Health => ({ reason, message, isWell: true });

/** What keeps any work from being done. */
function whyStopped({ spec, isInCluster }: ReportedGroup, state: GroupState): Health | undefined {
  if (state.problem) return unhealthy(state.problem.reason, state.problem.message);
  if (!state.isSupervised) {
    return isInCluster
      ? unhealthy(
          'NotSeen',
          'No operator has taken the group up. Check that one runs, and watches this namespace.',
        )
      : unhealthy('NotRunning', 'No drover run on this machine has the group. Start one.');
  }
  if (spec.paused) return unhealthy('Paused', 'The group is paused. Set spec.paused to false.');
  if (spec.replicas === 0)
    return unhealthy('ScaledToZero', 'spec.replicas holds the group at no workers. Remove it.');
  if (state.waiting === undefined) return healthy('Starting', 'The source has not been read yet.');
  if (state.waiting === 0 || state.readyReplicas > 0) return undefined;
  return state.desiredReplicas > 0
    ? healthy('Starting', `Waiting for ${count(state.desiredReplicas, 'worker')} to start.`)
    : unhealthy(
        'NotScaling',
        'Messages wait, yet no worker is asked for. If this lasts, check that the operator runs.',
      );
}

function progress(
  { spec, isInCluster }: ReportedGroup,
  state: GroupState,
  rates: Rates,
  drainSeconds: number | undefined,
): Health {
  const { waiting = 0, running, desiredReplicas, deadLetters } = state;
  if ((rates.failed ?? 0) > (rates.handled ?? 0))
    return unhealthy('Failing', 'Most attempts fail. Mend what the last errors name.');
  if (waiting + running === 0) {
    const dead = deadLetters
      ? ` There ${deadLetters === 1 ? 'is' : 'are'} ${count(deadLetters, 'dead letter')}: see drover dead list.`
      : '';
    return healthy('Idle', `Nothing waits or runs, though a retry may be due later.${dead}`);
  }
  if (waiting === 0) return healthy('KeepingUp', 'Every message that is due is with a worker.');
  const limit = spec.replicas === undefined ? 'scaling.maxReplicas' : 'replicas';
  const isAtLimit = desiredReplicas >= (spec.replicas ?? spec.scaling.maxReplicas);
  const intake = state.workers.some(({ report }) => report?.slots) ? 'maxBytesInFlight' : 'concurrency';
  const advice = isAtLimit ? ` To go faster, raise ${limit} or ${intake}.` : '';
  if (rates.growth > 0)
    return unhealthy('FallingBehind', `Messages arrive faster than they are handled.${advice}`);
  if (state.waitingCapped) {
    const probe = isInCluster ? ' --probe counts further.' : '';
    return healthy('Working', `More messages wait than were counted.${probe}${advice}`);
  }
  if (drainSeconds === undefined)
    return healthy('Working', `No message has been seen to finish yet.${advice}`);
  return healthy(
    'Draining',
    `The queue will be empty in about ${roughDuration(drainSeconds * 1000)}.${advice}`,
  );
}
