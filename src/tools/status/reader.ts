import type { GroupState } from '../../api/group-state.ts';
import { isDeclared, SourceMissing, waitingIn } from '../../brokers/index.ts';
import { problemOf } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { detailsOfSource, distinctProblems } from '../../supervisor/details.ts';
import type { AdminSession, SourceDepth } from '../admin/session.ts';
import type { Group } from '../group.ts';
import { READINGS_KEPT_MS } from './rates.ts';
import { reportOn, withWorkersFigures, type GroupReport } from './report.ts';

/** In the background, a report without detail asks the broker no more often. Some brokers charge for each request. */
const DEPTH_KEPT_MS = 5000;

interface ReaderOptions {
  probe: boolean;
  /** It reads for hours, unasked. So it creates nothing at the broker, and a bad Secret is a verdict and no error. */
  inBackground?: boolean;
  stop: AbortSignal;
}

/** Reads one group's state again and again, and keeps the recent readings for rates. */
export class StatusReader {
  private readonly group: Group;
  private readonly options: ReaderOptions;
  private states: GroupState[] = [];
  private session: AdminSession | undefined;
  private asked: { at: number; depth: Promise<SourceDepth> } | undefined;

  constructor(group: Group, options: ReaderOptions) {
    this.group = group;
    this.options = options;
  }

  async report(inDetail: boolean): Promise<GroupReport> {
    const seen = withWorkersFigures(await this.group.readState(inDetail));
    // A supervisor counts only as far as it needs to, and asking from this machine takes no pod.
    const mustAsk =
      this.options.probe ||
      (!this.group.isInCluster && (seen.isSupervised ? seen.waitingCapped : !seen.problem));
    const state = mustAsk ? await this.probed(seen, inDetail) : seen;
    const report = reportOn(this.group, state, this.states);
    this.states = [...this.states.filter(({ at }) => state.at - at <= READINGS_KEPT_MS), state];
    return report;
  }

  async close(): Promise<void> {
    await this.session?.close();
  }

  private async askBroker(): Promise<SourceDepth> {
    this.session ??= await this.group.openAdminSession(this.options.stop, this.options.inBackground);
    return this.session.depth();
  }

  private async probed(state: GroupState, inDetail: boolean): Promise<GroupState> {
    const { inBackground } = this.options;
    if (!this.asked || !inBackground || inDetail || performance.now() - this.asked.at > DEPTH_KEPT_MS)
      this.asked = { at: performance.now(), depth: this.askBroker() };
    try {
      const depth = await this.asked.depth;
      return withDepth(
        this.group.spec.scaleTargetRef ? { ...state, running: depth.unacknowledged } : state,
        depth,
      );
    } catch (error) {
      if (!this.session && !inBackground) throw error;
      // A run will create it, so that is all that is missing.
      if (inBackground && error instanceof SourceMissing && isDeclared(this.group.spec.source)) return state;
      const unknown = {
        waiting: undefined,
        deadLetters: undefined,
        ...detailsOfSource({}, undefined, state.at),
      };
      return { ...state, ...unknown, problem: problemOf(error, 'BrokerUnreachable') };
    }
  }
}

function withDepth(state: GroupState, depth: SourceDepth): GroupState {
  const { ready, capped, held, deadLetters, details } = depth;
  const waiting = waitingIn({ ready, held }, state.running ?? 0);
  const problem = depth.problem ?? state.problem ?? details?.problem;
  const amiss = [state.problem, details?.problem, depth.warning, details?.warning, ...(state.warnings ?? [])];
  return {
    ...state,
    stale: state.stale && { ...state.stale, isProbed: true },
    waiting,
    waitingCapped: capped || undefined,
    deadLetters,
    ...((details ?? state.stale) && detailsOfSource(details ?? {}, waiting, Date.now())),
    lastError: state.lastError ?? (details?.lastError && oneLine(details.lastError)),
    problem,
    warnings: distinctProblems(amiss).filter(({ reason }) => reason !== problem?.reason),
  };
}
