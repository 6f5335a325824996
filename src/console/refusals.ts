// Why the user may not take an action now. The page shows it, and the server enforces it.
import type { RolloutAction } from '../api/rollout.ts';
import { describeTarget } from '../api/scale-target.ts';
import { messageOf, type Problem } from '../common/problem.ts';
import type { Group } from '../tools/group.ts';
import { rolloutToAsk } from '../tools/rollout/request.ts';
import { NO_REVISIONS } from '../tools/rollout/rollout.ts';
import { encoderFor } from '../tools/send/send.ts';
import type { GroupReport } from '../tools/status/report.ts';
import type { GroupDetail } from './api.ts';

const READ_ONLY = 'This console is read-only. Start drover ui without --read-only.';
const NO_RUN = 'No drover run on this machine has the group. Start one.';

interface Facts {
  report: GroupReport;
  isReadOnly: boolean;
  /** Why the report is out of date. */
  unread: Problem | undefined;
}

export async function refusalsFor(
  group: Group,
  { report, isReadOnly, unread }: Facts,
): Promise<GroupDetail['refusals']> {
  const [noEdit, noPod] = unread
    ? []
    : await Promise.all([group.missingRight?.('edit'), group.missingRight?.('admin')]);
  const { spec, isInCluster } = group;
  const readOnly = isReadOnly ? READ_ONLY : undefined;
  const onlyScales = (lack: string): string | undefined =>
    spec.scaleTargetRef && `The group only scales ${describeTarget(spec.scaleTargetRef)}, so ${lack}`;
  const noRun =
    isInCluster || report.isSupervised ? undefined : (onlyScales('only a cluster runs it.') ?? NO_RUN);
  const noChange = readOnly ?? unread?.message ?? noEdit ?? noRun;

  const view = { rollout: report.rollout, problem: report.verdict.isWell ? undefined : report.verdict };
  const noRollout = onlyScales(NO_REVISIONS) ?? noChange;
  const whyNot = (verb: RolloutAction): string | undefined =>
    noRollout ?? faultOf(() => rolloutToAsk(verb, view, group));
  const [promote, undo] = [whyNot('promote'), whyNot('undo')];
  const readDead = onlyScales('Drover keeps no dead letters for it.') ?? noPod;
  return {
    send: readOnly ?? unread?.message ?? faultOf(() => encoderFor(spec, {})) ?? noPod,
    pause: noChange,
    rollout: promote && undo && (noRollout ?? `No rollout is under way. ${undo}`),
    promote,
    undo,
    readDead,
    settleDead: readOnly ?? readDead,
  };
}

/** What the command's own check would say. */
function faultOf(check: () => unknown): string | undefined {
  try {
    check();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}
