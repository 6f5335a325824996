import type { GroupState } from '../../api/group-state.ts';
import { problemOf } from '../../common/problem.ts';
import type { Desk } from '../desk/desk.ts';
import type { Group } from '../group.ts';
import { reportOn, type Report } from './report.ts';
import { GRAPH_WIDTH } from './text.ts';

/** Looks at one group again and again, and remembers what it saw. */
export class Observer {
  history: Report[] = [];
  private readonly group: Group;
  private readonly manner: { inDetail: boolean; probe: boolean; stop: AbortSignal };
  private states: GroupState[] = [];
  private desk: Desk | undefined;

  constructor(group: Group, manner: Observer['manner']) {
    this.group = group;
    this.manner = manner;
  }

  async report(): Promise<Report> {
    const seen = await this.group.look(this.manner.inDetail);
    // A supervisor counts only as far as it needs to, and asking from this machine takes no pod.
    const mustAsk =
      this.manner.probe || (!this.group.isInCluster && (!seen.isSupervised || seen.waitingCapped));
    const state = mustAsk ? await this.withDepth(seen) : seen;
    const report = reportOn(this.group, state, this.states);
    this.states = [...this.states, state].slice(-GRAPH_WIDTH);
    this.history = [...this.history, report].slice(-GRAPH_WIDTH);
    return report;
  }

  async close(): Promise<void> {
    await this.desk?.close();
  }

  private async withDepth(state: GroupState): Promise<GroupState> {
    this.desk ??= await this.group.openDesk(this.manner.stop);
    try {
      const { ready, capped, held, deadLetters, problem } = await this.desk.depth();
      return {
        ...state,
        waiting: ready + Math.max(0, held - state.running),
        waitingCapped: capped || undefined,
        deadLetters,
        problem: problem ?? state.problem,
      };
    } catch (error) {
      return { ...state, waiting: undefined, problem: problemOf(error, 'BrokerUnreachable') };
    }
  }
}
