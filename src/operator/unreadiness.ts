// For how long a scale-only group's workload has had no pod that stays ready. Pure.
import type { Workload } from '../kube/resources.ts';
import { sizeOf } from '../kube/workloads.ts';

/** Time enough to add a node and pull an image. */
export const NONE_READY_MINUTES = 5;
/** A pod with no readiness probe is ready for a moment before each crash. */
const STAYED_READY_MS = 30_000;

export interface Unreadiness {
  since: number;
  /** Set while a pod is ready, and may yet crash. */
  readySince?: number | undefined;
  isLasting: boolean;
}

export function unreadinessAfter(
  before: Unreadiness | undefined,
  workload: Workload | undefined,
  now: number,
): Unreadiness | undefined {
  if (sizeOf(workload) === 0) return undefined;
  if (!workload?.status?.readyReplicas) {
    const since = before?.since ?? now;
    return { since, isLasting: now - since > NONE_READY_MINUTES * 60_000 };
  }
  const readySince = before?.readySince ?? now;
  return before && now - readySince < STAYED_READY_MS ? { ...before, readySince } : undefined;
}
