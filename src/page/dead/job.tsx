import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { DeadView, Job } from '../../console/dead/api.ts';
import { formatCount, formatNumber } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Notice } from '../parts/notice.tsx';
import { UserText } from '../parts/user-text.tsx';
import { connecting, StopButton } from './scan.tsx';
import type { Letters } from './use-letters.ts';

const WORDS = { retry: ['Retrying', 'Retried'], purge: ['Purging', 'Purged'] } as const;

/** The progress of a retry or a purge, and then its outcome. */
export function JobNotice({
  letters,
  view,
  job,
}: {
  letters: Letters;
  view: DeadView;
  job: Job;
}): VNode | null {
  const [isDismissed, setDismissed] = useState(false);
  const { action, state, confirmed, done, seen, problem } = job;
  const [doing, did] = WORDS[action];
  const all = formatCount(confirmed, 'dead letter');
  if (isDismissed) return null;
  if (state === 'running')
    return (
      <Notice
        tone="info"
        icon="spinner"
        title={`${doing} ${all}…`}
        actions={<StopButton letters={letters} activity={view.activity} />}
      >
        {view.activity?.isConnecting
          ? connecting(letters)
          : `${formatNumber(done)} done, and ${formatNumber(seen)} looked through. It goes on if you leave this page.`}
        <progress aria-label={doing} max={confirmed} value={done} />
      </Notice>
    );

  const actions = (
    <>
      {state !== 'stopped' && done < confirmed && (
        <Button refusal={letters.busy} onClick={() => letters.ask('scan')}>
          Read again
        </Button>
      )}
      <Button kind="quiet" icon="close" label="Dismiss" isSmall onClick={() => setDismissed(true)} />
    </>
  );
  const part = `${formatNumber(done)} of ${all}`;
  if (problem)
    return (
      <Notice
        key="end"
        tone="trouble"
        title={`The ${action} failed after ${part}`}
        actions={actions}
        isAnnounced
      >
        <UserText text={problem.message} /> Those in hand at that moment may have been {did.toLowerCase()}{' '}
        too, so read again before you go on.
      </Notice>
    );
  if (done < confirmed)
    return (
      <Notice
        key="end"
        tone={state === 'stopped' ? 'info' : 'warning'}
        title={`${did} ${part}`}
        actions={actions}
        isAnnounced
      >
        {state === 'stopped'
          ? 'It was stopped. The rest are still there.'
          : 'The rest were not found. They have gone since the list was read, or another reader holds them.'}
      </Notice>
    );
  return (
    <Notice key="end" tone="working" title={`${did} ${all}`} actions={actions} isAnnounced>
      {action === 'retry' && 'Any that fail again will be listed when you refresh.'}
    </Notice>
  );
}
