/** Bounds the memory that a broker which confirms nothing can tie up. */
const MAX_EXTRA_FOR_SLOW = 100;

export interface IntakeState {
  /** `concurrency`, or fewer where bodies are large. */
  slots: number;
  /** The worker drains, the group is paused, or the handler cannot take a message. */
  closed: boolean;
  /** The circuit breaker is open, or suspects are being run alone. */
  oneAtATime: boolean;
  /** Attempts that go on though the broker has taken their message back. */
  lost: number;
  /** Finished messages whose copy the broker is slow to take. */
  slowToSettle: number;
}

/** How many unsettled messages the broker may leave with this worker: no more than it can start at once. */
export function intakeLimit({ slots, closed, oneAtATime, lost, slowToSettle }: IntakeState): number {
  if (closed) return 0;
  return Math.max(0, (oneAtATime ? 1 : slots) - lost) + Math.min(slowToSettle, MAX_EXTRA_FOR_SLOW);
}
