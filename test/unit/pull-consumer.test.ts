// The consumer's own decisions, in simulated time. The contract suite runs it on real brokers.
import * as fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { PullConsumer } from '../../src/brokers/kit/pull-consumer.ts';
import { ProblemError } from '../../src/common/problem.ts';
import { range } from '../support/basics.ts';

// The timers of node:timers/promises cannot be faked.
vi.mock('node:timers/promises', () => ({
  setTimeout: (ms, _, { signal }: any = {}) =>
    new Promise((resolve) => {
      if (signal?.aborted) return resolve(undefined);
      setTimeout(resolve, ms);
      signal?.addEventListener('abort', resolve);
    }),
}));
beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const LEASE_MS = 3000;
const DOWN = new ProblemError('BrokerUnreachable', 'It is down.');
const pass = (ms) => vi.advanceTimersByTimeAsync(ms);
const wait = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function consume(
  waiting: number[],
  { options = {}, latencyMs = 1, fields = () => ({}), ...methods }: any = {},
) {
  const [got, lost, released, logged]: any[][] = [[], [], [], []];
  const broker = { isDown: false, fetches: 0 };
  const feed = {
    maxFetch: 3,
    async fetch({ max }, onMessage) {
      broker.fetches++;
      await wait(latencyMs);
      if (broker.isDown) throw DOWN;
      const taken = waiting.splice(0, max);
      for (const id of taken)
        onMessage({
          receipt: id,
          message: { id },
          leasedAt: performance.now(),
          leaseMs: LEASE_MS,
          ...fields(id),
        });
      return taken.length === max;
    },
  };
  const driver = {
    options,
    logFields: {},
    connect: async () => (broker.isDown ? Promise.reject(DOWN) : feed),
    extend: async () => [],
    ack: () => wait(latencyMs),
    release: async (receipts) => void released.push(...receipts),
    close: async () => {},
    ...methods,
  };
  const log = (_, text) => logged.push(text);
  const consumer = new PullConsumer(
    () => driver,
    { onDelivery: (delivery) => got.push(delivery), onLost: (deliveries) => lost.push(...deliveries) },
    { info: log, warn: log } as any,
  );
  return { consumer, broker, got, lost, released, logged };
}

const idsOf = (deliveries) => deliveries.map(({ message }) => message.id);

test('it holds no more than the limit in force, fills every slot, and gives back what is left', async () => {
  const step = fc.record({ limit: fc.nat(8), acks: fc.nat(8), ms: fc.nat(12) });
  await fc.assert(
    fc.asyncProperty(fc.array(step), fc.integer({ min: 1, max: 4 }), async (steps, parallelFetches) => {
      const { consumer, got, released } = consume(range(1000), {
        options: { parallelFetches },
        latencyMs: 5,
      });
      const held = () => got.filter(({ isHeld }) => isHeld);
      for (const { limit, acks, ms } of [...steps, { limit: 7, acks: 8, ms: 200 }]) {
        let isInForce = false;
        void consumer.setLimit(limit).then(() => (isInForce = true));
        do await pass(1);
        while (!isInForce);
        const before = got.length;
        for (const delivery of held().slice(0, acks)) void delivery.acknowledge();
        await pass(ms);
        if (got.length > before) expect(held().length).toBeLessThanOrEqual(limit);
      }
      const left = idsOf(held());
      await consumer.close();
      expect([left.length, released]).toEqual([7, left]);
    }),
    { numRuns: 40 },
  );
});

test('a slot is filled while its acknowledgement is unanswered, but only once', async () => {
  const ack = () => new Promise(() => {});
  const { consumer, got } = consume(range(100), { options: { pipelinesAcks: true }, ack });
  await consumer.setLimit(3);
  for (const _round of range(4)) {
    await pass(10);
    for (const delivery of got.filter(({ isSettling }) => !isSettling)) void delivery.acknowledge();
  }
  expect(idsOf(got)).toEqual(range(6));
});

test('while a fetch waits for more messages than another could ask for, there is no other', async () => {
  const { consumer, broker } = consume([], { options: { parallelFetches: 4 }, latencyMs: 100 });
  const fetches: number[] = [];
  for (const limit of [3, 5, 6]) {
    await consumer.setLimit(limit);
    await pass(10);
    fetches.push(broker.fetches);
  }
  expect(fetches).toEqual([1, 1, 2]);
});

test('a lease is renewed for as long as it is held, and one whose renewal hangs is lost alone, at its end', async () => {
  const extend = ([{ receipt }]) => (receipt === 1 ? new Promise(() => {}) : Promise.resolve([]));
  const { consumer, lost } = consume(range(3), { options: { maxExtend: 1 }, extend });
  await consumer.setLimit(3);
  await pass(LEASE_MS - 10);
  expect(lost).toEqual([]);
  await pass(20);
  expect(idsOf(lost)).toEqual([1]);
  await pass(10 * LEASE_MS);
  expect(idsOf(lost)).toEqual([1]);
});

