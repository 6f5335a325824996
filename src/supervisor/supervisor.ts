import { isDeepStrictEqual } from 'node:util';
import type { WorkerReport } from '../api/worker-report.ts';
import { withConnectionAdvice } from '../brokers/connection-keys.ts';
import type { SourceDetails, SourceReading } from '../brokers/contract.ts';
import { waitingIn } from '../brokers/index.ts';
import { sum } from '../common/numbers.ts';
import { problemOf } from '../common/problem.ts';
import { count, oneLine } from '../common/text.ts';
import { sleep } from '../common/time.ts';
import { decide } from '../scaling/decide.ts';
import { isHandingOver, nextGrants, NO_GRANTS } from '../scaling/grants.ts';
import {
  deletionCost,
  forScaling,
  summarizeConsumers,
  summarizeFleet,
  type Reading,
} from '../scaling/observation.ts';
import type { Policy } from '../scaling/policy.ts';
import { toStoredCeiling } from '../scaling/saturation.ts';
import { underSchedule, type Outlook } from '../scaling/schedule.ts';
import {
  afterEdit,
  afterRest,
  initialState,
  isAtRest,
  type ScalingState,
  type StoredScaling,
} from '../scaling/state.ts';
import { commonErrorIn, distinctProblems, longestRunningIn, unreachableIn } from './details.ts';
import { EarlierSources } from './earlier-sources.ts';
import type { Fleet } from './fleet.ts';
import { EDIT_ARRIVES_MS, flowOf, unlimitedIn, withoutMoved } from './flow.ts';
import { IdlePollScheduler } from './idle-poll-scheduler.ts';
import { depthToCount, pollIntervalMs } from './polling.ts';
import { Rollout } from './rollout.ts';
import { SourceFigures } from './source-figures.ts';
import type { SourceAccess } from './source-slot.ts';
import { Throughput } from './throughput.ts';
import { faultView, hasSameState, type View } from './view.ts';

/** What a stuck worker has, beyond the timeout of its other messages, to settle them and leave. */
const LEAVING_MS = 60_000;
/** How long the first status waits for the source's details, so that it is not written twice. */
const FIRST_DETAILS_MS = 3000;
const RETRY_MS = 1000;
const HANDOVER_POLL_MS = 250;

const idlePolls = new IdlePollScheduler();

interface Assignment {
  policy: Policy;
  source: SourceAccess;
}

/** With no `ready` if the source could not be read. */
type Depth = Partial<SourceReading>;

/** The part of a view that one reading gives. */
type Decided = Omit<View, 'deadLetters' | 'details'> & { movedAside: number };

/** One group's loop: read the broker and the workers, decide, and tell the fleet. */
export class Supervisor {
  /** Undefined until the current assignment has had a reading. */
  view: View | undefined;
  /** These two are only for the metrics, and as of the last reading. The minimum is that of the schedule, if higher. */
  minReplicas: number | undefined;
  waitingByQueue: SourceReading['readyByQueue'];
  readonly earlierSources = new EarlierSources(() => this.showSafely());
  /** The owner gives it the spec, and has the fleet run its plan. */
  readonly rollout = new Rollout(() => {
    // Its warning can end while the group rests.
    this.showSafely();
    this.onChange();
  });
  private readonly fleet: Fleet;
  private readonly onChange: (isOnlyFigures?: boolean) => void;
  private state: ScalingState;
  private assignment: Assignment | undefined;
  private decided: Decided | undefined;
  /** Undefined while the source cannot be read. */
  private figures: SourceFigures | undefined;
  private waitsForFiguresUntil = -Infinity;
  /** It outlasts the workers, since their retries do. */
  private remembered: { error: string | undefined; failed: number };
  /** From the last reading that succeeded, since they bound the size while the source cannot be read too. */
  private partitions: SourceReading['partitions'];
  /** The last whole reading. It stands for a random `share` of the time, so that groups do not keep in step. */
  private last: { reading: SourceReading; at: number; share: number } | undefined;
  /** Whether the last reading found nothing: no message, worker or fault. */
  private wasEmpty = false;
  private readonly throughput = new Throughput();
  private grants = NO_GRANTS;
  private outlooks: Outlook[] = [];
  /** When a worker that knows of no limits was last no cause for a warning. */
  private limitsKnownAt = 0;
  private current = new AbortController();

  constructor(
    fleet: Fleet,
    stored: StoredScaling & { lastError?: string },
    onChange: Supervisor['onChange'],
  ) {
    this.fleet = fleet;
    this.onChange = onChange;
    this.remembered = { error: stored.lastError, failed: 0 };
    this.state = initialState(stored, performance.now());
  }

  get arrivalsPerSecond(): number {
    return this.state.arrivals.perMs * 1000;
  }

