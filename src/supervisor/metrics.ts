// What the operator and `drover run` tell Prometheus of their groups. Pure.
import { durationMs } from '../api/duration.ts';
import type { Details } from '../api/group-state.ts';
import type { Spec } from '../api/spec.ts';
import type { Status } from '../api/status.ts';
import { familyText, groupLabels, labelsText } from '../common/metrics-text.ts';
import type { Supervisor } from './supervisor.ts';
import { detailsOf } from './view.ts';

export interface GroupSnapshot {
  group: { name: string; namespace: string };
  spec: Spec | undefined;
  supervisor: Pick<Supervisor, 'view' | 'arrivalsPerSecond' | 'minReplicas' | 'waitingByQueue'>;
  status: Pick<Status, 'warnings' | 'deadLetters' | 'revision' | 'rollout'>;
  isReady: boolean;
  /** The reason of the problem that keeps it from being Ready. */
  fault: string | undefined;
  desiredReplicas: number;
  readyReplicas: number;
  /** False for a size that another has chosen, for which the bounds do not hold. */
  isScaled: boolean;
}

type Sample = [labels: Record<string, string>, value: number];
/** A figure that is unknown has no series. */
type Read = (group: GroupSnapshot, details: Details) => number | boolean | undefined | Sample[];

/** By the end of its name, each gauge's meaning and value. */
const GAUGES: Record<string, [help: string, read: Read]> = {
  waiting: [
    'Messages ready in the source, or held back by a limit. Absent while it cannot be read.',
    ({ supervisor }) => supervisor.view?.waiting,
  ],
  queue_waiting: [
    'Messages ready in each queue of a source that has several.',
    ({ supervisor }) => supervisor.waitingByQueue?.map(([queue, ready]) => [{ queue }, ready]),
  ],
  running: [
    'Messages that the workers hold. Absent while a worker does not answer.',
    ({ supervisor }) => supervisor.view?.running,
  ],
  delayed: [
    'Retries and delayed sends that have not come back yet. Absent if unknown.',
    (_, { delayed }) => delayed,
  ],
  blocked: [
    'Messages that wait for an earlier one with their key or in their partition. Absent if unknown.',
    (_, { blocked }) => blocked,
  ],
  oldest_waiting_seconds: [
    'How long the oldest message that is due has waited. Absent if unknown.',
    (_, { oldestWaitingMs }) => seconds(oldestWaitingMs),
  ],
  longest_running_seconds: [
    'How long the oldest attempt has run. Absent if unknown.',
    (_, { longestRunningMs }) => seconds(longestRunningMs),
  ],
  timeout_seconds: [
    'How long an attempt may run.',
    ({ spec }) => seconds(spec?.handler && durationMs(spec.timeout)),
  ],
  warnings: ['The warnings in the status.', ({ status }) => status.warnings?.length ?? 0],
  problem: [
    'Present for the reason why the group is not Ready, and for that of each warning.',
    ({ fault, status: { warnings = [] } }) =>
      [...new Set([fault, ...warnings.map(({ reason }) => reason)])].flatMap((one) => present('reason', one)),
  ],
  dead_letters: ['Dead letters that are stored.', ({ status }) => status.deadLetters],
  desired_replicas: ['Workers that Drover has asked for.', ({ desiredReplicas }) => desiredReplicas],
  ready_replicas: ['Workers that are able to work.', ({ readyReplicas }) => readyReplicas],
  min_replicas: [
    'The fewest workers that scaling may ask for now, which a schedule raises.',
    ({ supervisor, isScaled }) => (isScaled ? supervisor.minReplicas : undefined),
  ],
  max_replicas: [
    'The most workers that scaling may ask for.',
    ({ spec, isScaled }) => (isScaled ? spec?.scaling.maxReplicas : undefined),
  ],
  pinned: [
    'Whether spec.replicas fixes the number of workers.',
    ({ spec }) => spec && spec.replicas !== undefined,
  ],
  paused: ['Whether the group is paused.', ({ spec }) => spec && spec.paused === true],
  ready: ['Whether the Ready condition is true, or only waits for a canary.', ({ isReady }) => isReady],
  source_up: [
    'Whether the source can be read.',
    ({ supervisor: { view } }) => view && view.waiting !== undefined,
  ],
  arrivals_per_second: [
    'The rate at which messages arrive, as scaling measures it.',
    ({ supervisor }) => supervisor.arrivalsPerSecond,
  ],
  handling_seconds: [
    'How long a message takes up a slot, as scaling measures it.',
    ({ supervisor }) => seconds(supervisor.view?.handlingMs),
  ],
  rate_limit_per_second: [
    'The rate of rateLimit, given or learnt. Absent while there is none.',
    (_, { flow }) => flow?.ratePerSecond,
  ],
  throttled: [
    'Whether a limit is holding messages back. Absent in a group with no limits.',
    (_, { flow }) => flow && flow.throttledBy !== undefined,
  ],
  rollout: [
    'Present while a revision is on trial, or cannot start.',
    ({ status: { rollout } }) =>
      rollout && rollout.phase !== 'Complete' && rollout.phase !== 'RolledBack'
        ? [[{ revision: rollout.latest, phase: rollout.phase }, 1]]
        : [],
  ],
  rolled_back: [
    'Present while the spec describes a revision that has been rolled back.',
    ({ status: { rollout } }) =>
      present('revision', rollout?.phase === 'RolledBack' ? rollout.latest : undefined),
  ],
  failures_rising: [
    'Present while failures or dead letters are far above what is usual for the group.',
    ({ status: { warnings, revision } }) =>
      warnings?.some(({ reason }) => reason === 'FailuresRising') ? present('revision', revision) : [],
  ],
};

/** `now` is in milliseconds since 1970. `ofReplica` labels the figures that are not of one group. */
export function groupMetrics(
  groups: GroupSnapshot[],
  isLeader: boolean,
  now: number,
  ofReplica: Record<string, string> = {},
): string {
  const own = labelsText(ofReplica) && `{${labelsText(ofReplica)}}`;
  const rows = groups.map((snapshot) => ({
    snapshot,
    labels: groupLabels(snapshot.group),
    details: detailsOf(snapshot.supervisor.view, now),
  }));
  const gauges = Object.entries(GAUGES).map(([name, [help, read]]) => {
    const samples = rows.flatMap(({ snapshot, labels, details }) =>
      samplesOf(labels, read(snapshot, details)),
    );
    return familyText(`drover_group_${name}`, 'gauge', help, samples);
  });
  return [
    familyText('drover_leader', 'gauge', 'Whether this replica is the one that acts.', [
      `${own} ${Number(isLeader)}`,
    ]),
    familyText('drover_groups', 'gauge', 'Groups that this replica runs.', [`${own} ${groups.length}`]),
    ...gauges,
  ].join('');
}

function samplesOf(labels: string, read: ReturnType<Read>): string[] {
  if (Array.isArray(read)) return read.map(([more, value]) => `{${labels},${labelsText(more)}} ${value}`);
  return read === undefined ? [] : [`{${labels}} ${Number(read)}`];
}

function present(label: string, value: string | undefined): Sample[] {
  return value === undefined ? [] : [[{ [label]: value }, 1]];
}

function seconds(ms: number | undefined): number | undefined {
  return ms && ms / 1000;
}
