import type { ComponentChildren, VNode } from 'preact';
import type { Health } from '../../console/api.ts';
import { Icon } from './icon.tsx';

/** With no health, it is a plain tag. */
export function Badge({ health, children }: { health?: Health; children: ComponentChildren }): VNode {
  return (
    <span class={`badge ${health ?? ''}`}>
      {health && <Icon name={health} />}
      {children}
    </span>
  );
}
