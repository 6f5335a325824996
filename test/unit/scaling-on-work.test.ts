// The real policy, in simulated time.
import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { sum } from '../../src/common/numbers.ts';
import { decide } from '../../src/scaling/decide.ts';
import { summarizeFleet } from '../../src/scaling/observation.ts';
import { afterRest, initialState, isAtRest } from '../../src/scaling/state.ts';
import { range } from '../support/basics.ts';
import { besideKeda } from '../support/keda-model.ts';
import { loadOf, SHAPES } from '../support/loads.ts';
import { randomLoad } from '../support/random-loads.ts';
import { isWorse, ratioOf, scoresOf } from '../support/scores.ts';
import { SEED } from '../support/seed.ts';
import { between, CLUSTERS, POLICY, run, simulate, sizeAt } from '../support/simulator.ts';

const seeds = fc.nat(1_000_000);
const changesIn = ({ orders }, from, to) => orders.filter(({ at }) => at >= from && at < to).length;
const largestOf = ({ orders }) => Math.max(...orders.map(({ replicas }) => replicas));
const forAll = (numRuns, ...parts: any[]) => void fc.assert((fc.property as any)(...parts), { numRuns });

describe.each(Object.keys(SHAPES))('on the load "%s"', (name) => {
  test('all is handled, the group ends at zero, and it costs hardly more than on depth', () => {
    const load = loadOf(SHAPES[name], SEED);
    const [work, depth] = [simulate(load), simulate(load, { policy: { messagesPerReplica: 4 } })];
    expect(work).toMatchObject({ unfinished: 0, reachedZero: true });
    expect(work.readings.flatMap(({ stuck }) => stuck)).toEqual([]);
    expect(scoresOf(work).cost).toBeLessThan(1.2 * scoresOf(depth).cost);
    expect(scoresOf(work).meanWait).toBeLessThan(scoresOf(depth).meanWait + 3);
  });
});

test('any load keeps within the limits, and is never left without a worker', () => {
  const part = fc.record({
    at: fc.nat(60_000),
    forMs: fc.constantFrom(0, 3000, 40_000),
    amount: fc.integer({ min: 1, max: 40 }),
    ms: fc.constantFrom(2, 100, 1000, 8000),
  });
  const policies = fc.record({
    minReplicas: fc.nat(2),
    maxReplicas: fc.integer({ min: 3, max: 30 }),
    concurrency: fc.constantFrom(2, 4, 50),
    drainTimeMs: fc.constantFrom(100, 10_000, 120_000),
    idleTimeoutMs: fc.constantFrom(0, 20_000),
  });
  const places = fc.record({
    cluster: fc.constantFrom(...Object.values(CLUSTERS)),
    countsRows: fc.boolean(),
  });
  forAll(
    40,
    fc.array(part, { minLength: 1, maxLength: 3 }),
    policies,
    places,
    seeds,
    (parts, policy, place, seed) => {
      const shape = ({ batch, stream }) =>
        parts.flatMap(({ at, forMs, amount, ms }) =>
          forMs ? stream(at, at + forMs, amount, ms) : batch(at, amount, ms),
        );
      const { readings, unfinished } = simulate(loadOf(shape, seed), { policy, ...place });
      const wrong = readings.filter(
        ({ replicas, waiting, running, because }, index) =>
          !(replicas >= policy.minReplicas && replicas <= policy.maxReplicas) ||
          (replicas === 0 && (waiting > 0 || (running > 0 && readings[index - 1].replicas > 0))) ||
          /NaN|Infinity|undefined|e[+-]\d/.test(because),
      );
      expect([wrong, unfinished, readings.at(-1).replicas]).toEqual([[], 0, policy.minReplicas]);
    },
  );
});

test('on random loads it is far cheaper than KEDA, and on none slower', () => {
  const pairs = range(14).map((seed) => besideKeda(randomLoad(seed).messages));
  expect(ratioOf(pairs, 'cost')).toBeLessThan(0.7);
  expect(ratioOf(pairs, 'meanWait')).toBeLessThan(0.4);
  expect(pairs.filter(isWorse.meanWait)).toEqual([]);
});

test.each([
  ['small', 150],
  ['slow', 500],
])('on a %s cluster, a rising load waits under %i ms', (kind, mostMs) => {
  const load = loadOf(({ varying }) => varying(300_000, 40, (along) => along, 1000), 1);
  const { starts } = simulate(load, { cluster: CLUSTERS[kind] });
  const waits = starts.filter(({ at }) => at > 100_000).map(({ id, at }) => at - load[id].at);
  expect(sum(waits) / waits.length).toBeLessThan(mostMs);
});

const steadyLoads = fc.record({
  slots: fc.integer({ min: 3, max: 36 }),
  ms: fc.constantFrom(200, 1000, 3000),
});

