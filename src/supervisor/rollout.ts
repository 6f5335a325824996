import { isDeepStrictEqual } from 'node:util';
import { durationMs } from '../api/duration.ts';
import type { GroupEvent } from '../api/group-state.ts';
import type { RolloutCounts, RolloutStatus } from '../api/rollout.ts';
import { LEAST_CANARY_RATE, type TrialOrders } from '../api/trial.ts';
import type { Problem } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import { timestamp } from '../common/time.ts';
import { activityIn, totalOf, type Activity, type LastTotals } from '../rollout/activity.ts';
import { isInDoubt } from '../rollout/doubt.ts';
import { newEvidence, withCrash, withLook, type SideName } from '../rollout/evidence.ts';
import { judge, UNASKED, type Trial } from '../rollout/judge.ts';
import { isStopped, mainOf, planOf, type RolloutPlan } from '../rollout/plan.ts';
import {
  messagesPerSecond,
  describeRise,
  NO_RISE,
  riseAfter,
  usualFailedShare,
  withFreshStart,
} from '../rollout/rise.ts';
import { afterEdit, afterRequest, afterVerdict, firstState, undoTarget } from '../rollout/state.ts';
import type { Edit, RolloutState } from '../rollout/state.ts';
import type { Reading } from '../scaling/observation.ts';

const CANARY_SHARE = 0.1;
/** A canary's messages are spread over at least this time, so that a verdict can come before the last. */
const SHORTEST_CANARY_SECONDS = 5;
/** The counts change at every reading, and each report of a change may be a write of the status. */
const PROGRESS_EVERY_MS = 2000;
/** Most groups have no workers most of the time, and then only the passing of time can change anything. */
const IDLE_LOOK_MS = 10_000;

export type RolloutEvent = Omit<GroupEvent, 'time'>;

/** What the supervisor knows of the group besides the readings. */
interface Circumstances {
  replicas: number;
  /** Undefined while the source cannot be read. */
  waiting: number | undefined;
  handlingMs: number | undefined;
}

/** One group's rollout: it holds the state, gives the readings to the judge, and says what should run. */
export class Rollout {
  /** Undefined until the group has had a spec. */
  state: RolloutState | undefined;
  /** By revision, why no worker of it can be created. The fleet knows that, and no worker does. */
  refusals: ReadonlyMap<string, Problem> = new Map();
  private readonly onChange: () => void;
  private edit: Edit | undefined;
  private evidence = newEvidence();
  private usual: Trial['usual'] = { failedShare: 0, handlingMs: undefined };
  private totals: LastTotals | undefined;
  private rise = NO_RISE;
  private progress: string | undefined;
  private needsStableSince: number | undefined;
  /** When the group was last paused, or kept from starting. A canary's time does not run then. */
  private stoppedAt = -Infinity;
  private lookedAt = -Infinity;
  /** What `onChange` was last called for. */
  private announced: { news?: unknown[]; progress?: unknown[]; at: number } = { at: -Infinity };
  private events: RolloutEvent[] = [];

  constructor(onChange: () => void) {
    this.onChange = onChange;
  }

  get plan(): RolloutPlan | undefined {
    const { state, edit } = this;
    return state && edit && planOf(state, edit.spec, this.needsStableSince !== undefined);
  }

  /** For every worker, while a canary is on trial. */
  get orders(): TrialOrders | undefined {
    if (!this.canary || !this.isOnTrial) return undefined;
    const most = this.canary.messages / SHORTEST_CANARY_SECONDS;
    const perSecond = Math.max(
      LEAST_CANARY_RATE,
      Math.min(most, CANARY_SHARE * messagesPerSecond(this.rise)),
    );
    return { awaited: [...this.evidence.opinions.awaited.keys()], perSecond };
  }

  get status(): RolloutStatus | undefined {
    const { state, edit } = this;
    if (!state || !edit) return undefined;
    const { phase, stable, candidate = stable, because, since } = state;
    return {
      phase,
      latest: candidate.name,
      stable: stable.name,
      previous: undoTarget(state, edit)?.name,
      message: oneLine(this.progress ?? because),
      since: timestamp(new Date(since)),
      counts: state.candidate && !state.rejected?.isUndone ? this.counts : undefined,
    };
  }

