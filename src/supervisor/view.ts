import type { Details } from '../api/group-state.ts';
import type { FlowStatus, StoredCeiling } from '../api/status.ts';
import type { SourceDetails } from '../brokers/contract.ts';
import { messageOf, type Problem } from '../common/problem.ts';
import { count } from '../common/text.ts';
import { detailsOfSource } from './details.ts';

/** What the supervisor last saw and decided. */
export interface View {
  replicas: number;
  explanation: string;
  waiting: number | undefined;
  /** The count stopped there. */
  waitingCapped: true | undefined;
  /** Undefined while a worker does not answer. */
  running: number | undefined;
  longestRunningMs: number | undefined;
  handledPerSecond?: number | undefined;
  failedPerSecond?: number | undefined;
  handlingMs: number | undefined;
  startupMs?: number | undefined;
  ceiling: StoredCeiling | undefined;
  flow?: FlowStatus | undefined;
  deadLetters: number | undefined;
  details: SourceDetails;
  lastError: string | undefined;
  problem: Problem | undefined;
  /** All else that is amiss. */
  warnings: Problem[];
}

/** For an error that nothing expects. */
export function internalError(error: unknown): Problem {
  const advice = 'It is tried again, and other groups go on. If this lasts, report it as a bug.';
  return { reason: 'InternalError', message: `Drover failed on this group. ${advice} ${messageOf(error)}` };
}

/** All that is known after a pass of the supervisor has thrown. */
export function faultView(replicas: number, error: unknown): View {
  return {
    replicas,
    explanation: `${count(replicas, 'worker')}: scaling has failed, so the size is kept`,
    waiting: undefined,
    waitingCapped: undefined,
    running: undefined,
    longestRunningMs: undefined,
    handlingMs: undefined,
    ceiling: undefined,
    deadLetters: undefined,
    details: {},
    lastError: undefined,
    problem: internalError(error),
    warnings: [],
  };
}

/** `now` is in milliseconds since 1970. */
export function detailsOf(view: View | undefined, now: number): Details {
  if (!view) return {};
  const { details, waiting, longestRunningMs, lastError, warnings, flow, handledPerSecond, failedPerSecond } =
    view;
  return {
    ...detailsOfSource(details, waiting, now),
    longestRunningMs,
    handledPerSecond,
    failedPerSecond,
    lastError,
    warnings,
    flow,
  };
}

/** Whether two views differ in nothing but their figures and the wording that holds those. */
export function hasSameState(a: View, b: View): boolean {
  const stateOf = ({ replicas, waiting, problem, warnings }: View): string =>
    JSON.stringify([replicas, waiting === undefined, problem, warnings.map(({ reason }) => reason)]);
  return stateOf(a) === stateOf(b);
}

/** A message may hold a count, so only a new reason is news. */
export function newWarnings(before: Problem[] = [], after: Problem[] = []): Problem[] {
  return after.filter(({ reason }) => !before.some((earlier) => earlier.reason === reason));
}
