import type { GroupState } from '../../api/group-state.ts';
import { waitingIn } from '../../brokers/index.ts';
import { problemOf } from '../../common/problem.ts';
import type { AdminSession } from '../admin/session.ts';
import type { Group } from '../group.ts';
import { reportOn, type GroupReport } from './report.ts';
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
    const seen = await this.group.readState(this.options.inDetail);
    // A supervisor counts only as far as it needs to, and asking from this machine takes no pod.
    const mustAsk =
      this.options.probe || (!this.group.isInCluster && (!seen.isSupervised || seen.waitingCapped));
    const state = mustAsk ? await this.withDepth(seen) : seen;
    const report = reportOn(this.group, state, this.states);
    this.states = [...this.states, state].slice(-GRAPH_WIDTH);
    this.history = [...this.history, report].slice(-GRAPH_WIDTH);
    return report;
  }

  async close(): Promise<void> {
    await this.session?.close();
  }

  private async withDepth(state: GroupState): Promise<GroupState> {
    this.session ??= await this.group.openAdminSession(this.options.stop);
    try {
      const { ready, capped, held, deadLetters, problem } = await this.session.depth();
      return {
        ...state,
        waiting: waitingIn({ ready, held }, state.running),
        waitingCapped: capped || undefined,
        deadLetters,
        problem: problem ?? state.problem,
      };
    } catch (error) {
      return { ...state, waiting: undefined, problem: problemOf(error, 'BrokerUnreachable') };
    }
  }
}
