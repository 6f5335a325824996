// The slots that a load calls for.
import type { ArrivalRate } from './arrivals.ts';

export interface Load {
  arrivals: Pick<ArrivalRate, 'perMs' | 'seenForMs'>;
  /** Infinity while it is unknown, which comes to a slot for each message. */
  handlingMs: number;
  running: number;
  waiting: number;
}

export interface Demand {
  /** For the messages that keep coming, and those that will be running for a while yet. */
  steady: number;
  /** The standard error of that, which is large while few messages have been counted. */
  standardError: number;
  /** The standard deviation of the slots in use, as messages come and end at random. */
  deviation: number;
  /** To clear what waits within the drain time. */
  backlog: number;
}

/**
 * The steady part is what will be running one drain time from now. For short messages that is the rate times
 * the handling time. For long ones it is mostly what runs already.
 */
export function demandOf({ arrivals, handlingMs, running, waiting }: Load, drainTimeMs: number): Demand {
  const stillRunning = Math.exp(-drainTimeMs / handlingMs);
  const stayMs = handlingMs === Infinity ? drainTimeMs : handlingMs * (1 - stillRunning);
  // A rate is carried no further ahead than it has been seen.
  const arriving = arrivals.perMs * Math.min(stayMs, arrivals.seenForMs);
  return {
    steady: running * stillRunning + arriving,
    standardError: arriving / Math.sqrt(Math.max(1, arrivals.perMs * arrivals.seenForMs)),
    deviation: Math.sqrt(arriving),
    backlog: waiting * Math.min(1, handlingMs / drainTimeMs),
  };
}
