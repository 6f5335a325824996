import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Button } from '../parts/button.tsx';
import { Dialog } from '../parts/dialog.tsx';
import { ErrorNotice } from '../parts/states.tsx';
import type { Commands } from './commands.ts';

interface ConfirmProps {
  title: string;
  verb: string;
  children: ComponentChildren;
  commands: Commands;
  onConfirm: () => Promise<boolean>;
  onClose: () => void;
}

/** Stays open while the request runs, and if it fails. To close it does not take the request back. */
export function Confirm({ title, verb, children, commands, onConfirm, onClose }: ConfirmProps): VNode {
  const [hasAsked, setAsked] = useState(false);
  const isBusy = hasAsked && commands.isBusy;
  const submit = async (): Promise<void> => {
    setAsked(true);
    if (await onConfirm()) onClose();
  };
  return (
    <Dialog
      title={title}
      onClose={onClose}
      onSubmit={() => void submit()}
      footer={
        <>
          <Button onClick={onClose}>{isBusy ? 'Close' : 'Cancel'}</Button>
          <Button kind="primary" isSubmit isBusy={commands.isBusy}>
            {verb}
          </Button>
        </>
      }
    >
      {children}
      {isBusy && (
        <p class="muted" role="status">
          Waiting for the answer. The request stands if you close this.
        </p>
      )}
      {hasAsked && commands.error && <ErrorNotice error={commands.error} />}
    </Dialog>
  );
}