  /** Why the group does not run what its spec says. */
  get problem(): Problem | undefined {
    const { phase, stable, candidate, because } = this.state ?? {};
    const serving = `The group runs revision ${stable?.name}`;
    if (phase === 'RolledBack')
      return { reason: phase, message: `${serving} until the spec is edited. ${because}` };
    const { fault } = this.evidence.candidate;
    const isHeldUp = phase === 'Blocked' || (phase === 'Canary' && fault?.reason !== 'QuotaFull');
    if (!fault || !isHeldUp) return undefined;
    return {
      reason: fault.reason,
      message: `${serving}, as ${candidate?.name} cannot start. ${fault.message}`,
    };
  }

  get warning(): Problem | undefined {
    const rise = describeRise(this.rise);
    return rise === undefined
      ? undefined
      : { reason: 'FailuresRising', message: `On revision ${this.mainName}, ${rise}.` };
  }

  /** Goes on from where an earlier supervisor was. */
  resume(state: RolloutState, counts: RolloutCounts | undefined): void {
    this.state = state;
    this.evidence = newEvidence(counts);
  }

  /** `name` is that of the revision which runs already, if it is known and nothing else is. */
  follow(edit: Edit, name?: string): void {
    this.edit = edit;
    if (!this.state) this.state = firstState(edit, Date.now(), name);
    else this.move(afterEdit(this.state, edit, this.hasServed, Date.now()));
  }

  /** Carries out a person's `undo` or `promote`. */
  request(text: string | undefined): void {
    const { state, edit } = this;
    if (state && edit && text) this.move(afterRequest(state, text, edit, Date.now()), true);
  }

  /** For an owner that knows sooner than the judge that the canary has started, and that there is no traffic. */
  skipCanary(): void {
    const { state, edit } = this;
    if (state?.phase !== 'Canary' || !edit) return;
    const because = `Revision ${state.candidate?.name} has started, and takes over on probation, since there is no traffic to try it on.`;
    this.move(afterVerdict(state, { to: 'Probation', because }, edit, Date.now()));
  }

  /** `message` follows the word "worker". */
  noteCrash(revision: string | undefined, message: string): void {
    const side = this.sideOf(revision);
    if (side) this.evidence = withCrash(this.evidence, side, { message, at: performance.now() });
  }

  /** Those that have happened since the last call. */
  takeEvents(): RolloutEvent[] {
    return this.events.splice(0);
  }

  observe(readings: Reading[], circumstances: Circumstances): void {
    const now = performance.now();
    const isIdle = readings.length === 0 && circumstances.replicas === 0 && this.totals?.size === 0;
    if (isIdle && now - this.lookedAt < IDLE_LOOK_MS && !this.wantsSideWorker) return;
    this.lookedAt = now;
    const { last, activity } = activityIn(this.totals, readings);
    this.totals = last;
    if (this.isOnTrial) this.decide(activity, circumstances);
    else this.usual = { failedShare: usualFailedShare(this.rise), handlingMs: circumstances.handlingMs };
    this.watchForRise(activity, now);
    this.announce(now);
  }

  private announce(now: number): void {
    const { state, needsStableSince, problem, warning, announced } = this;
    const news = [state?.phase, state?.since, needsStableSince, problem, warning];
    const progress = [this.progress, state?.candidate && this.counts];
    const isProgressDue =
      now - announced.at >= PROGRESS_EVERY_MS && !isDeepStrictEqual(progress, announced.progress);
    if (!isProgressDue && isDeepStrictEqual(news, announced.news)) return;
    this.announced = { news, progress, at: now };
    // The first look at a group with no rollout has nothing to add to what its owner knows.
    if (announced.news || state?.candidate || state?.previous) this.onChange();
  }

  private get mainName(): string | undefined {
    return this.state && mainOf(this.state).name;
  }

  private get wantsSideWorker(): boolean {
    const phase = this.state?.phase;
    return phase === 'Canary' || phase === 'Blocked' || this.needsStableSince !== undefined;
  }

  private get canary(): Trial['canary'] {
    const canary = this.edit?.spec.rollout?.canary;
    return canary && { messages: canary.messages, timeoutMs: durationMs(canary.timeout) };
  }

  private get isOnTrial(): boolean {
    return this.state?.candidate !== undefined && this.state.phase !== 'RolledBack';
  }

