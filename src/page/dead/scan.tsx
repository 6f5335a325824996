// What is said about reading the letters: that it goes on, has failed, or has ended early.
import type { VNode } from 'preact';
import { useRef } from 'preact/hooks';
import type { Activity, DeadView, Shortfall, SnapshotInfo } from '../../console/dead/api.ts';
import { formatCount, formatNumber, formatReason } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Notice } from '../parts/notice.tsx';
import { Empty } from '../parts/states.tsx';
import { UserText } from '../parts/user-text.tsx';
import type { Letters } from './use-letters.ts';

/** A group's own count lags behind a scan or a job by up to this. */
const COUNT_LAG_MS = 30_000;
const HELD = 'Other readers do not see them until it ends.';
const COMMAND = 'Retry or purge some and read again, or use drover dead for the rest.';
const SHORTFALLS: Record<Shortfall, string> = {
  slow: 'This broker hides letters from other readers while they are read, so the reading stopped after 10 seconds. Reading all may hide them for up to 5 minutes.',
  slowEvenSo: `The reading stopped after 5 minutes, so that other readers see the letters again. ${COMMAND}`,
  full: `The console keeps no more than 250,000 letters, or fewer if they are large. ${COMMAND}`,
  stopped: 'The reading was stopped.',
  unwatched: 'The reading stopped because no page was showing it.',
  failed: 'The reading failed part of the way through.',
};

interface Props {
  letters: Letters;
  view: DeadView;
}

export function StopButton({
  letters,
  activity,
}: {
  letters: Letters;
  activity: Activity | undefined;
}): VNode {
  return (
    <Button isBusy={activity?.isStopping} onClick={() => letters.ask('stop')}>
      {activity?.isStopping ? 'Stopping' : 'Stop'}
    </Button>
  );
}

export function connecting({ detail }: Letters): string {
  return `Connecting to ${detail.report.source}. In a cluster, a pod has to start first.`;
}

export function NoSnapshot({ letters, view: { activity, problem } }: Props): VNode {
  const read = (label: string): VNode => (
    <Button isBusy={letters.asking.isBusy} onClick={() => letters.ask('scan')}>
      {label}
    </Button>
  );
  return (
    <div class="card">
      {activity || letters.asking.isBusy ? (
        <Empty
          icon="spinner"
          title="Reading the dead letters…"
          actions={<StopButton {...{ letters, activity }} />}
        >
          {activity?.isConnecting === false ? 'Looking uses none up.' : connecting(letters)}
        </Empty>
      ) : problem ? (
        <Empty icon="trouble" title="The dead letters cannot be read" actions={read('Try again')}>
          <UserText text={problem.message} />
        </Empty>
      ) : (
        <Empty title="The dead letters have not been read" actions={read('Read them')}>
          Looking uses none up.
        </Empty>
      )}
    </div>
  );
}

export function ScanNotices({ letters, view, snapshot }: Props & { snapshot: SnapshotInfo }): VNode | null {
  const { activity, problem, holdsLetters, job } = view;
  const { total, ofOthers, shortfall, ageMs, isGrowing } = snapshot;
  const counted = letters.detail.report.deadLetters;
  const read = (label: string, isPatient: boolean): VNode => (
    <Button refusal={letters.busy} onClick={() => letters.ask('scan', { isPatient })}>
      {label}
    </Button>
  );

  // The group's count falls while a scan holds letters.
  const most = useRef(0);
  const expected = (most.current = Math.max(counted ?? 0, activity ? most.current : 0));

  if (activity?.kind === 'scan') {
    return (
      <Notice
        tone="info"
        icon="spinner"
        title="Reading the dead letters…"
        actions={<StopButton {...{ letters, activity }} />}
      >
        {activity.isConnecting
          ? connecting(letters)
          : `${formatNumber(isGrowing ? total : 0)} so far. ${holdsLetters ? HELD : ''}`}
        {isGrowing && expected >= total && (
          <progress aria-label="Letters read" max={expected} value={total} />
        )}
      </Notice>
    );
  }
  if (problem)
    return (
      <Notice
        tone="trouble"
        title={formatReason(problem.reason)}
        actions={read('Try again', false)}
        isAnnounced
      >
        <UserText text={problem.message} />{' '}
        {shortfall ? 'Only a part of the letters is shown.' : 'What is shown was read before.'}
      </Notice>
    );
  if (shortfall)
    return (
      <Notice
        tone="warning"
        title={`Only a part is shown: ${formatCount(total, 'letter')}`}
        actions={shortfall !== 'full' && shortfall !== 'slowEvenSo' && read('Read all', true)}
      >
        {SHORTFALLS[shortfall]} Counts, searches, retries and purges cover only this part.
      </Notice>
    );
  if (activity || counted === undefined || (job?.endedAgoMs ?? Infinity) < COUNT_LAG_MS) return null;
  const hasFallen = counted < total && ageMs > COUNT_LAG_MS;
  if (!hasFallen && counted <= total + ofOthers) return null;
  return (
    <Notice tone="info" title="This list is out of date" actions={read('Read again', false)}>
      It has {formatCount(total, 'letter')}, and the group now counts {formatNumber(counted)}.
    </Notice>
  );
}
