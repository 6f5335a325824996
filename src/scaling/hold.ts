// How long workers are kept after the load last called for them, so that a lull costs no restart.

/** A size that the load called for. */
export interface Peak {
  replicas: number;
  at: number;
  holdMs: number;
}

/** Adds the latest to those that are still held, and that it does not outlast at their own size. */
export function addPeak(peaks: Peak[], latest: Peak, longestMs: number): Peak[] {
  const endOf = ({ at, holdMs }: Peak): number => at + Math.min(holdMs, longestMs);
  const matters = (peak: Peak): boolean =>
    endOf(peak) > latest.at && (peak.replicas > latest.replicas || endOf(peak) > endOf(latest));
  return [...peaks.filter(matters), latest];
}
