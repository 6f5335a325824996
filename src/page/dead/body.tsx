import type { ComponentChildren, VNode } from 'preact';
import { useMemo } from 'preact/hooks';
import type { LetterView } from '../../console/dead/api.ts';
import { formatBytes } from '../format.ts';
import { Button } from '../parts/button.tsx';
import { Card } from '../parts/card.tsx';
import { UserText } from '../parts/user-text.tsx';
import { setQuery, useRoute } from '../router.ts';
import { hexDump, indentJson, isJson } from './body-forms.ts';

/** More would freeze the page, and no one reads it there. */
const SHOWN = { characters: 100_000, hexBytes: 16_384, colouredPieces: 3000 };
const FORMS = { json: 'JSON', text: 'Text', hex: 'Hex' };

type Form = keyof typeof FORMS;
type Letter = NonNullable<LetterView['letter']>;
type Content = NonNullable<Letter['body']>;

interface Props {
  letter: Letter;
  isWhole: boolean;
  /** What is said above it about a part that is missing. */
  children?: ComponentChildren;
}

export function Body({ letter: { body, bytes, fingerprint }, isWhole, children }: Props): VNode {
  const wanted = useRoute().query.get('as');
  const forms = useMemo(() => (body ? formsOf(body, isWhole) : []), [fingerprint, isWhole]);
  const form = forms.find((one) => one === wanted) ?? forms[0];
  const shown = useMemo(() => body && form && render(body, form), [fingerprint, isWhole, form]);
  const aside = body && bytes > 0 && (
    <div class="row">
      <span class="muted">{formatBytes(bytes)}</span>
      <div class="segments" role="group" aria-label="Show the body as">
        {forms.map((one) => (
          <button key={one} type="button" aria-pressed={one === form} onClick={() => setQuery({ as: one })}>
            {FORMS[one]}
          </button>
        ))}
      </div>
      {isWhole && (
        <Button isSmall icon="down" onClick={() => save(body, `dead-letter-${fingerprint}`)}>
          Save
        </Button>
      )}
    </div>
  );
  return (
    <Card title="Body" aside={aside}>
      <div class="card-body stack">
        {children}
        {bytes === 0 && (
          <p class="muted">{body === null ? 'The message has no body.' : 'The body is empty.'}</p>
        )}
        {shown && (
          <pre class={`dead-code ${form}`} tabIndex={0} role="group" aria-label="The body">
            {shown.content}
          </pre>
        )}
        {shown && shown.isCut && isWhole && (
          <p class="muted">Only the start is shown. Save the body to see all of it.</p>
        )}
      </div>
    </Card>
  );
}

/** The best comes first. */
function formsOf(body: Content, isWhole: boolean): Form[] {
  if (typeof body !== 'string') return ['hex', 'text'];
  return isWhole && isJson(body) ? ['json', 'text', 'hex'] : ['text', 'hex'];
}

function render(body: Content, form: Form): { content: ComponentChildren; isCut: boolean } {
  if (form === 'hex') {
    const start = bytesOf(body, SHOWN.hexBytes + 1);
    return { content: hexDump(start.subarray(0, SHOWN.hexBytes)), isCut: start.length > SHOWN.hexBytes };
  }
  const text =
    typeof body === 'string' ? body : new TextDecoder().decode(bytesOf(body, 4 * SHOWN.characters));
  if (form === 'text')
    return {
      content: <UserText text={text.slice(0, SHOWN.characters)} />,
      isCut: text.length > SHOWN.characters,
    };
  const { pieces, isCut } = indentJson(text, SHOWN.characters);
  if (pieces.length > SHOWN.colouredPieces)
    return { content: <UserText text={pieces.map((piece) => piece.text).join('')} />, isCut };
  const content = pieces.map(({ kind, text: piece }) =>
    kind === 'plain' ? (
      piece
    ) : (
      <span class={`json-${kind}`}>
        <UserText text={piece} />
      </span>
    ),
  );
  return { content, isCut };
}

/** At least the first `wanted` of them. */
function bytesOf(body: Content, wanted = Infinity): Uint8Array<ArrayBuffer> {
  if (typeof body === 'string') return new TextEncoder().encode(body.slice(0, wanted));
  const binary = atob(body.base64.slice(0, 4 * Math.ceil(wanted / 3)));
  return new Uint8Array(binary.length).map((_, index) => binary.charCodeAt(index));
}

function save(body: Content, name: string): void {
  // With no type that a browser would show, and so run.
  const href = URL.createObjectURL(new Blob([bytesOf(body)], { type: 'application/octet-stream' }));
  Object.assign(document.createElement('a'), { href, download: name }).click();
  URL.revokeObjectURL(href);
}
