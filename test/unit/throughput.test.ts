import { expect, test } from 'vitest';
import { Throughput } from '../../src/supervisor/throughput.ts';

const worker = (name, handled?, failed = 0): any => ({
  worker: { name, ready: true, draining: false },
  report: handled === undefined ? undefined : { handled, failed },
});

/** One reading a second. */
function ratesOf(...readings) {
  const throughput = new Throughput();
  return readings.map((workers, second) => throughput.ofWorkers(workers, second * 1000).handledPerSecond);
}

test('what workers handled before the operator started is no rate, even if they answer late', () => {
  expect(
    ratesOf(
      [worker('a', 5000), worker('b')],
      [worker('a', 5010), worker('b', 9000)],
      [worker('a', 5020), worker('b', 9020)],
    ),
  ).toEqual([undefined, 10, 20]);
});

test('a worker that is new, restarts, is silent for a while or leaves loses no count and adds none', () => {
  expect(
    ratesOf(
      [],
      [worker('a', 0)],
      [worker('a', 10)],
      [worker('a'), worker('b', 5)],
      [worker('a', 20), worker('b', 10)],
      [worker('a', 5), worker('b', 15)],
      [worker('b', 25)],
      [],
    ),
  ).toEqual([0, 0, 10, undefined, 10, 10, 10, 0]);
});

test('the rates of a worker that stays up are zero ten seconds after its last message', () => {
  const throughput = new Throughput();
  throughput.ofWorkers([worker('a', 0)], 0);
  const rates = [1, 3, 11].map((second) => throughput.ofWorkers([worker('a', 100, 1)], second * 1000));
  expect(rates).toEqual([
    { handledPerSecond: 100, failedPerSecond: 1 },
    { handledPerSecond: 33, failedPerSecond: 0.33 },
    { handledPerSecond: 0, failedPerSecond: 0 },
  ]);
});

test("a scale-only group's rate is from the broker's total, which may start again or be missing", () => {
  const throughput = new Throughput();
  const rates = [7000, 7000, 7100, 3, 53, undefined].map((finished, step) =>
    throughput.ofConsumers([worker('a')], { finished }, step * 5000),
  );
  expect(rates).toEqual([0, 0, 10, 0, 10, undefined].map((handledPerSecond) => ({ handledPerSecond })));
});
