// Raises a policy's minimum while a window of its schedule is open, or about to open. Pure.
import { nextTimes } from '../api/cron.ts';
import type { ScheduleEntry } from '../api/schedule.ts';
import type { Policy } from './policy.ts';
import { leadMs, type Startup } from './startup.ts';
import { describeWindow, openWindow } from './windows.ts';

/** What was last worked out for one entry, so that most readings only compare times. */
export interface Outlook {
  at: number;
  /** Windows that start by then count as open. It never goes back, so a shorter lead stops no worker. */
  horizon: number;
  nextStart: number;
  open: { replicas: number; end: number; because: string } | undefined;
}

/** `previous` is what this last gave for the same policy, or else empty. `now` is in milliseconds since 1970. */
export function underSchedule(
  policy: Policy,
  previous: Outlook[],
  startup: Startup,
  now: number,
): { policy: Policy; outlooks: Outlook[] } {
  const { schedule, paused, fixedReplicas, minReplicas } = policy;
  if (!schedule || paused || fixedReplicas !== undefined) return { policy, outlooks: previous };
  const outlooks = schedule.map((entry, index) =>
    outlookOf(entry, previous[index], now, now + leadMs(startup, entry.minReplicas)),
  );
  const [largest] = outlooks
    .flatMap(({ open }) => open ?? [])
    .toSorted((a, b) => b.replicas - a.replicas || b.end - a.end);
  if (!largest || largest.replicas <= minReplicas) return { policy, outlooks };
  return { policy: { ...policy, minReplicas: largest.replicas, raisedBecause: largest.because }, outlooks };
}

function outlookOf(entry: ScheduleEntry, previous: Outlook | undefined, now: number, ahead: number): Outlook {
  // The machine's clock can be set back.
  const known = previous && previous.at <= now ? previous : undefined;
  if (known && ahead < known.nextStart && now < (known.open?.end ?? Infinity)) return known;
  const horizon = Math.max(ahead, known?.horizon ?? ahead);
  const window = openWindow(entry, now, horizon);
  const [nextStart = Infinity] = nextTimes(entry.start, entry.timeZone, horizon, 1);
  const open = window && {
    replicas: entry.minReplicas,
    end: window.end,
    because: `the schedule "${entry.start}" asks for it ${describeWindow(window)}`,
  };
  return { at: now, horizon, nextStart, open };
}
