// A group's state at one moment, as `drover status` gets it from a cluster or from `drover run`.
import type { Problem } from '../common/problem.ts';
import type { RolloutStatus } from './rollout.ts';
import type { FlowStatus } from './status.ts';
import type { WorkerReport } from './worker-report.ts';

/** A figure that is left out is unknown. */
export interface Details {
  delayed?: number | undefined;
  blocked?: number | undefined;
  longestChain?: { name: string; length: number } | undefined;
  oldestWaitingMs?: number | undefined;
  longestRunningMs?: number | undefined;
  /** Attempts that have lately succeeded and failed, as the supervisor has measured them. */
  handledPerSecond?: number | undefined;
  failedPerSecond?: number | undefined;
  lastError?: string | undefined;
  warnings?: Problem[] | undefined;
  flow?: FlowStatus | undefined;
}

export interface GroupState extends Details {
  /** When it was so, in milliseconds since 1970. */
  at: number;
  /** Whether an operator or `drover run` has taken the group up. */
  isSupervised: boolean;
  /** From a `drover run` that follows its files: it has acted on every save from before this time. */
  savesSeenAt?: number | undefined;
  /** Set if the operator has stopped: when it last wrote the figures, and whether they have been read anew since. */
  stale?: { since: number; shard?: string | undefined; isProbed?: boolean } | undefined;
  /** From `drover run`, while a request overrules `spec.paused`. */
  pausedByRequest?: boolean | undefined;
  problem?: Problem | undefined;
  waiting?: number | undefined;
  /** The count stopped there, so more may wait. */
  waitingCapped?: boolean | undefined;
  running?: number | undefined;
  deadLetters?: number | undefined;
  readyReplicas: number;
  desiredReplicas: number;
  explanation?: string | undefined;
  handlingMs?: number | undefined;
  revision?: string | undefined;
  rollout?: RolloutStatus | undefined;
  /** The workers and the events were not asked for. */
  isBrief?: boolean | undefined;
  workers: WorkerState[];
  /** The oldest first. */
  events: GroupEvent[];
  /** What could not be seen, and why. */
  blindSpots: string[];
}

export interface WorkerState {
  name: string;
  /** Ready, Starting or Draining; or else the reason of its fault. */
  state: string;
  startedAt: number;
  restarts: number;
  revision?: string | undefined;
  /** A canary, or a stable worker beside a revision on probation. */
  isSide?: boolean | undefined;
  report?: WorkerReport | undefined;
}

export interface GroupEvent extends Problem {
  time: string;
  type: 'Normal' | 'Warning';
}

export const EVENTS_KEPT = 20;

export function isPausedIn(state: Pick<GroupState, 'pausedByRequest'>, spec: { paused: boolean }): boolean {
  return state.pausedByRequest ?? spec.paused;
}

export function phaseOf({ ready, draining }: { ready: boolean; draining: boolean }): string {
  if (draining) return 'Draining';
  return ready ? 'Ready' : 'Starting';
}

// The operator and `drover run` word these events alike.
export function recoveredEvent(reason: string): Problem {
  return { reason: 'Recovered', message: `${reason} has cleared.` };
}

export function scaledEvent(from: number, explanation: string): Problem {
  return { reason: 'Scaled', message: `From ${from} to ${explanation}` };
}