test.each([
  [1, [[0]]],
  [Infinity, [[0, 1]]],
])('with %d leases in a request, one that is not due causes no request', async (maxExtend, expected) => {
  const [waiting, requests]: any[][] = [[0], []];
  const extend = async (leases) => (requests.push(leases.map(({ receipt }) => receipt)), []);
  const { consumer } = consume(waiting, { options: { maxExtend }, extend });
  await consumer.setLimit(2);
  await pass(LEASE_MS / 6);
  waiting.push(1);
  await pass(LEASE_MS / 6 + 10);
  expect(requests).toEqual(expected);
});

test('a fetch that fails after a check has given a new feed is no fault', async () => {
  const silent = { maxFetch: 1, fetch: () => wait(6000).then(() => Promise.reject(DOWN)) };
  const feeds = [silent];
  const connect = async () => feeds.shift() ?? { maxFetch: 1, fetch: async () => false };
  const { consumer, logged } = consume([], { connect });
  await consumer.setLimit(1);
  await pass(10_000);
  expect([consumer.subscribed, logged]).toEqual([true, ['Subscribed']]);
});

test('renewals that fail for most of a term lose nothing', async () => {
  const worksFrom = performance.now() + LEASE_MS - 400;
  const extend = async () => (performance.now() < worksFrom ? Promise.reject(DOWN) : []);
  const { consumer, got, lost } = consume([0], { extend });
  await consumer.setLimit(1);
  await pass(3 * LEASE_MS);
  expect([got.length, lost]).toEqual([1, []]);
});

test('a lease whose renewal is put off lasts for as long as the driver is sure of it', async () => {
  let keptMs = 1000;
  const extend = async ([lease], postpone) => (postpone(lease, keptMs), []);
  const { consumer, lost } = consume([0], { extend });
  await consumer.setLimit(1);
  await pass(3 * LEASE_MS);
  expect(lost).toEqual([]);
  keptMs = 0;
  await pass(1000);
  expect(idsOf(lost)).toEqual([0]);
});

test('leases are renewed within a second of the machine waking from sleep', async () => {
  const extend = vi.fn(async () => []);
  const { consumer } = consume([0], { extend, fields: () => ({ leaseMs: 30_000 }) });
  await consumer.setLimit(1);
  await pass(2500);
  expect(extend).not.toHaveBeenCalled();
  vi.setSystemTime(Date.now() + 60_000);
  await pass(1000);
  expect(extend).toHaveBeenCalledOnce();
});

test('a message that is gone is lost, unless it is being settled', async () => {
  const { consumer, got, lost } = consume(range(2), { extend: async (all) => all, ack: () => wait(1500) });
  await consumer.setLimit(2);
  await pass(10);
  void got[0].acknowledge();
  await pass(LEASE_MS);
  expect(idsOf(lost)).toEqual([1]);
});

test("a second delivery of a stored message ends the first one's lease, and is no crash", async () => {
  const fields = (id) => ({ storedId: String(id), isCrashRedelivery: true });
  const { consumer, got, lost } = consume([0, 0], { fields });
  await consumer.setLimit(2);
  await pass(10);
  expect([lost, got.map(({ isCrashRedelivery }) => isCrashRedelivery)]).toEqual([[got[0]], [true, false]]);
});

test('closing waits for a slow broker to take its messages back', async () => {
  const steps: string[] = [];
  const { consumer } = consume([0], {
    release: () => wait(10_000).then(() => steps.push('released')),
    close: async () => steps.push('closed'),
  });
  await consumer.setLimit(1);
  await pass(10);
  void consumer.close();
  await pass(10_010);
  expect(steps).toEqual(['released', 'closed']);
});

test('an empty source is polled less and less, down to every 400 ms', async () => {
  const { consumer, broker } = consume([]);
  await consumer.setLimit(1);
  await pass(1000);
  broker.fetches = 0;
  await pass(4010);
  expect(broker.fetches).toBe(10);
});

test('a message ends the long pauses, even if it leaves the source empty', async () => {
  const waiting: number[] = [];
  const { consumer, got } = consume(waiting);
  await consumer.setLimit(3);
  await pass(5000);
  waiting.push(1);
  while (got.length === 0) await pass(1);
  waiting.push(2);
  await pass(30);
  expect(got).toHaveLength(2);
});

test('each outage is logged once, and shown for as long as it lasts', async () => {
  const { consumer, broker, logged } = consume([]);
  await consumer.setLimit(1);
  await pass(10);
  for (const _ of range(2)) {
    broker.isDown = true;
    await pass(20_000);
    expect([consumer.subscribed, consumer.problem?.reason]).toEqual([false, 'BrokerUnreachable']);
    broker.isDown = false;
    await pass(5000);
    expect([consumer.subscribed, consumer.problem]).toEqual([true, undefined]);
  }
  expect(logged).toEqual(['Subscribed', DOWN.message, 'Subscribed', DOWN.message, 'Subscribed']);
});
