import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Notice } from '../parts/notice.tsx';
import { UserText } from '../parts/user-text.tsx';
import type { Commands } from './commands.ts';
import { Confirm } from './confirm.tsx';

interface Props {
  name: string;
  commands: Commands;
  onClose: () => void;
}

/** From lines of `name: value`. It gives a sentence if a line is wrong. */
function headersOf(text: string): Record<string, string> | string {
  const headers = new Map<string, string>();
  for (const line of text.split('\n').filter((one) => one.trim())) {
    const [, name, value = ''] = /^\s*([^:=\s][^:=]*?)\s*[:=](.*)$/.exec(line) ?? [];
    if (!name) return `Write each header as "name: value", which "${line}" is not.`;
    if (headers.has(name)) return `The header "${name}" is there twice. Keep one.`;
    headers.set(name, value.trim());
  }
  return Object.fromEntries(headers);
}

export function SendDialog({ name, commands, onClose }: Props): VNode {
  const [body, setBody] = useState('');
  const [key, setKey] = useState('');
  const [lines, setLines] = useState('');
  const [mistake, setMistake] = useState<string>();
  const send = async (): Promise<boolean> => {
    const headers = headersOf(lines);
    setMistake(typeof headers === 'string' ? headers : undefined);
    return typeof headers !== 'string' && commands.ask('send', { body, key: key || undefined, headers });
  };
  return (
    <Confirm
      title={`Send a message to ${name}`}
      verb="Send"
      commands={commands}
      onConfirm={send}
      onClose={onClose}
    >
      <p class="muted">It goes to the group's own source, and is handled like any other.</p>
      <label class="field">
        Body
        <textarea
          class="mono"
          rows={6}
          spellcheck={false}
          value={body}
          onInput={({ currentTarget }) => setBody(currentTarget.value)}
        />
      </label>
      <label class="field">
        <span>
          Key <span class="optional">optional</span>
        </span>
        <input
          class="mono"
          spellcheck={false}
          value={key}
          onInput={({ currentTarget }) => setKey(currentTarget.value)}
        />
      </label>
      <label class="field">
        <span>
          Headers <span class="optional">optional, one to a line</span>
        </span>
        <textarea
          class="mono"
          rows={2}
          spellcheck={false}
          placeholder="name: value"
          aria-invalid={Boolean(mistake)}
          value={lines}
          onInput={({ currentTarget }) => setLines(currentTarget.value)}
        />
      </label>
      {mistake && (
        <Notice tone="trouble" isAnnounced>
          <UserText text={mistake} />
        </Notice>
      )}
    </Confirm>
  );
}
