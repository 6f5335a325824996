// A group's state at one moment, as `drover status` gets it from a cluster or from `drover run`.
import type { Problem } from '../common/problem.ts';
import type { WorkerReport } from './worker-report.ts';

export interface GroupState {
  /** When it was so, in milliseconds since 1970. */
  at: number;
  /** Whether an operator or `drover run` has taken the group up. */
  isSupervised: boolean;
  problem?: Problem | undefined;
  waiting?: number | undefined;
  /** The count stopped there, so more may wait. */
  waitingCapped?: boolean | undefined;
  running: number;
  deadLetters?: number | undefined;
  readyReplicas: number;
  desiredReplicas: number;
  explanation?: string | undefined;
  handlingMs?: number | undefined;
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
  report?: WorkerReport | undefined;
}

export interface GroupEvent extends Problem {
  time: string;
  type: 'Normal' | 'Warning';
}

export const EVENTS_KEPT = 20;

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
