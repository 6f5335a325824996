import { useEffect, useRef, useState } from 'preact/hooks';
import type { GroupDetail } from '../../console/api.ts';
import type { DeadView, LetterFilter } from '../../console/dead/api.ts';
import { groupApi, post } from '../request.ts';
import { hrefOf, searchOf, type Query } from '../router.ts';
import { useAction, type Acting } from '../use-action.ts';
import { POLL_MS, usePoll, type Polled } from '../use-poll.ts';

export const BUSY_POLL_MS = 500;
const TYPING_MS = 200;
const BUSY = {
  scan: 'Wait until the letters have been read, or stop the reading.',
  settle: 'A retry or a purge is under way. Wait for it, or stop it.',
  fetch: 'A letter is being fetched. Wait for it, or stop it.',
};

export interface GroupProps {
  namespace: string;
  name: string;
  detail: GroupDetail;
}

/** What each part of the view needs. */
export interface Letters extends GroupProps {
  /** While the filter changes, it still has the last answer. */
  polled: Polled<DeadView>;
  /** Whether that answer is for the filter in the address. */
  isCurrent: boolean;
  api: (...rest: string[]) => string;
  href: (rest: string[], query?: Query) => string;
  asking: Acting<unknown>;
  ask: (what: 'scan' | 'stop' | 'fetch', body?: object) => void;
  /** Why the broker cannot be asked for more now. */
  busy: string | undefined;
  /** Why nothing can be retried or purged now. */
  refusal: string | undefined;
}

export function useLetters(props: GroupProps, filter: LetterFilter, offset: number): Letters {
  const { namespace, name, detail } = props;
  const api = (...rest: string[]): string => groupApi(namespace, name, 'dead', ...rest);
  const text = useSettled(filter.text);
  const key = useSettled(filter.key);
  const query = Object.entries({ ...filter, text, key, offset }).map(
    ([field, value]) => [field, value?.toString()] as const,
  );
  const last = useRef<Pick<Polled<DeadView>, 'data' | 'at'>>({});
  const fresh = usePoll<DeadView>(
    api() + searchOf(Object.fromEntries(query)),
    last.current.data?.activity ? BUSY_POLL_MS : POLL_MS,
  );
  const [, setBusy] = useState(false);
  if (fresh.data) last.current = { data: fresh.data, at: fresh.at };
  const polled = { ...fresh, ...last.current };
  const view = polled.data;
  // The pace of the poll follows from its answer, which takes one more rendering.
  useEffect(() => setBusy(Boolean(view?.activity)), [view?.activity]);

  const asking = useAction<unknown>();
  const ask: Letters['ask'] = (what, body = {}) =>
    void asking.run(() => post(api(what), body)).then(fresh.refresh);

  // Only opening the view starts a scan by itself, and only if the server has nothing to show.
  const hasLooked = useRef(false);
  useEffect(() => {
    if (!view || hasLooked.current) return;
    hasLooked.current = true;
    if (!view.snapshot && !view.activity) ask('scan');
  });

  const isCurrent = Boolean(fresh.data) && text === filter.text && key === filter.key;
  const busy = view?.activity && BUSY[view.activity.kind];
  return {
    ...props,
    polled,
    isCurrent,
    api,
    href: (rest, kept) => hrefOf(['groups', namespace, name, 'dead', ...rest], kept),
    asking,
    ask,
    busy,
    refusal: detail.refusals.settleDead ?? busy ?? (isCurrent ? undefined : 'The letters are being counted.'),
  };
}

/** Follows a value once it has stopped changing, since each search goes through every letter. */
function useSettled(value: string | undefined): string | undefined {
  const [settled, setSettled] = useState(value);
  useEffect(() => {
    const timer = setTimeout(() => setSettled(value), TYPING_MS);
    return () => clearTimeout(timer);
  }, [value]);
  return value === undefined ? value : settled;
}
