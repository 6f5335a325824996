import { setTimeout as wait } from 'node:timers/promises';

/** Waits for the time to pass, or for the signal, whichever comes first. */
export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await wait(ms, undefined, { signal }).catch(() => {});
}

/** Stops waiting for the work after `ms`. The work itself goes on. */
export function withDeadline<T>(work: Promise<T>, ms: number, late: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(late()), ms);
    void work.then(resolve, reject).then(() => clearTimeout(timer));
  });
}

/** As with `AbortSignal.timeout`, but the timer ends with the work. That one goes off all the same, and makes an error. */
export async function withTimeout<T>(ms: number, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const late = new AbortController();
  const timer = setTimeout(() => late.abort(), ms).unref();
  try {
    return await work(late.signal);
  } finally {
    clearTimeout(timer);
  }
}

/** Whether the work succeeded within `ms`. */
export function succeedsWithin(work: Promise<unknown>, ms: number): Promise<boolean> {
  return withDeadline(work, ms, () => new Error('Too late')).then(
    () => true,
    () => false,
  );
}

/** Gives a function that has `work` done soon. However often it is called in one turn of the event loop, that is once. */
export function coalesced(work: () => void): () => void {
  let isDue = false;
  return () => {
    if (isDue) return;
    isDue = true;
    setImmediate(() => {
      isDue = false;
      work();
    });
  };
}

/** The clock can be set, and a timer cannot be very long. */
const LONGEST_TIMER_MS = 60_000;

/** One timer for many deadlines. It goes off by the earliest, and `onDue` then sets it again for those that are left. */
export class DeadlineTimer {
  private readonly onDue: () => void;
  private at = Infinity;
  private timer: NodeJS.Timeout | undefined;

  constructor(onDue: () => void) {
    this.onDue = onDue;
  }

  setBy(at: number, now?: number): void {
    if (at >= this.at) return;
    clearTimeout(this.timer);
    this.at = at;
    const ms = Math.min(Math.max(1, Math.ceil(at - (now ?? performance.now()))), LONGEST_TIMER_MS);
    this.timer = setTimeout(() => {
      this.at = Infinity;
      this.onDue();
    }, ms).unref();
  }

  /** For good. */
  stop(): void {
    clearTimeout(this.timer);
    this.at = -Infinity;
  }
}

/** The pause after `failures` failures in a row: `firstMs` after one, then doubling up to `maxMs`. */
export function backoffMs(failures: number, { firstMs, maxMs }: { firstMs: number; maxMs: number }): number {
  return Math.min(maxMs, firstMs * 2 ** Math.min(failures - 1, 50));
}

/** Kubernetes keeps times to the second. */
export function timestamp(date: Date): string {
  return date.toISOString().replace(/\.\d+/, '');
}

/** No date that a message can have is both a count of seconds and one of milliseconds. */
const EARLIEST_IN_MS = 1e11;
const LATEST_MS = 8.64e15;

/** Whether a count of milliseconds is a date after the start of 1970. */
export function isInstant(ms: number): boolean {
  return ms > 0 && ms <= LATEST_MS;
}

/** A publisher's count since 1970, in seconds or milliseconds, as milliseconds. */
export function instantOf(value: unknown): number | undefined {
  if (typeof value !== 'number' || !isInstant(value)) return undefined;
  return value < EARLIEST_IN_MS ? value * 1000 : value;
}
