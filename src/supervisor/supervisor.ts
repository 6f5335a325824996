import { isDeepStrictEqual } from 'node:util';
import type { StoredCeiling } from '../api/status.ts';
import type { SourceReading } from '../brokers/contract.ts';
import { waitingIn } from '../brokers/index.ts';
import { problemOf, type Problem } from '../common/problem.ts';
import { count } from '../common/text.ts';
import { sleep } from '../common/time.ts';
import { decide } from '../scaling/decide.ts';
import { deletionCost, summarizeFleet, type Reading } from '../scaling/observation.ts';
import type { Policy } from '../scaling/policy.ts';
import { toStoredCeiling } from '../scaling/saturation.ts';
import {
  afterEdit,
  afterRest,
  initialState,
  isAtRest,
  type ScalingState,
  type StoredScaling,
} from '../scaling/state.ts';
import { DeadLetterCount } from './dead-letter-count.ts';
import type { Fleet } from './fleet.ts';
import { IdlePollScheduler } from './idle-poll-scheduler.ts';
import { depthToCount, pollIntervalMs } from './polling.ts';
import type { SourceAccess } from './source-slot.ts';

/** What a stuck worker has, beyond the timeout of its other messages, to settle them and leave. */
const LEAVING_MS = 60_000;

const idlePolls = new IdlePollScheduler();

interface Assignment {
  policy: Policy;
  source: SourceAccess;
}

/** With no `ready` if the source could not be read. */
type Depth = Partial<SourceReading>;

/** What the supervisor last saw and decided. */
export interface View {
  replicas: number;
  explanation: string;
  waiting: number | undefined;
  /** The count stopped there. */
  waitingCapped: true | undefined;
  running: number;
  handlingMs: number | undefined;
  ceiling: StoredCeiling | undefined;
  deadLetters: number | undefined;
  problem: Problem | undefined;
  warning: Problem | undefined;
}

/** One group's loop: read the broker and the workers, decide, and tell the fleet. */
export class Supervisor {
  /** Undefined until the current assignment has had a reading. */
  view: View | undefined;
  private readonly fleet: Fleet;
  private readonly onChange: () => void;
  private state: ScalingState;
  private assignment: Assignment | undefined;
  private deadLetters = new DeadLetterCount();
  /** From the last reading that succeeded, since they bound the size while the source cannot be read too. */
  private partitions: SourceReading['partitions'];
  /** Whether the last reading found nothing: no message, worker or fault. */
  private wasEmpty = false;
  private current = new AbortController();

  constructor(fleet: Fleet, stored: StoredScaling, onChange: () => void) {
    this.fleet = fleet;
    this.onChange = onChange;
    this.state = initialState(stored, performance.now());
  }

  get arrivalsPerSecond(): number {
    return this.state.arrivals.perMs * 1000;
  }

  /** Starts on an assignment at once, unless it is the one in hand. */
  assign(assignment: Assignment): void {
    const sameSource = assignment.source === this.assignment?.source;
    if (sameSource && isDeepStrictEqual(assignment.policy, this.assignment?.policy)) return;
    if (!sameSource) [this.deadLetters, this.partitions] = [new DeadLetterCount(), undefined];
    this.stop();
    if (this.assignment) this.state = afterEdit(this.state);
    this.assignment = assignment;
    this.view = undefined;
    this.wasEmpty = false;
    this.current = new AbortController();
    void this.supervise(assignment, this.current.signal);
  }

  stop(): void {
    this.current.abort();
  }

  private async supervise(assignment: Assignment, superseded: AbortSignal): Promise<void> {
    while (!superseded.aborted) {
      const startedAt = performance.now();
      const intervalMs = await this.tick(assignment, superseded);
      if (this.state.replicas === 0) await idlePolls.next();
      else await sleep(Math.max(0, startedAt + intervalMs - performance.now()), superseded);
    }
  }

  /** Gives the time from this reading to the next, for a group with workers. */
  private async tick({ policy, source }: Assignment, superseded: AbortSignal): Promise<number> {
    // The broker is read first, so that a message on its way to a worker is counted twice rather than missed.
    const depth = await this.readSource(source, depthToCount(policy, this.state));
    const readings = await this.fleet.read();
    if (superseded.aborted) return 0;
    const now = performance.now();
    const isEmpty =
      readings.length === 0 &&
      depth.ready === 0 &&
      !(depth.held || depth.keepAliveReason || depth.problem || depth.warning);
    let intervalMs = 0;
    // Most groups are idle most of the time, and deciding anew would be a third of their cost.
    if (isEmpty && this.wasEmpty && isAtRest(this.state)) this.state = afterRest(this.state, now);
    else intervalMs = this.act(policy, depth, readings, now);
    this.wasEmpty = isEmpty;

    if (depth.ready !== undefined && 'monitor' in source) {
      await this.deadLetters.refresh(source.monitor, readings, now);
      const deadLetters = this.deadLetters.value;
      if (this.view && !superseded.aborted && deadLetters !== this.view.deadLetters)
        this.show({ ...this.view, deadLetters });
    }
    return intervalMs;
  }

  private async readSource(source: SourceAccess, enough: number): Promise<Depth> {
    if ('problem' in source) return source;
    try {
      const reading = await source.monitor.readAndMaintain(enough);
      if (source === this.assignment?.source) this.partitions = reading.partitions;
      return reading;
    } catch (error) {
      return { problem: problemOf(error, 'BrokerUnreachable'), partitions: this.partitions };
    }
  }

  private act(policy: Policy, depth: Depth, readings: Reading[], now: number): number {
    const { ready, held, problem, warning, ...shape } = depth;
    const workers = summarizeFleet(readings);
    const waiting = ready === undefined ? undefined : waitingIn({ ready, held }, workers.running);
    const seen = { ...workers, ...shape, waiting };
    const { state, because, stuck } = decide(policy, this.state, seen, now);
    for (const worker of stuck) this.fleet.replace(worker, policy.timeoutMs + LEAVING_MS);
    if (state.replicas !== this.state.replicas) {
      const costs = new Map(readings.map(({ worker, report }) => [worker.name, deletionCost(report)]));
      this.fleet.resize(state.replicas, costs);
    }
    this.state = state;

    this.show({
      replicas: state.replicas,
      explanation: `${count(state.replicas, 'worker')}: ${because}`,
      waiting,
      waitingCapped: depth.capped || undefined,
      running: workers.running,
      handlingMs: state.handling.ms && Number(state.handling.ms.toPrecision(2)),
      ceiling: state.saturation.cap && toStoredCeiling(state.saturation.cap),
      deadLetters: this.deadLetters.value,
      problem: problem ?? workers.problem,
      warning,
    });
    return pollIntervalMs(policy, state, seen, now);
  }

  private show(view: View): void {
    if (isDeepStrictEqual(view, this.view)) return;
    this.view = view;
    this.onChange();
  }
}
