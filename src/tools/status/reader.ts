import type { GroupState } from '../../api/group-state.ts';
import { isDeclared, SourceMissing, waitingIn } from '../../brokers/index.ts';
import { problemOf } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { detailsOfSource, distinctProblems } from '../../supervisor/details.ts';
import type { AdminSession, SourceDepth } from '../admin/session.ts';
import type { Group } from '../group.ts';
import { READINGS_KEPT_MS } from './rates.ts';
import { reportOn, withWorkersFigures, type GroupReport } from './report.ts';

/** Reads one group's state again and again, and keeps the recent readings for rates. */
export class StatusReader {
  private readonly group: Group;
  private readonly options: { probe: boolean; onlyLooks?: boolean; stop: AbortSignal };
  private states: GroupState[] = [];
  private session: AdminSession | undefined;

  constructor(group: Group, options: StatusReader['options']) {
    this.group = group;
    this.options = options;
  }

  async report(inDetail: boolean): Promise<GroupReport> {
    const seen = withWorkersFigures(await this.group.readState(inDetail));
    // A supervisor counts only as far as it needs to, and asking from this machine takes no pod.
    const mustAsk =
      this.options.probe ||
      (!this.group.isInCluster && (seen.isSupervised ? seen.waitingCapped : !seen.problem));
    const state = mustAsk ? await this.probed(seen) : seen;
    const report = reportOn(this.group, state, this.states);
    this.states = [...this.states.filter(({ at }) => state.at - at <= READINGS_KEPT_MS), state];
    return report;
  }

  async close(): Promise<void> {
    await this.session?.close();
  }

  private async probed(state: GroupState): Promise<GroupState> {
    const { stop, onlyLooks } = this.options;
    this.session ??= await this.group.openAdminSession(stop, onlyLooks);
    try {
      const depth = await this.session.depth();
      return withDepth(
        this.group.spec.scaleTargetRef ? { ...state, running: depth.unacknowledged } : state,
        depth,
      );
    } catch (error) {
      // A run will create it, so that is all that is missing.
      if (onlyLooks && error instanceof SourceMissing && isDeclared(this.group.spec.source)) return state;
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
