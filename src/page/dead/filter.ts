// The filter in the page's address, as the server takes it and as a person reads it. Pure.
import type { LetterFilter } from '../../console/dead/api.ts';

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];

export const TIMES = new Map<string, { words: string; filter: LetterFilter }>([
  ['15m', { words: 'in the last 15 minutes', filter: { since: 15 * MINUTE } }],
  ['1h', { words: 'in the last hour', filter: { since: HOUR } }],
  ['1d', { words: 'in the last day', filter: { since: DAY } }],
  ['7d', { words: 'in the last week', filter: { since: 7 * DAY } }],
  ['over-1h', { words: 'over an hour ago', filter: { olderThan: HOUR } }],
  ['over-1d', { words: 'over a day ago', filter: { olderThan: DAY } }],
  ['over-7d', { words: 'over a week ago', filter: { olderThan: 7 * DAY } }],
  ['over-30d', { words: 'over 30 days ago', filter: { olderThan: 30 * DAY } }],
]);

export const NO_FILTER = {
  text: undefined,
  reason: undefined,
  key: undefined,
  died: undefined,
  from: undefined,
};

const REASONS = new Map([
  ['attempts-exhausted', { name: 'Out of attempts', why: 'Every attempt failed.' }],
  ['permanent-error', { name: 'Permanent error', why: 'The handler said that no retry would help.' }],
  ['expired', { name: 'Expired', why: 'It was too old to be worth handling.' }],
  ['poison', { name: 'Poison', why: 'It kept crashing its handler or its worker.' }],
]);

export function reasonName(reason: string | undefined): string {
  return reason === undefined ? 'Not from Drover' : (REASONS.get(reason)?.name ?? reason);
}

export function reasonWhy(reason: string | undefined): string | undefined {
  return reason === undefined ? 'The broker or another program put it here.' : REASONS.get(reason)?.why;
}

export function filterIn(query: URLSearchParams): LetterFilter {
  const [text, reason, key, group] = ['text', 'reason', 'key', 'group'].map(
    (name) => query.get(name) || undefined,
  );
  return { text, reason, key, group, ...TIMES.get(query.get('died') ?? '')?.filter };
}

/** Each condition but the error group, as a name and a value. */
export function conditionsOf({ text, reason, key, since, olderThan }: LetterFilter): [string, string][] {
  const time = [...TIMES.values()].find(
    ({ filter }) => filter.since === since && filter.olderThan === olderThan,
  );
  const all = {
    Text: text,
    Reason: reason && reasonName(reason),
    Key: key,
    Died: time && `${time.words}, as of when the list was read`,
  };
  return Object.entries(all).flatMap(([name, value]) => (value ? [[name, value]] : []));
}
