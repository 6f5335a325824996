import type { GroupState } from '../../api/group-state.ts';
import { waitingIn } from '../../brokers/index.ts';
import { problemOf } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { detailsOfSource, distinctProblems } from '../../supervisor/details.ts';
import type { AdminSession, SourceDepth } from '../admin/session.ts';
import type { Group } from '../group.ts';
import { reportOn, withWorkersFigures, type GroupReport } from './report.ts';
import { GRAPH_WIDTH } from './text.ts';

/** Reads one group's state again and again, and keeps the recent readings for rates and graphs. */
export class StatusReader {
  history: GroupReport[] = [];
  private readonly group: Group;
  private readonly options: { inDetail: boolean; probe: boolean; stop: AbortSignal };
  private states: GroupState[] = [];
  private session: AdminSession | undefined;

  constructor(group: Group, options: StatusReader['options']) {
    this.group = group;
    this.options = options;
  }

  async report(): Promise<GroupReport> {
    const seen = withWorkersFigures(await this.group.readState(this.options.inDetail));
    // A supervisor counts only as far as it needs to, and asking from this machine takes no pod.
    const mustAsk =
      this.options.probe ||
      (!this.group.isInCluster && (seen.isSupervised ? seen.waitingCapped : !seen.problem));
    const state = mustAsk ? await this.probed(seen) : seen;
    const report = reportOn(this.group, state, this.states);
    this.states = [...this.states, state].slice(-GRAPH_WIDTH);
    this.history = [...this.history, report].slice(-GRAPH_WIDTH);
    return report;
  }

  async close(): Promise<void> {
    await this.session?.close();
  }

  private async probed(state: GroupState): Promise<GroupState> {
    this.session ??= await this.group.openAdminSession(this.options.stop);
    try {
      const depth = await this.session.depth();
      return withDepth(
        this.group.spec.scaleTargetRef ? { ...state, running: depth.unacknowledged } : state,
        depth,
      );
    } catch (error) {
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
