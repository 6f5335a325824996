import type { VNode } from 'preact';
import { UNSAFE } from '../../common/terminal.ts';
import { unicodeEscape } from '../../common/text.ts';

/** Those, and the lone surrogates that stand for bytes which are not UTF-8. */
const HIDDEN = new RegExp(`(${UNSAFE.source}|\\p{Cs})`, 'u');
/** A body may be all control characters, and an element for each would hang the page. */
const MOST_MARKED = 1000;

/** For where there can be no markup, as in a title or a label. */
export function visibleText(text: string): string {
  return text.replace(new RegExp(HIDDEN, 'gu'), unicodeEscape);
}

/** Text from a user, a broker or a handler, with its control and direction characters made visible. */
export function UserText({ text }: { text: string }): VNode {
  const parts = text.split(HIDDEN);
  if (parts.length > 2 * MOST_MARKED) return <bdi>{visibleText(text)}</bdi>;
  return (
    <bdi>
      {parts.map((part, index) => (index % 2 ? <span class="control">{unicodeEscape(part)}</span> : part))}
    </bdi>
  );
}
