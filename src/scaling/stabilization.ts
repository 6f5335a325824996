// Delays a scale-in, so that a lull costs no restart. The delay grows when a scale-in has to be undone.

const UNDONE_WITHIN_MS = 15_000;
const HOLD_MS = { first: 2000, longest: 60_000, halfLife: 300_000 };
/** Up to this many times the rate at the scale-in, the load counts as unchanged. */
const SAME_RATE = 1.25;
const FLOOR_LASTS_MS = 600_000;

/** A size that the load called for. */
export interface Peak {
  replicas: number;
  at: number;
  holdMs: number;
}

/** A size at a rate of arrivals. */
interface SizeAtRate {
  replicas: number;
  perMs: number;
  at: number;
}

export interface Stabilization {
  hold: { ms: number; learntAt: number };
  /** Just before the last scale-in. */
  shrankFrom: SizeAtRate | undefined;
  /**
   * A size that the load turned out to need, though the figures said otherwise. A handler that is bound by
   * its CPU looks quick in a worker with few messages, and slow in a full one.
   */
  floor: SizeAtRate | undefined;
}

export const INITIAL_STABILIZATION: Stabilization = {
  hold: { ms: HOLD_MS.first, learntAt: 0 },
  shrankFrom: undefined,
  floor: undefined,
};

/** Adds the latest to those that are still held, and that it does not outlast at their own size. */
export function addPeak(peaks: Peak[], latest: Peak, longestMs: number): Peak[] {
  const endOf = ({ at, holdMs }: Peak): number => at + Math.min(holdMs, longestMs);
  const matters = (peak: Peak): boolean =>
    endOf(peak) > latest.at && (peak.replicas > latest.replicas || endOf(peak) > endOf(latest));
  return [...peaks.filter(matters), latest];
}

export function holdMsOf({ hold }: Stabilization, now: number): number {
  return Math.max(HOLD_MS.first, hold.ms / 2 ** ((now - hold.learntAt) / HOLD_MS.halfLife));
}

/** The workers that the learnt floor asks for. They fall with the rate. */
export function learntFloor({ floor }: Stabilization, perMs: number, now: number): number {
  if (!floor || now - floor.at > FLOOR_LASTS_MS) return 0;
  return Math.round(floor.replicas * Math.min(1, perMs / floor.perMs));
}

export function afterResize(
  stabilization: Stabilization,
  before: SizeAtRate & { burstAt: number },
  replicas: number,
): Stabilization {
  if (replicas < before.replicas) return { ...stabilization, shrankFrom: before };
  const { shrankFrom } = stabilization;
  if (replicas === before.replicas || !shrankFrom) return stabilization;
  const [heldMs, lullMs] = [holdMsOf(stabilization, before.at), before.at - shrankFrom.at];
  const settled = { ...stabilization, shrankFrom: undefined };
  if (lullMs > Math.max(UNDONE_WITHIN_MS, heldMs)) return settled;
  if (before.burstAt >= shrankFrom.at || shrankFrom.perMs === 0) {
    // The load came back. Next time, hold for half as long again as would have bridged the lull.
    const ms = Math.min(HOLD_MS.longest, 1.5 * (heldMs + lullMs));
    return { ...settled, hold: { ms, learntAt: before.at } };
  }
  if (before.perMs > SAME_RATE * shrankFrom.perMs) return settled;
  // The size that was left may have been one for a backlog, and far more than the load needs.
  const floor = { ...shrankFrom, replicas: Math.min(shrankFrom.replicas, 2 * before.replicas) };
  return { ...settled, floor };
}
