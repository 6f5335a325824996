import type { ComponentChildren, VNode } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';

interface Props {
  title: string;
  children: ComponentChildren;
  /** The buttons at its foot. The first field or button takes the focus, so put the harmless one first. */
  footer: ComponentChildren;
  /** On Escape. The caller then stops rendering it. */
  onClose: () => void;
  /** On a button with `isSubmit`, or Enter in a field. */
  onSubmit?: () => void;
}

/** Open for as long as it is rendered. The focus then goes back to where it was. */
export function Dialog({ title, children, footer, onClose, onSubmit }: Props): VNode {
  const ref = useRef<HTMLDialogElement>(null);
  const id = useId();
  useLayoutEffect(() => {
    const dialog = ref.current;
    dialog?.showModal();
    return () => dialog?.close();
  }, []);
  return (
    <dialog ref={ref} aria-labelledby={id} onCancel={onClose}>
      <form
        onSubmit={(event) => {
          event.preventDefault();
          onSubmit?.();
        }}
      >
        <h2 id={id}>{title}</h2>
        <div class="stack">{children}</div>
        <div class="dialog-foot">{footer}</div>
      </form>
    </dialog>
  );
}
