/** Work done while messages waited. */
export interface ThroughputSample {
  ms: number;
  busyMs: number;
  finished: number;
}

/** A sample at one size. */
export interface SizeSample extends ThroughputSample {
  replicas: number;
}

/** A difference in size or throughput is worth acting on where one is at most this share of the other. */
export const MARKEDLY_LESS = 0.75;

export const NO_WORK: ThroughputSample = { ms: 0, busyMs: 0, finished: 0 };

export function combine(
  sample: ThroughputSample,
  { ms, busyMs, finished }: ThroughputSample,
): ThroughputSample {
  return { ms: sample.ms + ms, busyMs: sample.busyMs + busyMs, finished: sample.finished + finished };
}

export function throughput({ finished, ms }: ThroughputSample): number {
  return finished / ms;
}

/** The throughput of one slot. */
export function slotThroughput({ finished, busyMs }: ThroughputSample): number {
  return finished > 0 ? finished / busyMs : 0;
}

/** That, less two standard errors. */
export function leastSlotThroughput(sample: ThroughputSample): number {
  return slotThroughput(sample) * Math.exp(-2 / Math.sqrt(sample.finished));
}

export function busySlots({ busyMs, ms }: ThroughputSample): number {
  return busyMs / ms;
}

export function hadFewerBusySlots(early: ThroughputSample, later: ThroughputSample): boolean {
  return early.finished > 0 && busySlots(early) <= MARKEDLY_LESS * busySlots(later);
}
