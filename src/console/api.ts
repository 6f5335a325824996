// What the console's server and its page say to each other. Both come from one build, so any of it may change.
// Every address starts with /TOKEN/. The page polls, and a request that fails answers with a `Failure`.
import type { Problem } from '../common/problem.ts';
import type { GroupReport } from '../tools/status/report.ts';

/** Among the reasons are `WrongToken` (401), `Refused` (403) and `GroupNotFound` (404). */
export interface Failure {
  problem: Problem;
}

/** `GET api/session` */
export interface Session {
  isInCluster: boolean;
  /** The kubeconfig's context, or the files. */
  place: string;
  /** Set if only this namespace is shown. */
  namespace: string | undefined;
  isReadOnly: boolean;
}

/** In the order in which people should look at them. */
export type Health = 'trouble' | 'warning' | 'unknown' | 'working' | 'paused' | 'idle';

export interface GroupRow extends Pick<
  GroupReport,
  | 'name'
  | 'namespace'
  | 'source'
  | 'staleSince'
  | 'waiting'
  | 'waitingCapped'
  | 'running'
  | 'delayed'
  | 'deadLetters'
  | 'oldestWaitingSeconds'
  | 'readyReplicas'
  | 'desiredReplicas'
  | 'handledPerSecond'
  | 'failedPerSecond'
> {
  health: Health;
  /** The verdict, or else the first warning. */
  state: Problem;
  /** The figures have not changed for a while, and nothing tells whether the operator still runs. */
  mayBeOld?: boolean | undefined;
}

/** `GET api/groups`, with trouble first. */
export interface GroupList {
  groups: GroupRow[];
  /** Set while the list cannot be kept up to date: since when, and why. */
  stale: { since: string; problem: Problem } | undefined;
}

/** One point of the charts. A figure that is unknown is left out, and is a gap. */
export interface Sample {
  /** In milliseconds since 1970. */
  at: number;
  waiting?: number | undefined;
  running?: number | undefined;
  delayed?: number | undefined;
  handledPerSecond?: number | undefined;
  failedPerSecond?: number | undefined;
  handlingMs?: number | undefined;
  readyReplicas?: number | undefined;
  desiredReplicas?: number | undefined;
}

export type Action = 'send' | 'pause' | 'rollout' | 'readDead' | 'settleDead';

/** `GET api/groups/NAMESPACE/NAME` */
export interface GroupDetail {
  health: Health;
  report: GroupReport;
  /** Set while `report` cannot be kept up to date, or the files have a fault. */
  stale: GroupList['stale'];
  /** The oldest first, for up to an hour. All but the last five minutes have a point every 20 seconds. */
  history: Sample[];
  isPaused: boolean;
  /** What the spec allows, each as a name and its value in words. */
  limits: { name: string; value: string }[];
  /** For each action that the user may not take now, why. `rollout` is set if both of its verbs are. */
  refusals: Partial<Record<Action | RolloutRequest['verb'], string>>;
}

/** `POST api/groups/NAMESPACE/NAME/send` */
export interface SendRequest {
  body: string;
  key?: string | undefined;
  headers?: Record<string, string> | undefined;
}

/** `POST api/groups/NAMESPACE/NAME/pause` */
export interface PauseRequest {
  isPaused: boolean;
}

/** `POST api/groups/NAMESPACE/NAME/rollout`. `latest` is the revision that the user was looking at. */
export interface RolloutRequest {
  verb: 'promote' | 'undo';
  latest: string;
}

/** The answer to each of those. */
export interface Done {
  message: string;
}
