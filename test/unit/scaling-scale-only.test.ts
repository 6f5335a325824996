// A group that sees only the broker's counts, in simulated time.
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { decide } from '../../src/scaling/decide.ts';
import { summarizeConsumers } from '../../src/scaling/observation.ts';
import { afterEdit, initialState } from '../../src/scaling/state.ts';
import { BROKERS } from '../support/broker-counts.ts';
import { underKeda } from '../support/keda-model.ts';
import { BENCHMARK_SHAPES, loadOf, SHAPES } from '../support/loads.ts';
import { geometricMean, scoresOf } from '../support/scores.ts';
import '../support/seed.ts';
import { between, POLICY, run, sizeAt } from '../support/simulator.ts';

const WITH_HELD = ['streams', 'rabbitmq classic', 'rabbitmq quorum'];
const steadily =
  (perSecond, ms, toMs = 300_000) =>
  ({ stream }) =>
    stream(0, toMs, perSecond, ms);
const sizesBetween = (record, from, to) => between(record, from, to).map(({ replicas }) => replicas);
const meanOf = (numbers) => numbers.reduce((sum, one) => sum + one) / numbers.length;

test.each(WITH_HELD)(
  "on %s, the benchmark's loads cost 0.8 of KEDA's pods, and wait 0.6 as long",
  (broker) => {
    const ratios = Object.values(BENCHMARK_SHAPES).map((shape) => {
      const keda = underKeda(loadOf(shape, 1));
      const { cost, meanWait } = scoresOf(run(shape, { shows: BROKERS[broker] }));
      return { cost: cost / keda.cost, wait: meanWait / keda.meanWait };
    });
    expect(geometricMean(ratios.map(({ cost }) => cost))).toBeLessThan(0.8);
    expect(geometricMean(ratios.map(({ wait }) => wait))).toBeLessThan(0.6);
  },
);

// Each of these consumers handles 4 messages a second, so 24 a second need 6 of them.
test.each([
  ...WITH_HELD.map((broker) => [broker, 'holds what it runs', {}]),
  ['kafka', 'commits every 5 s', {}],
  ['rabbitmq classic', 'prefetches', { prefetch: 16 }],
  ['rabbitmq classic', 'acknowledges first, as Celery does', { prefetch: 20, acksEarly: true }],
  ['rabbitmq classic', 'has no prefetch limit', { prefetch: Infinity }],
])('on %s, the capacity of a consumer that %s is found', (broker: any, _, options: any) => {
  const record = run(steadily(24, 1000), { shows: BROKERS[broker], policy: { maxReplicas: 30 }, ...options });
  expect(meanOf(sizesBetween(record, 150_000, 300_000))).toSatisfy((size) => size >= 6 && size < 10);
  expect(scoresOf(record).meanWait).toBeLessThan(4);
  const explained = between(record, 150_000, 300_000).map(({ because }) =>
    Number(/messages\/s arrive, and a worker handles about ([\d.]+) messages\/s/.exec(because)?.[1]),
  );
  if (Object.keys(options).length === 0)
    expect(Math.abs(meanOf(explained.filter(Boolean)) - 4)).toBeLessThan(1);
});

test.each([...WITH_HELD, 'kafka'])('on %s, one worker that keeps up gets no company', (broker) => {
  expect(run(SHAPES.quick, { shows: BROKERS[broker] }).pods).toHaveLength(1);
});

test.each(WITH_HELD)('on %s, a worker stays for as long as a message is held', (broker) => {
  const options = { shows: BROKERS[broker], policy: { idleTimeoutMs: 0 } };
  const record = run(({ batch }) => batch(0, 1, () => 600_000), options);
  expect(new Set(sizesBetween(record, 1000, 600_000))).toEqual(new Set([1]));
  expect(record.reachedZero).toBe(true);
});

test('quick messages that no reading catches keep their worker', () => {
  const options = { shows: BROKERS['rabbitmq classic'], policy: { idleTimeoutMs: 15_000 } };
  const record = run(
    ({ batch }) => [0, 1, 2, 3, 4, 5].flatMap((step) => batch(step * 10_100, 1, () => 1)),
    options,
  );
  expect(record.pods).toHaveLength(1);
});

