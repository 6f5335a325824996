import { useCallback, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { get, requestErrorOf, type RequestError } from './request.ts';

export const POLL_MS = 2000;
/** After this long with no answer, what is shown is marked as out of date. */
const LATE_MS = 10_000;

/** With neither `data` nor `error`, it is loading. With both, `data` is the last that came. */
export interface Polled<T> {
  data?: T;
  /** When `data` came, in milliseconds since 1970. */
  at?: number;
  error?: RequestError;
  /** The request under way has had no answer for a long time. */
  isLate?: boolean;
  /** Asks again now. */
  refresh: () => void;
}

/**
 * Reads an address, and again `everyMs` after each answer, while the tab is visible. With `Infinity` it reads once,
 * and with no address not at all.
 */
export function usePoll<T>(address: string | undefined, everyMs = POLL_MS): Polled<T> {
  const [state, setState] = useState<Omit<Polled<T>, 'refresh'> & { address?: string }>({});
  const [round, setRound] = useState(0);
  const askedAt = useRef({ address, round, at: -Infinity });

  useLayoutEffect(() => {
    if (address === undefined) return undefined;
    const stop = new AbortController();
    let timer: number | undefined;
    let isAsking = false;
    const keep = (change: typeof state): void => {
      if (!stop.signal.aborted)
        setState((last) => ({ ...(last.address === address && last), address, ...change }));
    };
    const askIn = (ms: number): void => {
      clearTimeout(timer);
      if (everyMs < Infinity) timer = window.setTimeout(() => void (document.hidden || ask()), ms);
    };
    async function ask(): Promise<void> {
      isAsking = true;
      const late = setTimeout(() => keep({ isLate: true }), LATE_MS);
      const answer = await get<T>(address ?? '', stop.signal).then(
        (data) => ({ data, at: Date.now(), error: undefined }),
        (error: unknown) => ({ error: requestErrorOf(error) }),
      );
      clearTimeout(late);
      isAsking = false;
      if (stop.signal.aborted) return;
      askedAt.current = { address, round, at: Date.now() };
      keep({ ...answer, isLate: false });
      askIn(everyMs);
    }

    document.addEventListener('visibilitychange', () => isAsking || askIn(0), stop);
    // A change of pace alone is no cause to ask again at once.
    const last = askedAt.current;
    const isAnswered = last.address === address && last.round === round && last.at > 0;
    if (isAnswered) askIn(last.at + everyMs - Date.now());
    else void ask();
    return () => {
      stop.abort();
      clearTimeout(timer);
    };
  }, [address, everyMs, round]);

  const refresh = useCallback(() => setRound((last) => last + 1), []);
  return { ...(state.address === address && state), refresh };
}

export function isOutOfDate({ error, isLate }: Polled<unknown>): boolean {
  return Boolean(error ?? isLate);
}