test('under a steady load the size is near the work, and seldom changes', () =>
  forAll(15, steadyLoads, seeds, ({ slots, ms }, seed) => {
    const result = run(({ stream }) => stream(0, 660_000, (1000 * slots) / ms, ms), { seed });
    const sizes = between(result, 60_000, 660_000).map(({ replicas }) => replicas);
    expect(sum(sizes) / sizes.length).toBeLessThan((1.25 * slots) / 4 + 1.5);
    expect(changesIn(result, 60_000, 660_000)).toBeLessThanOrEqual(12);
  }));

test('half a minute after a step up or down, the size has settled', () =>
  forAll(15, fc.constantFrom([4, 30], [30, 4], [12, 36], [36, 14]), seeds, ([before, after], seed) => {
    const result = run(
      ({ stream }) => [...stream(0, 120_000, before, 1000), ...stream(120_000, 240_000, after, 1000)],
      { seed },
    );
    const sizes = between(result, 150_000, 240_000).map(({ replicas }) => replicas);
    expect(sum(sizes) / sizes.length - after / 4).toSatisfy((spare) => spare > 0 && spare < 2.5);
    expect(changesIn(result, 150_000, 240_000)).toBeLessThanOrEqual(5);
  }));

test.each(Object.keys(CLUSTERS))(
  'on a %s cluster, wakes within a second and orders a burst within three',
  (kind) =>
    forAll(10, fc.integer({ min: 5000, max: 6000 }), seeds, (phaseMs, seed) => {
      const result = run(({ batch }) => batch(0, 2000, 1000), { seed, phaseMs, cluster: CLUSTERS[kind] });
      expect([sizeAt(result, 1000), sizeAt(result, 3000)]).toEqual([1, 12]);
    }),
);

test('a burst is cleared in about drainTime, and is not taken for a rate', () => {
  const sizeFor = (drainTimeMs) =>
    largestOf(run(({ batch }) => batch(0, 400, () => 500), { policy: { drainTimeMs }, handlingMs: 500 }));
  expect([10_000, 20_000, 60_000].map(sizeFor)).toEqual([6, 3, 1]);
});

test('bursts that keep coming are a rate', () => {
  const result = run(SHAPES.batches, { seed: 1 });
  expect(result.readings.find(({ at }) => at > 200_000).because).toMatch(/^15 messages\/s take/);
  expect(changesIn(result, 100_000, 295_000)).toBeLessThanOrEqual(2);
});

test('two bursts in a row leave no workers behind', () => {
  const shape = ({ stream, batch }) => [
    ...stream(0, 200_000, 2, 500),
    ...batch(60_000, 1000, 500),
    ...batch(85_000, 1000, 500),
  ];
  expect(sizeAt(run(shape), 130_000)).toBe(1);
});

test('a few long messages get a slot each, even if messages used to be quick', () => {
  for (const handlingMs of [undefined, 20, 30_000]) {
    const result = run(({ batch }) => batch(0, 9, () => 600_000), { policy: { concurrency: 1 }, handlingMs });
    expect([sizeAt(result, 10_000), largestOf(result)]).toEqual([9, 9]);
  }
});

test('the hold grows to bridge the lulls of a load that keeps coming back', () =>
  expect(changesIn(run(SHAPES.flicker, { seed: 1 }), 100_000, 300_000)).toBeLessThanOrEqual(8));

test('a handler that is bound by its CPU does not flap', () => {
  const result = run(({ stream }) => stream(0, 590_000, 100, 50), {
    seed: 1,
    isCpuBound: true,
    policy: { concurrency: 10 },
  });
  expect(changesIn(result, 60_000, 590_000)).toBeLessThanOrEqual(2);
  expect(result.readings.find(({ at }) => at > 500_000).because).toContain('fewer could not keep up');
});

test('a table is counted as far as the size needs, and a capped count gives no rate', () => {
  const result = run(({ stream, batch }) => [...stream(0, 20_000, 100, 20), ...batch(10_000, 150_000, 20)], {
    countsRows: true,
  });
  expect(result.readings.find(({ at }) => at > 25_000)).toMatchObject({
    replicas: 12,
    because: expect.stringMatching(/^over 2\d{4} waiting and 48 running take/),
  });
});

