import type { VNode } from 'preact';
import type { SettleRequest } from '../../console/dead/api.ts';
import { formatCount } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Dialog } from '../parts/dialog.tsx';
import { ErrorNotice } from '../parts/states.tsx';
import { post } from '../request.ts';
import { navigate } from '../router.ts';
import { useAction } from '../use-action.ts';
import { Facts } from './facts.tsx';
import type { Letters } from './use-letters.ts';

/** It is fixed when the button is pressed, so that a later poll cannot change what the user agrees to. */
export interface Proposal extends SettleRequest {
  /** What the letters have in common. */
  conditions: [string, string][];
}

export type Propose = (proposal: Proposal) => void;

interface ButtonsProps {
  letters: Letters;
  propose: Propose;
  choice: Omit<Proposal, 'action'>;
  /** Follows the verb on the button, as in "all". */
  suffix?: string;
  /** For buttons in a row, which a screen reader has to tell apart. */
  about?: string;
}

export function SettleButtons({ letters, propose, choice, suffix = '', about }: ButtonsProps): VNode {
  const button = (action: Proposal['action'], verb: string): VNode => (
    <Button
      icon={action === 'retry' ? 'retry' : 'trash'}
      isSmall={about !== undefined}
      label={about && `${verb} ${about}`}
      refusal={letters.refusal}
      onClick={() => propose({ ...choice, action })}
    >
      {`${verb} ${suffix}`.trim()}
    </Button>
  );
  return (
    <div class="row dead-buttons">
      {button('retry', 'Retry')}
      {button('purge', 'Purge')}
    </div>
  );
}

interface Props {
  letters: Letters;
  proposal: Proposal;
  /** The list, to which one letter's view gives way. */
  back: string;
  onClose: () => void;
}

export function Confirm({ letters, proposal: { conditions, ...request }, back, onClose }: Props): VNode {
  const { isBusy, error, run } = useAction<unknown>();
  const { action, count, filter } = request;
  const verb = action === 'retry' ? 'Retry' : 'Purge';
  const [they, them] = count === 1 ? ['It goes', 'it'] : ['They go', 'them'];
  const others = letters.polled.data?.snapshot?.shortfall
    ? 'outside the part that was read'
    : 'that have died since the list was read';
  async function submit(): Promise<void> {
    const isStarted = await run(() => post(letters.api('settle'), request));
    letters.polled.refresh();
    if (!isStarted) return;
    onClose();
    if (filter.fingerprint) navigate(back);
    scrollTo(0, 0);
  }
  return (
    <Dialog
      title={`${verb} ${formatCount(count, 'dead letter')}?`}
      onClose={onClose}
      onSubmit={() => void submit()}
      footer={
        <>
          <Button onClick={onClose}>Cancel</Button>
          <Button kind={action === 'retry' ? 'primary' : 'danger'} isSubmit isBusy={isBusy}>
            {verb} {formatCount(count, 'letter')}
          </Button>
        </>
      }
    >
      <p>
        {action === 'retry'
          ? `${they} back to ${letters.name}, to start again at attempt 1.`
          : `This deletes ${them} for good.`}{' '}
        {!filter.fingerprint && `Letters ${others} are left alone.`}
      </p>
      <div class="dead-conditions">
        <Facts facts={[['Group', `${letters.namespace}/${letters.name}`], ...conditions]} maxLength={300} />
      </div>
      {error && <ErrorNotice error={error} />}
    </Dialog>
  );
}