  private get counts(): RolloutCounts {
    const { failedOnlyHere, failedOnBoth } = this.evidence.opinions;
    return {
      ...this.evidence.candidate.outcomes,
      failedOnlyHere,
      failedOnBoth,
      needed: (this.canary ?? UNASKED).messages,
    };
  }

  private get hasServed(): boolean {
    const { handled, failed, failedOnBoth } = this.counts;
    const isSound = handled > 10 * (failed - failedOnBoth) && !isInDoubt(this.evidence, this.usual);
    return this.state?.phase === 'Probation' && isSound;
  }

  private sideOf(revision: string | undefined): SideName | undefined {
    if (!this.isOnTrial) return undefined;
    return (['candidate', 'stable'] as const).find((side) => this.state?.[side]?.name === revision);
  }

  private decide(activity: Activity[], { replicas, waiting }: Circumstances): void {
    const { state, edit, canary, usual } = this;
    if (!state?.candidate || !edit) return;
    const now = performance.now();
    const of = (side: SideName): Activity[] =>
      activity.filter(({ worker }) => this.sideOf(worker.revision) === side);
    const evidence = withLook(this.evidence, {
      candidate: of('candidate'),
      stable: of('stable'),
      refusals: {
        candidate: this.refusals.get(state.candidate.name),
        stable: this.refusals.get(state.stable.name),
      },
      waiting,
      now,
    });
    this.evidence = evidence;
    // No worker can get ready while the source is down.
    if (waiting === undefined && evidence.startedAt === undefined) this.stoppedAt = Date.now();
    if (isStopped(edit.spec)) {
      [this.stoppedAt, this.needsStableSince] = [Date.now(), undefined];
      return;
    }
    const verdict = judge({
      phase: state.phase,
      evidence,
      canary,
      phaseMs: Date.now() - Math.max(state.since, this.stoppedAt),
      needsStableMs: now - (this.needsStableSince ?? now),
      usual,
      replicas,
      isSourceUp: waiting !== undefined,
      now,
    });
    const because = `Revision ${state.candidate.name} ${verdict.because}`;
    if (verdict.to) this.move(afterVerdict(state, { to: verdict.to, because }, edit, Date.now()));
    else
      [this.progress, this.needsStableSince] = [
        because,
        verdict.needsStable ? (this.needsStableSince ?? now) : undefined,
      ];
  }

  /** Of the revision that serves. A failure on trial costs nothing, so it is left to the judge. */
  private watchForRise(activity: Activity[], now: number): void {
    const main = this.mainName;
    const isOnTrial = this.state?.phase === 'Probation' && this.canary !== undefined;
    const counted = isOnTrial ? [] : activity.filter(({ worker }) => (worker.revision ?? main) === main);
    const [failed, deadLettered] = [totalOf('failed', counted), totalOf('deadLettered', counted)];
    this.rise = riseAfter(
      this.rise,
      { messages: totalOf('handled', counted) + failed, failed, deadLettered },
      now,
    );
  }

  private move(next: RolloutState, isByHand = false): void {
    const before = this.state;
    this.state = next;
    const isNewTrial = next.candidate?.name !== before?.candidate?.name;
    if (next.phase === before?.phase && !isNewTrial && next.stable.name === before.stable.name) return;
    if (isNewTrial) this.evidence = newEvidence();
    if (this.mainName !== (before && mainOf(before).name))
      this.rise = withFreshStart(this.rise, before?.phase !== 'Probation');
    this.lookedAt = -Infinity;
    [this.progress, this.needsStableSince] = [undefined, undefined];
    const message = this.problem?.reason === 'RolledBack' ? this.problem.message : next.because;
    const type = next.phase === 'RolledBack' || next.phase === 'Blocked' ? 'Warning' : 'Normal';
    // Without a canary, a rollout that goes well is no news.
    if (type === 'Warning' || this.canary || isByHand)
      this.events.push({ type, reason: EVENT_REASONS[next.phase], message: oneLine(message) });
  }
}

const EVENT_REASONS = {
  Canary: 'CanaryStarted',
  Probation: 'OnProbation',
  Blocked: 'RolloutBlocked',
  RolledBack: 'RolledBack',
  Complete: 'RolloutComplete',
};
