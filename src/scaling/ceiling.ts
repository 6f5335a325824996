// The search for the size that helps. It is halved for as long as throughput holds, and after that
// doubled now and then, to see whether the limit has lifted.
import type { StoredCeiling } from '../api/status.ts';
import { backoffMs } from '../common/time.ts';
import type { Policy } from './policy.ts';
import {
  combine,
  hadFewerBusySlots,
  MARKEDLY_LESS,
  slotThroughput,
  throughput,
  type SizeSample,
  type ThroughputSample,
} from './stretch.ts';
import { rateText } from './wording.ts';

/** The share of its throughput that a halved size keeps, with room for chance. */
const KEPT = { all: 0.85, most: 0.67 };
/** Of the throughput that added workers should bring: less is no gain, and more is a full one. */
const GAIN = { none: 0.3, full: 0.6 };
const WAIT_MS = { first: 20_000, longest: 90_000 };

export interface ReplicaCap {
  replicas: number;
  /** The larger size that brought too little. */
  tried: SizeSample;
  step:
    | { kind: 'search'; early: ThroughputSample }
    | { kind: 'wait'; until: number; waits: number }
    | { kind: 'probe'; from: SizeSample; waits: number };
}

/** `early` is what fewer workers did before. Undefined if there can be no fewer. */
export function startSearch(
  tried: SizeSample,
  early: ThroughputSample,
  { minReplicas }: Policy,
): ReplicaCap | undefined {
  const replicas = Math.max(minReplicas, Math.ceil(tried.replicas / 2));
  if (replicas > MARKEDLY_LESS * tried.replicas) return undefined;
  return { replicas, tried, step: { kind: 'search', early } };
}

/** What follows once a size has been measured: the same cap, another, or none. */
export function nextCap(
  cap: ReplicaCap,
  measured: SizeSample,
  policy: Policy,
  now: number,
): ReplicaCap | undefined {
  const { tried, step } = cap;
  function wait(replicas: number, larger: SizeSample, waits: number): ReplicaCap | undefined {
    if (replicas > MARKEDLY_LESS * Math.max(larger.replicas, tried.replicas)) return undefined;
    const until = now + backoffMs(waits, WAIT_MS.first, WAIT_MS.longest);
    return { replicas, tried: larger, step: { kind: 'wait', until, waits } };
  }
  switch (step.kind) {
    case 'search': {
      const kept = throughput(measured) / throughput(tried);
      // Where both sizes have met the same limit, together they measure it better.
      const limit = kept < KEPT.all ? tried : { ...combine(tried, measured), replicas: tried.replicas };
      const isQuickAgain =
        hadFewerBusySlots(step.early, measured) &&
        slotThroughput(measured) >= MARKEDLY_LESS * slotThroughput(step.early);
      const further = kept >= KEPT.most && !isQuickAgain && startSearch(measured, step.early, policy);
      if (further) return { ...further, tried: limit };
      return wait(Math.max(measured.replicas, sizeToMatch(measured, limit)), limit, 1);
    }
    case 'wait':
      if (now < step.until) return cap;
      return {
        replicas: 2 * cap.replicas,
        tried,
        step: { kind: 'probe', from: measured, waits: step.waits },
      };
    case 'probe': {
      const { from } = step;
      // The load, the limits or the partitions kept the size from growing enough to tell.
      if (from.replicas > MARKEDLY_LESS * measured.replicas) return undefined;
      const gain = (throughput(measured) / throughput(from) - 1) / (measured.replicas / from.replicas - 1);
      if (gain > GAIN.full) return undefined;
      return wait(gain < GAIN.none ? from.replicas : sizeToMatch(from, measured), measured, step.waits + 1);
    }
  }
}

/** As much as the next operator needs to keep the size. */
export function toStoredCeiling({ replicas: present, tried, step }: ReplicaCap): StoredCeiling {
  const replicas = step.kind === 'probe' ? step.from.replicas : present;
  const perSecond = Number((throughput(tried) * 1000).toPrecision(3));
  return { replicas, triedReplicas: tried.replicas, perSecond };
}

export function fromStoredCeiling(
  { replicas, triedReplicas, perSecond }: StoredCeiling,
  now: number,
): ReplicaCap {
  return {
    replicas,
    // After a search, only the size and the throughput of this are used.
    tried: { replicas: triedReplicas, ms: 1000, finished: perSecond, busyMs: 0 },
    step: { kind: 'wait', until: now + WAIT_MS.first, waits: 1 },
  };
}

/** As the end of a sentence. */
export function describeCap({ tried, step }: ReplicaCap): string {
  const [workers, rate] = [`${tried.replicas} workers`, rateText(throughput(tried))];
  if (step.kind === 'search') return `fewer are being tried, in case they match the ${rate} of ${workers}`;
  if (step.kind === 'probe') return 'more did not help before, so that is being tried again';
  return `more would not help: ${workers} handled only ${rate}, so what the handler depends on seems saturated`;
}

/** The workers that would handle what the larger size did, at the pace of the smaller. A sliver of one is not added. */
function sizeToMatch(smaller: SizeSample, larger: SizeSample): number {
  return Math.ceil((smaller.replicas * throughput(larger)) / throughput(smaller) - 0.2);
}
