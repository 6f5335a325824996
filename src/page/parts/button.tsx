import type { ComponentChildren, VNode } from 'preact';
import { useId, useState } from 'preact/hooks';
import { Icon, type IconName } from './icon.tsx';

interface Props {
  children?: ComponentChildren;
  onClick?: () => void;
  kind?: 'primary' | 'danger' | 'quiet';
  icon?: IconName;
  /** For a button whose text does not say enough, or that has none. */
  label?: string;
  /** Why it may not be used. The button can still take the focus, so that everyone can read this. */
  refusal?: string | undefined;
  isBusy?: boolean | undefined;
  isSmall?: boolean;
  isSubmit?: boolean;
}

export function Button(props: Props): VNode {
  const { children, onClick, kind, icon, label, refusal, isBusy, isSmall, isSubmit } = props;
  const id = useId();
  const [isDismissed, setDismissed] = useState(false);
  const isOff = Boolean(refusal) || isBusy;
  return (
    <span class="has-tip" onMouseLeave={() => setDismissed(false)}>
      <button
        type={isSubmit ? 'submit' : 'button'}
        class={['button', kind, isSmall && 'small', !children && 'square'].filter(Boolean).join(' ')}
        aria-label={label}
        aria-disabled={isOff || undefined}
        aria-describedby={refusal ? id : undefined}
        onClick={(event) => (isOff ? event.preventDefault() : onClick?.())}
        onKeyDown={({ key }) => setDismissed(key === 'Escape')}
        onBlur={() => setDismissed(false)}
      >
        {isBusy ? <Icon name="spinner" /> : icon && <Icon name={icon} />}
        {children}
      </button>
      {refusal && (
        <span id={id} role="tooltip" class="tip" hidden={isDismissed}>
          {refusal}
        </span>
      )}
    </span>
  );
}