describe('when the workers say little', () => {
  const stream = ({ stream: messages }) => messages(0, 300_000, 10, 1000);
  const withReports = (change) => ({
    seed: 1,
    distort: (reading, now) => ({ ...reading, ...change(reading, now) }),
  });

  test('an older worker, which reports no times, still gets about the right size', () => {
    const older = ({ running, idleForMs, handled }) => ({
      running,
      idleForMs,
      handled,
      failed: 0,
      deadLettered: 0,
    });
    const result = run(
      stream,
      withReports(({ report }) => ({ report: report && older(report) })),
    );
    expect(result.readings.find(({ at }) => at > 200_000)).toMatchObject({
      replicas: expect.toBeOneOf([3, 4]),
      because: expect.stringMatching(/^(9\.\d|10|11) messages\/s take (9\d\d ms|1\.[01] s) each/),
    });
  });

  describe('with none in reach', () => {
    const blind = (from, to = Infinity) =>
      withReports((_, now) => (now > from && now < to ? { report: undefined } : {}));

    test('the size follows the depth, none counts as stuck, and zero comes after the idle timeout', () => {
      const result = run(stream, blind(60_000));
      expect(result).toMatchObject({ unfinished: 0, reachedZero: true });
      expect(result.readings.flatMap(({ stuck }) => stuck)).toEqual([]);
      expect(between(result, 70_000, 300_000).filter(({ replicas }) => replicas === 0)).toEqual([]);
      expect(result.readings.find(({ at }) => at > 200_000).because).toMatch(
        /at least 0 running.*so the size follows the depth/,
      );
      const lastWaitedAt = result.readings.findLast(({ waiting }) => waiting > 0).at;
      const zero = result.readings.find(({ at, replicas }) => at > lastWaitedAt && replicas === 0);
      expect(zero.because).toContain('workers that do not answer finish what they hold');
      expect(zero.at - lastWaitedAt).toBeGreaterThanOrEqual(POLICY.idleTimeoutMs);
      expect(zero.at - lastWaitedAt).toBeLessThan(POLICY.idleTimeoutMs + 2000);
    });

    test.each(['burst', 'steady', 'long', 'quick', 'trickle', 'renders'])(
      'the load "%s" is handled, and the group ends at zero',
      (name) =>
        expect(run(SHAPES[name], blind(-Infinity))).toMatchObject({ unfinished: 0, reachedZero: true }),
    );

    test('a short silence counts as work, though it outlasts the idle timeout', () => {
      const result = run(({ batch }) => batch(0, 1, () => 60_000), {
        ...blind(20_000, 29_000),
        policy: { idleTimeoutMs: 3000 },
      });
      expect(between(result, 1000, 60_000).filter(({ replicas }) => replicas === 0)).toEqual([]);
    });
  });

  test.each([
    [
      'no node has room',
      ({ worker }) =>
        worker.name === 'worker-1' && {
          worker: { ...worker, fault: { reason: 'Unschedulable', message: '' } },
        },
    ],
    [
      'more workers would fail',
      ({ worker }) => ({ worker: { ...worker, fault: { reason: 'WorkerCrashing', message: '' } } }),
    ],
    ['100% of attempts fail', ({ report }) => report && { report: { ...report, failed: report.finished } }],
  ])('growth stops where %s', (words, change) => {
    const result = run(
      ({ stream: messages, batch }) => [...messages(0, 60_000, 10, 1000), ...batch(50_000, 900, 1000)],
      withReports((reading, now) => now > 10_000 && change(reading)),
    );
    expect(result.readings.find(({ at }) => at > 55_000)).toMatchObject({
      replicas: sizeAt(result, 49_000),
      because: expect.stringContaining(words),
    });
  });

  test('a rollout that cannot start does not stop the growth of the revision that runs', () => {
    const broken = {
      worker: {
        name: 'new',
        template: 'new',
        ready: false,
        draining: false,
        fault: { reason: 'ImagePullFailed', message: '' },
      },
    };
    expect(
      sizeAt(
        run(({ batch }) => batch(0, 5000, 1000), { others: [broken] }),
        3000,
      ),
    ).toBe(12);
  });
});

test('once at rest, a group learns nothing from readings that find nothing, so they can be passed over', () => {
  const empty = { ...summarizeFleet([]), waiting: 0 };
  forAll(20, fc.nat(20), fc.integer({ min: 1, max: 500 }), (replicas, waiting) => {
    let [{ state }, now] = [decide(POLICY, initialState({ replicas }, 0), empty, 0), 0];
    for (const depth of [waiting, 0])
      ({ state } = decide(POLICY, state, { ...empty, waiting: depth }, (now += 1000)));
    while (!isAtRest(state) && now < 600_000) ({ state } = decide(POLICY, state, empty, (now += 1000)));
    expect(isAtRest(state)).toBe(true);

    let skipped = state;
    for (const end = now + 100_000; now < end;) {
      ({ state } = decide(POLICY, state, empty, (now += 1000)));
      skipped = afterRest(skipped, now);
    }
    const woken = (from) => decide(POLICY, from, { ...empty, waiting }, now + 1000);
    expect(woken(skipped)).toEqual(woken(state));
  });
});
