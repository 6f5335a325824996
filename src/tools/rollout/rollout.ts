import { formatDuration } from '../../api/duration.ts';
import { rolloutRequest, type RolloutAction } from '../../api/rollout.ts';
import { ProblemError } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { findGroup, groupsRunHere } from '../find-groups.ts';
import type { Group, GroupLocation } from '../group.ts';
import { print, printLines, printNote, serialize, type Format } from '../print.ts';
import { progressOf, whyUnheard, type Progress } from './progress.ts';
import { describeRollout, reportOn } from './report.ts';
import { resultOf, rolloutToAsk, standingRequest } from './request.ts';
import type { RolloutView } from './view.ts';
import { watchRollout } from './watch.ts';

export interface RolloutOptions extends GroupLocation {
  /** In milliseconds. As for kubectl, 0 sets no limit. */
  timeout?: number;
  output?: Format;
}

export const NO_REVISIONS = 'it has no revisions. Use kubectl rollout on that workload.';
const HEARD: Progress = { outcome: 'Succeeded', reason: '', message: '' };

export async function rolloutStatus(
  word: string | undefined,
  options: RolloutOptions & { watch: boolean },
  stop: AbortSignal,
): Promise<void> {
  const { output, watch } = options;
  const group = await chosenGroup(word, options);
  const { view, progress } = await watchRollout(group, {
    judge: (seen, lastedMs) => progressOf(seen, group, lastedMs),
    onWaiting: async ({ message }) => (output ? printNote(message) : printLines([oneLine(message)])),
    deadline: watch ? deadlineOf(options) : 0,
    stop,
  });
  if (!output && view.rollout && view.supervisor === 'current')
    await printLines(describeRollout(view.rollout));
  await conclude(group, view, watch ? orTimedOut(progress, options) : progress, output);
}

export async function askRollout(
  action: RolloutAction,
  word: string | undefined,
  options: RolloutOptions,
  stop: AbortSignal,
): Promise<void> {
  const group = await chosenGroup(word, options);
  const { view, progress } = await carryOut(action, group, options, stop);
  await conclude(group, view, progress, options.output);
}

/** Makes the request, and waits for its result. With `latest`, it is made only if that revision is still the latest. */
export async function carryOut(
  action: RolloutAction,
  group: Group,
  options: Pick<RolloutOptions, 'timeout'> & { latest?: string },
  stop: AbortSignal,
): Promise<{ view: RolloutView; progress: Progress }> {
  const deadline = deadlineOf(options);
  // Right after an edit, the status still names the revision before it, which is not the one that is meant.
  const before = await watchRollout(group, {
    judge: (seen, lastedMs) => whyUnheard(seen, group, lastedMs) ?? HEARD,
    onWaiting: async ({ message }) => printNote(message),
    deadline,
    stop,
  });
  if (before.progress !== HEARD)
    throw new Error(`Nothing was changed. ${orTimedOut(before.progress, options).message}`);

  const latest = before.view.rollout?.latest;
  if (options.latest !== undefined && latest !== undefined && latest !== options.latest)
    throw new ProblemError(
      'Superseded',
      `Nothing was changed, since the latest revision is now ${latest}, and not ${options.latest}. Look at it, and ask again if need be.`,
    );

  const asked = rolloutToAsk(action, before.view, group);
  const request = rolloutRequest(action, asked.latest);
  await group.requestRollout(request);
  const { view, progress } = await watchRollout(group, {
    judge: (seen) => resultOf(action, asked, seen, group),
    deadline,
    stop,
  }).catch((error: unknown) => {
    if (stop.aborted) printNote(standingRequest(group));
    throw error;
  });
  const result = orTimedOut(progress, options);
  // If the spec went back to that revision, the request would count again.
  if (result.reason === 'Superseded') await group.withdrawRollout?.(request);
  else if (result.outcome === 'Failed') result.message += ` ${standingRequest(group)}`;
  return { view, progress: result };
}

async function chosenGroup(word: string | undefined, location: GroupLocation): Promise<Group> {
  const [only, ...others] = word === undefined ? await groupsRunHere(location) : [];
  return only && others.length === 0 ? only : findGroup(location, word, NO_REVISIONS);
}

function deadlineOf({ timeout }: RolloutOptions): number {
  return timeout ? performance.now() + timeout : Infinity;
}

function orTimedOut(progress: Progress, { timeout = 0 }: RolloutOptions): Progress {
  if (progress.outcome !== 'Waiting') return progress;
  const message = `Timed out after ${formatDuration(timeout)}. ${progress.message}`;
  return { outcome: 'Failed', reason: 'TimedOut', message };
}

async function conclude(
  group: Group,
  view: RolloutView,
  progress: Progress,
  output: Format | undefined,
): Promise<void> {
  if (output) await print(serialize(reportOn(group, view, progress), output));
  if (progress.outcome === 'Failed') throw new Error(progress.message);
  if (!output) await printLines([oneLine(progress.message)]);
}
