import { describe, expect, test } from 'vitest';
import { sum } from '../../src/common/numbers.ts';
import { toStoredCeiling } from '../../src/scaling/saturation.ts';
import { between, CLUSTERS, run, sizeAt } from '../support/simulator.ts';

/** These rest on statistics, so each is run on several fixed seeds. */
const SEEDS = [1, 2, 3, 4];
const meanSize = (readings) => sum(readings.map(({ replicas }) => replicas)) / readings.length;
const startedIn = ({ starts }, from, to) => starts.filter(({ at }) => at >= from && at < to).length;

describe.each([
  [3, 200, 'small'],
  [8, 1000, 'small'],
  [10, 200, 'small'],
  [20, 500, 'small'],
  [8, 500, 'slow'],
])('with a downstream that serves %i at once in %i ms, on a %s cluster', (limit, ms, kind) => {
  test.each(SEEDS)('settles near the size that helps, says so, and grows when it lifts (%i)', (seed) => {
    const perMs = limit / ms;
    const downstream = (now) => (now < 300_000 ? limit : Infinity);
    const result = run(({ batch }) => batch(0, 300_000 * perMs + (160_000 * 48) / ms, ms), {
      seed,
      downstream,
      cluster: CLUSTERS[kind],
      untilMs: 450_000,
    });
    const settled = between(result, 120_000, 300_000);
    expect(meanSize(settled)).toBeLessThanOrEqual((1.5 * limit) / 4 + 1.5);
    expect(startedIn(result, 120_000, 300_000)).toBeGreaterThan(0.85 * 180_000 * perMs);
    expect(settled.map(({ because }) => because)).toContainEqual(
      expect.stringContaining('more would not help'),
    );
    expect(sizeAt(result, 445_000)).toBe(12);
  });
});

test.each([200, 1000, 5000, 60_000])('a backlog of %i ms messages with no limit keeps its workers', (ms) => {
  const untilMs = Math.max(300_000, 150 * ms);
  for (const seed of SEEDS) {
    const result = run(({ batch }) => batch(0, (1.2 * untilMs * 48) / ms, ms), { seed, untilMs });
    const readings = between(result, 20_000, untilMs);
    expect(meanSize(readings)).toBeGreaterThan(11.6);
    expect(Math.min(...readings.map(({ replicas }) => replicas))).toBeGreaterThanOrEqual(10);
  }
});

test.each([200, 300, 500])('a limit that slow first messages of %i ms hide is found within minutes', (ms) => {
  const result = run(({ batch }) => [...batch(0, 24, () => ms), ...batch(0, 20_000, () => 100)], {
    policy: { concurrency: 2, maxReplicas: 6 },
    downstream: () => 2,
    untilMs: 400_000,
  });
  expect(meanSize(between(result, 250_000, 400_000))).toBeLessThan(3);
});

test('a worker that now and then answers late does not put off the test of a size', () => {
  const distort = (reading, now) =>
    now % 60_000 < 1500 && reading.worker.name === 'worker-0' ? { ...reading, report: undefined } : reading;
  const result = run(({ batch }) => batch(0, 9000, 500), {
    replicas: 12,
    downstream: () => 8,
    distort,
    phaseMs: 10_000,
    untilMs: 400_000,
  });
  expect(meanSize(between(result, 300_000, 400_000))).toBeLessThan(5);
});

test('a limit that was there before the operator started is found within minutes', () => {
  const result = run(({ batch }) => batch(0, 9000, 500), {
    replicas: 12,
    downstream: () => 8,
    phaseMs: 10_000,
    untilMs: 400_000,
  });
  expect([sizeAt(result, 100_000), meanSize(between(result, 300_000, 400_000)) < 5]).toEqual([12, true]);
});

test('a limit of few messages a second is found too, once enough have finished', () => {
  const options = { replicas: 12, downstream: () => 8, phaseMs: 10_000, untilMs: 1_200_000 };
  const result = run(({ batch }) => batch(0, 9000, 2000), options);
  expect(meanSize(between(result, 1_000_000, 1_200_000))).toBeLessThan(5);
});

test.each(SEEDS)(
  'a new operator keeps the ceiling that the last had found, until the limit lifts (%i)',
  (seed) => {
    const result = run(({ batch }) => batch(0, 30_000, 500), {
      seed,
      replicas: 2,
      handlingMs: 500,
      ceiling: { replicas: 2, triedReplicas: 12, perSecond: 16 },
      downstream: (now) => (now < 100_000 ? 8 : Infinity),
      phaseMs: 3000,
      untilMs: 250_000,
    });
    expect(between(result, 1000, 15_000)).toEqual(
      between(result, 1000, 15_000).map(() =>
        expect.objectContaining({
          replicas: 2,
          because: expect.stringContaining('12 workers handled only 16'),
        }),
      ),
    );
    expect([meanSize(between(result, 0, 100_000)) < 4, sizeAt(result, 245_000)]).toEqual([true, 12]);
  },
);

test('the size that is only being tried is not stored as the ceiling', () => {
  const sample = (replicas) => ({ replicas, ms: 1000, finished: 16, busyMs: 0 });
  const probing = {
    replicas: 4,
    tried: sample(12),
    step: { kind: 'probe', from: sample(2), waits: 1 },
  } as const;
  expect(toStoredCeiling(probing)).toEqual({ replicas: 2, triedReplicas: 12, perSecond: 16 });
});

test('a ceiling that cannot be checked lapses', () => {
  const distort = (reading, now) =>
    now > 150_000 && reading.worker.name === 'worker-0' ? { ...reading, report: undefined } : reading;
  const result = run(({ batch }) => batch(0, 30_000, 200), {
    seed: 2,
    downstream: () => 10,
    distort,
    untilMs: 400_000,
  });
  expect([sizeAt(result, 149_000) < 9, sizeAt(result, 390_000)]).toEqual([true, 12]);
});

test('where the source feeds one worker only, the group shrinks, and does not keep replacing the others', () => {
  const result = run(({ batch }) => batch(0, 9000, 200), {
    isFed: (pod, living) => pod === living[0],
    untilMs: 300_000,
  });
  expect(meanSize(between(result, 60_000, 300_000))).toBeLessThan(3);
  expect(result.readings.flatMap(({ stuck }) => stuck).length).toBeLessThanOrEqual(1);
});
