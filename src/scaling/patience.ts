// What a group learns from scale-ins that it had to undo.

const REGRET_WITHIN_MS = 15_000;
const HOLD_MS = { first: 2000, longest: 60_000, halfLife: 300_000 };
/** Up to this many times the rate at the scale-in, the load counts as unchanged. */
const SAME_RATE = 1.25;
const LESSON_MS = 600_000;

/** A size at a rate of arrivals. */
interface Moment {
  replicas: number;
  perMs: number;
  at: number;
}

export interface Patience {
  hold: { ms: number; learntAt: number };
  /** Just before the last scale-in. */
  shrankFrom: Moment | undefined;
  /**
   * A size that the load turned out to need, though the figures said otherwise. A handler that is bound by
   * its CPU looks quick in a worker with few messages, and slow in a full one.
   */
  lesson: Moment | undefined;
}

export const HASTY: Patience = {
  hold: { ms: HOLD_MS.first, learntAt: 0 },
  shrankFrom: undefined,
  lesson: undefined,
};

export function holdMsOf({ hold }: Patience, now: number): number {
  return Math.max(HOLD_MS.first, hold.ms / 2 ** ((now - hold.learntAt) / HOLD_MS.halfLife));
}

/** The workers that the last lesson asks for. They fall with the rate. */
export function learntFloor({ lesson }: Patience, perMs: number, now: number): number {
  if (!lesson || now - lesson.at > LESSON_MS) return 0;
  return Math.round(lesson.replicas * Math.min(1, perMs / lesson.perMs));
}

export function afterResize(
  patience: Patience,
  before: Moment & { batchAt: number },
  replicas: number,
): Patience {
  if (replicas < before.replicas) return { ...patience, shrankFrom: before };
  const { shrankFrom } = patience;
  if (replicas === before.replicas || !shrankFrom) return patience;
  const [heldMs, lullMs] = [holdMsOf(patience, before.at), before.at - shrankFrom.at];
  const settled = { ...patience, shrankFrom: undefined };
  if (lullMs > Math.max(REGRET_WITHIN_MS, heldMs)) return settled;
  const isSameLoad = before.batchAt < shrankFrom.at && before.perMs <= SAME_RATE * shrankFrom.perMs;
  // The size that was left may have been one for a backlog, and far more than the load needs.
  if (isSameLoad && shrankFrom.perMs > 0)
    return {
      ...settled,
      lesson: { ...shrankFrom, replicas: Math.min(shrankFrom.replicas, 2 * before.replicas) },
    };
  // The load came back. Next time, hold for half as long again as would have bridged the lull.
  return {
    ...settled,
    hold: { ms: Math.min(HOLD_MS.longest, 1.5 * (heldMs + lullMs)), learntAt: before.at },
  };
}
