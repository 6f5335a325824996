import type { Policy } from './policy.ts';
import type { Recommendation } from './size.ts';

export const DEPTH_HOLD_MS = 15_000;

/** A worker for every so many messages, whatever they take. */
export function recommendOnDepth(
  { concurrency, messagesPerReplica = concurrency }: Policy,
  { waiting, running }: { waiting: number; running: number },
): Recommendation {
  const replicas = Math.ceil((waiting + running) / messagesPerReplica);
  return {
    replicas,
    because: `${waiting} waiting and ${running} running, at ${messagesPerReplica} for each worker`,
    keep: replicas,
    holdMs: DEPTH_HOLD_MS,
    isBehind: waiting > 0,
  };
}
