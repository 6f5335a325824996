import { sum } from '../../src/common/numbers.ts';

/** What a run cost and how long its messages waited, in seconds. The last start counts, so a rerun shows as waiting. */
export function scoresOf({ sentAt, starts, pods, orders }) {
  const waitOf = new Map<number, number>(starts.map(({ id, at }) => [id, (at - sentAt[id]) / 1000]));
  const waits = [...waitOf.values()].toSorted((a, b) => a - b);
  return {
    cost: sum(pods.map(({ from, to }) => to - from)) / 1000,
    meanWait: sum(waits) / waits.length,
    p95Wait: waits[Math.floor(waits.length * 0.95)],
    firstWait: waitOf.get(0) ?? Infinity,
    wake: orders.find(({ replicas }) => replicas > 0).at / 1000,
    podsStarted: pods.length,
    reruns: starts.length - waitOf.size,
  };
}

export const geometricMean = (numbers) => Math.exp(sum(numbers.map(Math.log)) / numbers.length);

/** By more than 5%, and for the wait also by more than a twentieth of a second. */
export const isWorse = {
  cost: ({ ours, theirs }) => ours.cost > 1.05 * theirs.cost,
  meanWait: ({ ours, theirs }) => ours.meanWait > Math.max(1.05 * theirs.meanWait, theirs.meanWait + 0.05),
};

/** Over pairs of scores for the same messages. */
export const ratioOf = (pairs, score) =>
  geometricMean(pairs.map(({ ours, theirs }) => ours[score] / theirs[score]));
