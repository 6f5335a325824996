import type { ComponentChildren, VNode } from 'preact';
import { useId } from 'preact/hooks';

interface Props {
  title: string;
  /** Beside the title: a count, or buttons. */
  aside?: ComponentChildren;
  /** A table goes from edge to edge. Anything else goes in a `<div class="card-body">`. */
  children: ComponentChildren;
}

export function Card({ title, aside, children }: Props): VNode {
  const id = useId();
  return (
    <section class="card" aria-labelledby={id}>
      <div class="card-head">
        <h2 id={id}>{title}</h2>
        {aside}
      </div>
      {children}
    </section>
  );
}
