import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { GroupDetail } from '../../console/api.ts';
import { Button } from '../parts/button.tsx';
import { Notice } from '../parts/notice.tsx';
import { UserText } from '../parts/user-text.tsx';
import type { Commands } from './commands.ts';
import { Confirm } from './confirm.tsx';
import { SendDialog } from './send-dialog.tsx';

export function GroupActions({ detail, commands }: { detail: GroupDetail; commands: Commands }): VNode {
  const [dialog, setDialog] = useState<'send' | 'pause'>();
  const { isPaused, report } = detail;
  const close = (): void => setDialog(undefined);
  return (
    <div class="row">
      <Button icon="send" refusal={commands.refusalOf('send')} onClick={() => setDialog('send')}>
        Send a message
      </Button>
      <Button
        icon={isPaused ? 'play' : 'pause'}
        kind={isPaused ? 'primary' : undefined}
        refusal={commands.refusalOf('pause')}
        isBusy={isPaused && commands.isBusy && !dialog}
        onClick={() => (isPaused ? void commands.ask('pause', { isPaused: false }) : setDialog('pause'))}
      >
        {isPaused ? 'Resume' : 'Pause'}
      </Button>
      {dialog === 'send' && <SendDialog name={report.name} commands={commands} onClose={close} />}
      {dialog === 'pause' && (
        <Confirm
          title={`Pause ${report.name}?`}
          verb="Pause"
          commands={commands}
          onConfirm={() => commands.ask('pause', { isPaused: true })}
          onClose={close}
        >
          <p>
            {report.scaleTargetRef
              ? 'Its workload is scaled to zero.'
              : 'Its workers finish what they hold, and then stop.'}{' '}
            Messages wait at the broker until you resume it.
          </p>
        </Confirm>
      )}
    </div>
  );
}

/** It stays in view, since the button that led to it may be far down the page. */
export function Outcome({ commands: { result, error, reset } }: { commands: Commands }): VNode {
  // A screen reader hears it only if it comes after the dialog has closed.
  const [message, setMessage] = useState<string>();
  useEffect(() => setMessage((result ?? error)?.message), [result, error]);
  return (
    <div class="outcome" role="status">
      {message && (result ?? error) && (
        <Notice
          tone={error ? 'trouble' : 'working'}
          actions={<Button kind="quiet" isSmall icon="close" label="Dismiss" onClick={reset} />}
        >
          <UserText text={message} />
        </Notice>
      )}
    </div>
  );
}
