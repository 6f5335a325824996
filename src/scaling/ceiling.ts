// The search for the size that helps. It is halved for as long as throughput holds, and after that
// doubled now and then, to see whether the limit has lifted.
import type { StoredCeiling } from '../api/status.ts';
import { backoffMs } from '../common/time.ts';
import type { Policy } from './policy.ts';
import { add, hadFewerAtWork, MARKEDLY_LESS, pace, throughput, type Level, type Stretch } from './stretch.ts';
import { rateText } from './wording.ts';

/** The share of its throughput that a halved size keeps, with room for chance. */
const KEPT = { all: 0.85, most: 0.67 };
/** Of the throughput that added workers should bring: less is no gain, and more is a full one. */
const GAIN = { none: 0.3, full: 0.6 };
const REST_MS = { first: 20_000, longest: 90_000 };

export interface Ceiling {
  replicas: number;
  /** The larger size that brought too little. */
  excess: Level;
  step:
    | { kind: 'search'; early: Stretch }
    | { kind: 'rest'; until: number; rests: number }
    | { kind: 'probe'; from: Level; rests: number };
}

/** `early` is what fewer workers did before. Undefined if there can be no fewer. */
export function startSearch(excess: Level, early: Stretch, { minReplicas }: Policy): Ceiling | undefined {
  const replicas = Math.max(minReplicas, Math.ceil(excess.replicas / 2));
  if (replicas > MARKEDLY_LESS * excess.replicas) return undefined;
  return { replicas, excess, step: { kind: 'search', early } };
}

/** What follows once a size has been measured: the same ceiling, another, or none. */
export function nextCeiling(
  ceiling: Ceiling,
  level: Level,
  policy: Policy,
  now: number,
): Ceiling | undefined {
  const { excess, step } = ceiling;
  function rest(replicas: number, larger: Level, rests: number): Ceiling | undefined {
    if (replicas > MARKEDLY_LESS * Math.max(larger.replicas, excess.replicas)) return undefined;
    const until = now + backoffMs(rests, REST_MS.first, REST_MS.longest);
    return { replicas, excess: larger, step: { kind: 'rest', until, rests } };
  }
  switch (step.kind) {
    case 'search': {
      const kept = throughput(level) / throughput(excess);
      // Where both sizes have met the same limit, together they measure it better.
      const limit = kept < KEPT.all ? excess : { ...add(excess, level), replicas: excess.replicas };
      const isQuickAgain =
        hadFewerAtWork(step.early, level) && pace(level) >= MARKEDLY_LESS * pace(step.early);
      const further = kept >= KEPT.most && !isQuickAgain && startSearch(level, step.early, policy);
      if (further) return { ...further, excess: limit };
      return rest(Math.max(level.replicas, sizeToMatch(level, limit)), limit, 1);
    }
    case 'rest':
      if (now < step.until) return ceiling;
      return {
        replicas: 2 * ceiling.replicas,
        excess,
        step: { kind: 'probe', from: level, rests: step.rests },
      };
    case 'probe': {
      const { from } = step;
      // The load, the limits or the partitions kept the size from growing enough to tell.
      if (from.replicas > MARKEDLY_LESS * level.replicas) return undefined;
      const gain = (throughput(level) / throughput(from) - 1) / (level.replicas / from.replicas - 1);
      if (gain > GAIN.full) return undefined;
      return rest(gain < GAIN.none ? from.replicas : sizeToMatch(from, level), level, step.rests + 1);
    }
  }
}

/** As much as the next operator needs to keep the size. */
export function storeCeiling({ replicas: present, excess, step }: Ceiling): StoredCeiling {
  const replicas = step.kind === 'probe' ? step.from.replicas : present;
  const perSecond = Number((throughput(excess) * 1000).toPrecision(3));
  return { replicas, triedReplicas: excess.replicas, perSecond };
}

export function resumeCeiling({ replicas, triedReplicas, perSecond }: StoredCeiling, now: number): Ceiling {
  return {
    replicas,
    // After a search, only the size and the throughput of this are used.
    excess: { replicas: triedReplicas, ms: 1000, finished: perSecond, busyMs: 0 },
    step: { kind: 'rest', until: now + REST_MS.first, rests: 1 },
  };
}

/** As the end of a sentence. */
export function describeCeiling({ excess, step }: Ceiling): string {
  const [workers, rate] = [`${excess.replicas} workers`, rateText(throughput(excess))];
  if (step.kind === 'search') return `fewer are being tried, in case they match the ${rate} of ${workers}`;
  if (step.kind === 'probe') return 'more did not help before, so that is being tried again';
  return `more would not help: ${workers} handled only ${rate}, so what the handler depends on seems saturated`;
}

/** The workers that would handle what the larger size did, at the pace of the smaller. A sliver of one is not added. */
function sizeToMatch(smaller: Level, larger: Level): number {
  return Math.ceil((smaller.replicas * throughput(larger)) / throughput(smaller) - 0.2);
}