test('while what is held cannot be counted, no worker goes, and a backlog still adds some', () => {
  const shows = () => (counts) => ({
    ready: counts.published - counts.taken,
    hasFailed: true,
    whyUncounted: 'it failed',
  });
  const record = run(({ batch }) => batch(0, 30, 1000), { shows, untilMs: 300_000 });
  expect(record.orders.map(({ replicas }) => replicas)).toEqual([6]);
  expect(record.readings.at(-1).because).toMatch(/but none goes while what runs cannot be counted$/);
});

test('with the depth alone, the size follows messagesPerReplica, says why, and falls by a quarter at a time', () => {
  const options = { shows: BROKERS['depth alone'], policy: { messagesPerReplica: 50 } };
  const record = run(({ batch }) => batch(0, 600, 1000), options);
  expect(record.readings.find(({ replicas }) => replicas > 0)).toMatchObject({
    replicas: 12,
    because: '600 waiting, at 50 for each worker (by messagesPerReplica, since the broker shows no more)',
  });
  expect(record.orders.map(({ replicas }) => replicas)).toEqual([12, 9, 6, 4, 3, 0]);
});

test('a Kafka group that is taken over with no backlog tries fewer workers step by step', () => {
  const record = run(steadily(8, 1000), { shows: BROKERS.kafka, replicas: 12, phaseMs: 10_000 });
  const sizes = record.orders.map(({ replicas }) => replicas);
  expect(sizes.slice(0, 4)).toEqual([12, 9, 6, 4]);
  expect(sizeAt(record, 290_000)).toBeLessThan(6);
});

test('no worker is stopped while it starts', () => {
  for (const shows of Object.values(BROKERS)) {
    const { pods } = run(SHAPES.cron, { shows });
    expect(Math.min(...pods.map(({ to, worksAt }) => to - worksAt))).toBeGreaterThan(5000);
  }
});

test('whatever the broker and the load, all is handled, the size is bounded, and the group ends at zero', async () => {
  const load = fc.record({
    broker: fc.constantFrom(...Object.keys(BROKERS)),
    perSecond: fc.integer({ min: 1, max: 20 }),
    ms: fc.constantFrom(5, 300, 4000),
    burst: fc.nat(300),
    prefetch: fc.constantFrom(4, 16, Infinity),
    acksEarly: fc.boolean(),
  });
  const check = ({ broker, perSecond, ms, burst, ...consumer }: any): void => {
    const shape = ({ stream, batch }) => [...stream(0, 40_000, perSecond, ms), ...batch(20_000, burst, ms)];
    const record = run(shape, { shows: BROKERS[broker], ...consumer });
    expect(record).toMatchObject({ unfinished: 0, reachedZero: true });
    for (const { replicas, because } of record.readings) {
      expect(Number.isInteger(replicas) && replicas >= 0 && replicas <= 12).toBe(true);
      expect(because).not.toMatch(/NaN|Infinity|undefined|-\d/);
    }
  };
  await fc.assert(fc.property(load, check), { numRuns: 40 });
});

test('rows that are counted while they run do not keep the size of a past backlog', () => {
  const shows = () => (counts) => ({ ready: counts.published - counts.finished, isHeldInReady: true });
  const shape = ({ batch }) => [...batch(0, 200, 1000), ...batch(0, 2, () => 600_000)];
  const record = run(shape, { shows, untilMs: 500_000 });
  expect([sizeAt(record, 2000), sizeAt(record, 400_000)]).toEqual([12, 1]);
});

test('a worker that never gets ready keeps the others for a minute or so', () => {
  const distort = ({ worker }) => ({
    worker: { ...worker, ready: worker.ready && worker.name !== 'worker-5' },
  });
  const shape = ({ batch, stream }) => [...batch(0, 600, 1000), ...stream(0, 300_000, 1, 1000)];
  expect(sizeAt(run(shape, { shows: BROKERS.streams, distort }), 90_000)).toBeLessThan(3);
});

test("another source's total is not taken for work that was done", () => {
  const policy = { ...POLICY, isScaleOnly: true };
  const seen = (finished) => ({ ...summarizeConsumers([], { held: 1, finished }), waiting: 0 });
  const { state } = decide(policy, initialState({ replicas: 1 }, 0), seen(10), 1000);
  const counted = (before) => decide(policy, before, seen(2_000_000), 2000).state.capacity.lately.count;
  expect([counted(afterEdit(state)), counted(afterEdit(state, false))]).toEqual([1_999_990, 0]);
});