  /** Starts on an assignment at once, unless it is the one in hand. */
  assign(assignment: Assignment): void {
    const sameSource = assignment.source === this.assignment?.source;
    if (sameSource && isDeepStrictEqual(assignment.policy, this.assignment?.policy)) return;
    if (!sameSource) [this.figures, this.partitions] = [undefined, undefined];
    this.stop();
    if (this.assignment) this.state = afterEdit(this.state, sameSource);
    this.assignment = assignment;
    this.outlooks = [];
    [this.view, this.decided] = [undefined, undefined];
    this.wasEmpty = false;
    this.current = new AbortController();
    void this.supervise(assignment, this.current.signal);
  }

  stop(): void {
    this.current.abort();
    idlePolls.remove(this);
    this.decided = undefined;
  }

  private async supervise(assignment: Assignment, superseded: AbortSignal): Promise<void> {
    while (!superseded.aborted) {
      const startedAt = performance.now();
      const intervalMs = await this.tick(assignment, superseded).catch((error: unknown) => {
        if (!superseded.aborted) this.showFault(error);
        return RETRY_MS;
      });
      if (superseded.aborted) return;
      if (this.state.replicas === 0) await idlePolls.nextTurn(this);
      else {
        idlePolls.remove(this);
        await sleep(Math.max(0, startedAt + intervalMs - performance.now()), superseded);
      }
    }
  }

  /** Gives the time from this reading to the next, for a group with workers. */
  private async tick({ policy, source }: Assignment, superseded: AbortSignal): Promise<number> {
    // The broker is read first, so that a message on its way to a worker is counted twice rather than missed.
    const { readyByQueue, ...depth } = await this.readSource(source, depthToCount(policy, this.state));
    const readings = await this.fleet.read(this.grants.byWorker, this.rollout.orders);
    if (superseded.aborted) return 0;
    const now = performance.now();
    const isEmpty =
      readings.length === 0 &&
      depth.ready === 0 &&
      !(depth.held || depth.consumers?.held || depth.keepAliveReason || depth.problem || depth.warning);
    let intervalMs = 0;
    // Most groups are idle most of the time, and deciding anew would be a third of their cost.
    const scheduled = underSchedule(policy, this.outlooks, this.state.startup, Date.now());
    this.outlooks = scheduled.outlooks;
    this.minReplicas = scheduled.policy.minReplicas;
    this.waitingByQueue = readyByQueue;
    const rests = !scheduled.policy.raisedBecause && isEmpty && this.wasEmpty && isAtRest(this.state);
    if (rests) this.state = afterRest(this.state, now);
    else intervalMs = this.act(scheduled.policy, depth, readings, now);
    this.wasEmpty = isEmpty;
    const { replicas, handling } = this.state;
    this.rollout.observe(readings, { replicas, waiting: depth.ready, handlingMs: handling.ms });

    if (depth.ready === undefined || 'problem' in source) this.figures = undefined;
    else {
      if (!this.figures) this.waitsForFiguresUntil = now + FIRST_DETAILS_MS;
      this.figures ??= new SourceFigures(source.monitor, () => this.showSafely());
      this.figures.refresh(depth.ready, readings, now, rests ? idlePolls.detailsMs : 0);
    }
    this.earlierSources.refresh(readings, now);
    if (!rests || !this.view) this.show();
    return intervalMs;
  }

  private async readSource(source: SourceAccess, enough: number): Promise<Depth> {
    if ('problem' in source) return source;
    try {
      const { last } = this;
      const isRecent = last && performance.now() - last.at < last.share * idlePolls.checksOnlyMs;
      if (this.wasEmpty && isRecent && (await source.monitor.isStillEmpty?.())) return last.reading;
      const reading = await source.monitor.readAndMaintain(enough);
      if (source !== this.assignment?.source) return reading;
      this.partitions = reading.partitions;
      this.last = { reading, at: performance.now(), share: 1 - Math.random() / 3 };
      return reading;
    } catch (error) {
      return { problem: problemOf(error, 'BrokerUnreachable'), partitions: this.partitions };
    }
  }

