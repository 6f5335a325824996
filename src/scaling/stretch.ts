/** Work done while messages waited. */
export interface Stretch {
  ms: number;
  busyMs: number;
  finished: number;
}

/** A stretch at one size. */
export interface Level extends Stretch {
  replicas: number;
}

/** A difference in size or pace is worth acting on where one is at most this share of the other. */
export const MARKEDLY_LESS = 0.75;

export const NO_WORK: Stretch = { ms: 0, busyMs: 0, finished: 0 };

export function add(stretch: Stretch, { ms, busyMs, finished }: Stretch): Stretch {
  return { ms: stretch.ms + ms, busyMs: stretch.busyMs + busyMs, finished: stretch.finished + finished };
}

export function throughput({ finished, ms }: Stretch): number {
  return finished / ms;
}

/** The throughput of one slot. */
export function pace({ finished, busyMs }: Stretch): number {
  return finished > 0 ? finished / busyMs : 0;
}

/** The pace, less two standard errors. */
export function surePace(stretch: Stretch): number {
  return pace(stretch) * Math.exp(-2 / Math.sqrt(stretch.finished));
}

export function busySlots({ busyMs, ms }: Stretch): number {
  return busyMs / ms;
}

export function hadFewerAtWork(early: Stretch, later: Stretch): boolean {
  return early.finished > 0 && busySlots(early) <= MARKEDLY_LESS * busySlots(later);
}
