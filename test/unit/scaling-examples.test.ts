// The loads that the live tests of scaling send. In simulated time their figures are exact.
import { describe, expect, test } from 'vitest';
import { range } from '../support/basics.ts';
import { randomLoad } from '../support/random-loads.ts';
import { between, simulate } from '../support/simulator.ts';

const burst = (count, ms) => range(count).map(() => ({ at: 0, ms }));
const stream = (from, seconds, perSecond, ms) =>
  range(seconds * perSecond).map((index) => ({ at: from + (1000 * index) / perSecond, ms }));

const explain = ({ replicas, because }) => `${replicas}: ${because}`;
const changesIn = ({ readings }) =>
  readings.filter(({ replicas }, index) => replicas !== (readings[index - 1]?.replicas ?? 0)).map(explain);

// A load can begin at any point between two readings.
describe.each([5000, 5130, 5260, 5390])('after %i ms at rest', (phaseMs) => {
  test('wakes one worker, and then orders the rest of a burst in one step', () => {
    const policy = { concurrency: 2, maxReplicas: 4 };
    expect(changesIn(simulate(burst(50, 600_000), { phaseMs, policy, untilMs: 60_000 }))).toEqual([
      '1: 50 waiting, and one worker starts first, to time them',
      expect.stringMatching(/^4: 48 waiting .* each gets a slot, up to maxReplicas$/),
    ]);
  });

  test('settles at the size of a stream and says why, and then at that of a slower one', () => {
    const load = [...stream(0, 90, 12, 1000), ...stream(90_000, 90, 2, 1000)];
    const result = simulate(load, { phaseMs, policy: { concurrency: 6, maxReplicas: 5 } });
    const explanations = (from, to) => [...new Set(between(result, from, to).map(explain))];
    expect(explanations(60_000, 90_000)).toEqual(['3: 12 messages/s take 1.0 s each']);
    expect(explanations(170_000, 180_000)).toEqual(['1: 2 messages/s take 1.0 s each']);
  });

  test('settles at two workers for ten messages a second that take a second each', () => {
    const policy = { concurrency: 8, maxReplicas: 3 };
    const result = simulate(stream(0, 90, 10, 1000), { phaseMs, policy });
    const settled = new Set(between(result, 60_000, 90_000).map(explain));
    // A message at the edge of the rate's window may fall outside it.
    settled.delete('2: 9.9 messages/s take 1.0 s each');
    expect([...settled]).toEqual(['2: 10 messages/s take 1.0 s each']);
  });

  test('steps back from a downstream that serves 20 calls a second, and grows when the limit lifts', () => {
    const result = simulate(burst(40_000, 100), {
      phaseMs,
      policy: { concurrency: 2, maxReplicas: 6 },
      downstream: (now) => (now < 300_000 ? 2 : Infinity),
      untilMs: 420_000,
    });
    expect(changesIn(result).slice(1, 3)).toEqual([
      expect.stringMatching(/^6: /),
      expect.stringMatching(/^3: .*fewer are being tried/),
    ]);
    expect(between(result, 0, 300_000).map(explain)).toContainEqual(
      expect.stringMatching(/^[12]: .*more would not help: \d workers handled only 20 messages\/s/),
    );
    expect(explain(result.readings.at(-1))).toMatch(/^6: .*cleared in 10s, up to maxReplicas$/);
  });
});

test('a group that grows ahead of a ramp says why', () => {
  const { readings } = simulate(randomLoad(8).messages);
  expect(readings.map(({ because }) => because)).toContainEqual(
    expect.stringMatching(/ each, and spare slots are added for a rising rate$/),
  );
});