  private act(policy: Policy, depth: Depth, readings: Reading[], now: number): number {
    const { ready, held, problem, warning, consumers, ...shape } = depth;
    const workers = policy.isScaleOnly
      ? summarizeConsumers(readings, consumers)
      : summarizeFleet(forScaling(readings));
    const { running, queued, movedAside } = workers;
    const waiting = ready === undefined ? undefined : waitingIn({ ready, held }, running + queued);
    if (policy.workersDeclareQueue && problem?.reason === 'QueueNotFound')
      shape.keepAliveReason = 'the Celery app declares its queue as it starts';
    const seen = { ...workers, ...shape, waiting };
    const { state, because, stuck } = decide(policy, this.state, seen, now);
    for (const worker of stuck) this.fleet.replace(worker, policy.timeoutMs + LEAVING_MS);
    if (state.replicas !== this.state.replicas) {
      const costs = new Map(readings.map(({ worker, report }) => [worker.name, deletionCost(report)]));
      this.fleet.resize(state.replicas, costs);
    }
    this.state = state;
    this.grants = policy.limits
      ? nextGrants(policy.limits, this.grants, readings, state.replicas)
      : NO_GRANTS;
    const unlimited = policy.limits && unlimitedIn(readings);
    if (!unlimited) this.limitsKnownAt = now;

    const reports = readings.flatMap(({ report }) => report ?? []);
    const longestRunningMs = longestRunningIn(reports)?.ms;
    const isAllHeard = !policy.isScaleOnly && workers.silentWorkers === 0 && !state.silence?.isLasting;
    const unreachable = state.silence?.isLasting ? unreachableIn(readings) : undefined;
    this.decided = {
      replicas: state.replicas,
      explanation: `${count(state.replicas, 'worker')}: ${because}`,
      waiting: waiting === undefined ? undefined : waiting + queued + movedAside,
      movedAside,
      waitingCapped: depth.capped || undefined,
      running: isAllHeard ? workers.running : consumers?.held,
      longestRunningMs: isAllHeard ? longestRunningMs : longestRunningMs || undefined,
      ...(policy.isScaleOnly
        ? this.throughput.ofConsumers(readings, consumers, now)
        : this.throughput.ofWorkers(readings, now)),
      handlingMs: state.handling.ms && Number(state.handling.ms.toPrecision(2)),
      startupMs: state.startup.ms && Number(state.startup.ms.toPrecision(2)),
      ceiling: state.saturation.cap && toStoredCeiling(state.saturation.cap),
      flow: flowOf(policy.limits, readings),
      lastError: commonErrorIn(reports, Date.now()),
      problem: problem ?? workers.problem ?? workers.crashLoop,
      warnings: distinctProblems([
        workers.problem,
        unreachable,
        now - this.limitsKnownAt > EDIT_ARRIVES_MS ? unlimited : undefined,
        warning,
        ...reports.map((report) => report.warning),
      ]),
    };
    this.rememberError(reports);
    return isHandingOver(this.grants, readings) ? HANDOVER_POLL_MS : pollIntervalMs(policy, state, seen, now);
  }

  private rememberError(reports: WorkerReport[]): void {
    const failed = sum(reports.map((report) => report.failed));
    const errors = failed > this.remembered.failed ? reports.flatMap(({ lastError }) => lastError ?? []) : [];
    const latest = errors.toSorted((a, b) => a.time.localeCompare(b.time)).at(-1)?.message;
    this.remembered = { error: this.decided?.lastError ?? latest ?? this.remembered.error, failed };
  }

  private show(): void {
    const { decided, figures } = this;
    if (!decided) return;
    if (!this.view && figures?.isComplete === false && performance.now() < this.waitsForFiguresUntil) return;
    const { movedAside, ...shown } = decided;
    const details = withoutMoved(figures?.details ?? {}, movedAside);
    const problem = decided.problem ?? details.problem;
    const amiss = [
      ...decided.warnings,
      this.rollout.warning,
      this.assignment?.source.warning,
      details.problem,
      details.warning,
      this.earlierSources.warning,
    ];
    const errorOfRetries = details.delayed ? (details.lastError ?? this.remembered.error) : undefined;
    const view = {
      ...shown,
      explanation: decided.explanation + notCounted(details, this.partitions !== undefined),
      deadLetters: this.assignment?.policy.isScaleOnly ? undefined : figures?.deadLetters,
      details,
      lastError: decided.lastError ?? (errorOfRetries && oneLine(errorOfRetries)),
      problem: problem && withConnectionAdvice(problem, this.assignment?.source.connection),
      warnings: distinctProblems(amiss).filter(({ reason }) => reason !== problem?.reason),
    };
    this.setView(view);
  }

  private showSafely(): void {
    try {
      this.show();
    } catch (error) {
      this.showFault(error);
    }
  }

  /** A bug must not end this loop or the process. What was measured may be its cause, so that starts anew. */
  private showFault(error: unknown): void {
    const { replicas } = this.state;
    this.state = initialState({ replicas }, performance.now());
    [this.decided, this.figures, this.wasEmpty] = [undefined, undefined, false];
    this.setView(faultView(replicas, error));
  }

  private setView(view: View): void {
    if (isDeepStrictEqual(view, this.view)) return;
    const isOnlyFigures = this.view !== undefined && hasSameState(view, this.view);
    this.view = view;
    this.onChange(isOnlyFigures);
  }
}

/** The messages that call for no worker now, as an end for the explanation. */
function notCounted({ delayed, blocked }: SourceDetails, isPartitioned: boolean): string {
  // In a partition, the count of what waits includes what is blocked.
  const parts = [
    ...(blocked && !isPartitioned ? [`${blocked} blocked`] : []),
    ...(delayed ? [`${delayed} delayed`] : []),
  ];
  return parts.length > 0 ? ` (besides ${parts.join(' and ')})` : '';
}
