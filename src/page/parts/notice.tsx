import type { ComponentChildren, VNode } from 'preact';
import type { Health } from '../../console/api.ts';
import { Icon, type IconName } from './icon.tsx';

interface Props {
  tone: Health | 'info';
  icon?: IconName;
  title?: ComponentChildren;
  children?: ComponentChildren;
  /** Buttons, at its end. */
  actions?: ComponentChildren;
  /** Has a screen reader say it as it appears or changes. Not for text that changes with each poll. */
  isAnnounced?: boolean;
}

export function Notice({ tone, icon, title, children, actions, isAnnounced }: Props): VNode {
  const role = tone === 'trouble' || tone === 'warning' ? 'alert' : 'status';
  return (
    <div class={`notice ${tone}`}>
      <Icon name={icon ?? tone} />
      <div class="notice-text" role={isAnnounced ? role : undefined}>
        {title && <strong>{title}</strong>}
        {children && <div>{children}</div>}
      </div>
      {actions && <div class="row">{actions}</div>}
    </div>
  );
}
