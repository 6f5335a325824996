// A group's row in the list, and its place there. Pure.
import { describeSource } from '../brokers/index.ts';
import type { Problem } from '../common/problem.ts';
import { isDoubt } from '../tools/cluster/freshness.ts';
import type { Group } from '../tools/group.ts';
import type { GroupReport } from '../tools/status/report.ts';
import type { GroupRow, Health } from './api.ts';

const ORDER: Health[] = ['trouble', 'warning', 'unknown', 'working', 'paused', 'idle'];
/** These verdicts are not well, yet they are no sign of a fault. */
const NO_TROUBLE: Record<string, Health> = {
  Paused: 'paused',
  ScaledToZero: 'paused',
  NotRunning: 'unknown',
  NotSeen: 'unknown',
  WorkersUnreachable: 'unknown',
};
const UNREAD = { reason: 'Reading', message: 'The group has not been read yet.' };

export function healthOf({ verdict, warnings, waiting, running, handledPerSecond }: GroupReport): Health {
  if (!verdict.isWell) return NO_TROUBLE[verdict.reason] ?? 'trouble';
  if (warnings.length > 0) return 'warning';
  const isQuiet =
    ['Idle', 'BrokerOnly'].includes(verdict.reason) && !(waiting || running || handledPerSecond);
  return isQuiet ? 'idle' : 'working';
}

export function rowOf(report: GroupReport): GroupRow {
  const health = healthOf(report);
  const { reason, message } = stateOf(report, health);
  return {
    ...figuresOf(report),
    name: report.name,
    namespace: report.namespace,
    source: report.source,
    health,
    state: { reason, message },
    mayBeOld: report.blindSpots.some(isDoubt) || undefined,
  };
}

function stateOf({ verdict, warnings, rollout }: GroupReport, health: Health): Problem {
  if (health === 'warning') return warnings[0] ?? verdict;
  if (verdict.isWell && rollout?.phase === 'Canary') return { reason: 'Canary', message: rollout.message };
  // Quick messages come and go between two readings.
  return health === 'working' && verdict.reason === 'Idle'
    ? { reason: 'KeepingUp', message: 'Nothing waits.' }
    : verdict;
}

/** For a group with no report. `problem` says why its reading failed. */
export function unreadRow({ name, namespace, spec }: Group, problem: Problem | undefined): GroupRow {
  const source = describeSource(spec.source);
  return {
    ...figuresOf({}),
    name,
    namespace,
    source,
    health: 'unknown',
    state: problem ?? UNREAD,
  };
}

/** Within one health, rows keep their places. */
export function byUrgency(a: GroupRow, b: GroupRow): number {
  return (
    ORDER.indexOf(a.health) - ORDER.indexOf(b.health) ||
    a.namespace.localeCompare(b.namespace) ||
    a.name.localeCompare(b.name)
  );
}

function figuresOf(
  report: Partial<GroupReport>,
): Omit<GroupRow, 'name' | 'namespace' | 'source' | 'health' | 'state' | 'mayBeOld'> {
  return {
    staleSince: report.staleSince,
    waiting: report.waiting,
    waitingCapped: report.waitingCapped,
    running: report.running,
    delayed: report.delayed,
    deadLetters: report.deadLetters,
    oldestWaitingSeconds: report.oldestWaitingSeconds,
    readyReplicas: report.readyReplicas,
    desiredReplicas: report.desiredReplicas,
    handledPerSecond: report.handledPerSecond,
    failedPerSecond: report.failedPerSecond,
  };
}
