import { ProblemError } from '../common/problem.ts';
import { withDeadline } from '../common/time.ts';
import { misbehaves } from './connect-problems.ts';
import type { Monitor } from './contract.ts';

/** A reading is many requests, and each may be just in time. */
const READING_TIMEOUT_MS = 30_000;

/** A number that a broker gave, if it can be a count or an offset. */
export function counted(value: unknown): number {
  if (typeof value === 'number' && Number.isSafeInteger(value) && value >= 0) return value;
  throw misbehaves('The broker', 'reported a count that is negative, too large or not a number');
}

/** Holds a monitor to its contract, whatever its server says: a reading is a count or a ProblemError, in time. */
export function checked(monitor: Monitor): Monitor {
  const [waiting, deadLetters] = [monitor.waiting.bind(monitor), monitor.deadLetters.bind(monitor)];
  monitor.waiting = async (enough) => {
    const depth = await check(waiting(enough));
    counted(monitor.held ?? 0);
    return depth;
  };
  monitor.deadLetters = () => check(deadLetters());
  return monitor;
}

async function check(reading: Promise<number>): Promise<number> {
  const late = (): Error =>
    new ProblemError('BrokerUnreachable', 'The broker is slow to answer. Check its load, and the network.');
  try {
    return counted(await withDeadline(reading, READING_TIMEOUT_MS, late));
  } catch (error) {
    throw error instanceof ProblemError ? error : misbehaves('The broker');
  }
}
