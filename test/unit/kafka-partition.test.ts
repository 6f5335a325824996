import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { OwnedPartition } from '../../src/brokers/kafka/consumer/owned-partition.ts';
import { DELAY_CLASSES_MS, partitionFor, schedule, wrap } from '../../src/brokers/kafka/consumer/delays.ts';
import { Revocation } from '../../src/brokers/kafka/consumer/revocation.ts';
import { parseMetadata, pendingIn } from '../../src/brokers/kafka/group/commit-metadata.ts';
import { encodeBatch } from '../../src/brokers/kafka/wire/records.ts';
import { SEED } from '../support/seed.ts';

const LIMITS = { records: 8, bytes: 1e6 };

async function fetchOf(keys) {
  const bytes = await encodeBatch(
    keys.map((key) => ({ key: Buffer.from(key), value: null, headers: [] })),
    1,
  );
  return { errorCode: 0, aborted: [], bytes };
}

const partitionFrom = ({ offset, metadata }, owner, limits = LIMITS) =>
  new OwnedPartition(
    {
      topic: 't',
      partition: 0,
      topicId: undefined,
      start: 0,
      end: 0,
      committed: { offset, metadata: parseMetadata({ offset, metadata }) },
    },
    offset,
    { owner, kind: 'key', bufferLimits: () => limits },
  );

const step = fc.tuple(
  fc.constantFrom('take', 'take', 'take', 'finish', 'finish', 'fail', 'commit', 'crash', 'rebalance'),
  fc.nat(),
);

test('through any failures, crashes and rebalances, a key runs in order, and all is finished in the end', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.constantFrom('a', 'b', 'c', 'd'), { minLength: 1, maxLength: 40, size: 'max' }),
      fc.array(step, { maxLength: 200, size: 'max' }),
      async (keys, steps) => {
        const fetched = await fetchOf(keys);
        const finished = new Set<number>();
        /** Finished, and a commit has said so. */
        let stored = new Set<number>();
        let [now, commit] = [1, { offset: 0, metadata: '' }];
        let partition = partitionFrom(commit, 'first');

        function act(action, choice) {
          if (partition.wantsRecords) partition.receive(fetched);
          partition.advance(++now);
          expect(partition.window.entries.size).toBeLessThanOrEqual(LIMITS.records);
          const entry =
            action === 'take' ? partition.take(now) : partition.heldEntries()[choice % partition.heldCount];
          if (entry && action === 'take') {
            const key = keys[entry.offset];
            expect(partition.heldEntries().filter(({ offset }) => keys[offset] === key)).toEqual([entry]);
            expect(
              keys.slice(0, entry.offset).every((other, offset) => other !== key || finished.has(offset)),
            ).toBe(true);
            expect(stored).not.toContain(entry.offset);
          }
          if (entry && (action === 'finish' || action === 'fail')) partition.release(entry);
          if (entry && action === 'fail')
            partition.window.putBack(entry, { failures: 1, crashes: 0 }, now + 3);
          if (entry && action === 'finish') {
            partition.window.finish(entry);
            finished.add(entry.offset);
            sinceCommit.push(entry.offset);
          }
          if (action === 'commit' || action === 'rebalance') {
            commit = partition.prepareCommit(4096, now);
            stored = stored.union(new Set(sinceCommit.splice(0)));
            expect(keys.slice(0, commit.offset).every((_, offset) => finished.has(offset))).toBe(true);
          }
          if (action === 'crash' || action === 'rebalance') {
            sinceCommit.length = 0;
            partition = partitionFrom(commit, `worker ${now}`);
          }
        }
        const sinceCommit: number[] = [];
        for (const [action, choice] of steps) act(action, choice);
        for (let left = 2 * keys.length + 5; left > 0; left--)
          for (const action of ['take', 'finish']) act(action, 0);
        expect([finished.size, partition.prepareCommit(4096, now).offset]).toEqual([
          keys.length,
          keys.length,
        ]);
      },
    ),
  ));

test('with runs, settled in any order, a key goes on from its first unfinished record, and only once all are settled', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.constantFrom('a', 'b', 'c'), { minLength: 1, maxLength: 40, size: 'max' }),
      fc.integer({ min: 2, max: 6 }),
      fc.array(
        fc.tuple(
          fc.constantFrom('take', 'take', 'finish', 'finish', 'fail', 'return', 'return', 'commit', 'crash'),
          fc.nat(),
        ),
        { maxLength: 200, size: 'max' },
      ),
      async (keys, maxRun, steps) => {
        const fetched = await fetchOf(keys);
        let [now, commit] = [1, { offset: 0, metadata: '' }];
        let partition = partitionFrom(commit, 'first');
        let [finished, stored] = [new Set<number>(), new Set<number>()];

        function takeRuns(room) {
          const busy = new Set(partition.heldEntries().map(({ offset }) => keys[offset]));
          const taken = Array.from({ length: room }, () => partition.take(now, maxRun)).filter(Boolean);
          const runs = partition.window.closeRuns().map(({ entries }) => entries);
          expect(new Set(runs.flat())).toEqual(new Set(taken));
          for (const run of runs) {
            const key = keys[run[0].offset];
            const unfinished = [...keys.keys()].filter((at) => keys[at] === key && !finished.has(at));
            expect(run.map(({ offset }) => offset)).toEqual(
              unfinished.slice(0, Math.min(run.length, maxRun)),
            );
            expect([busy.has(key), run.some(({ wakeAt }) => wakeAt > now)]).toEqual([false, false]);
            busy.add(key);
          }
        }
        function act(action, choice) {
          if (partition.wantsRecords) partition.receive(fetched);
          partition.advance(++now, choice % 3);
          const entry = partition.heldEntries()[choice % partition.heldCount];
          if (action === 'take') takeRuns(1 + (choice % 8));
          else if (action === 'commit')
            [commit, stored] = [partition.prepareCommit(4096, now), new Set(finished)];
          else if (action === 'crash')
            [partition, finished] = [partitionFrom(commit, `worker ${now}`), new Set(stored)];
          else if (entry) {
            partition.release(entry);
            if (action === 'fail') partition.window.putBack(entry, { failures: 1, crashes: 0 }, now + 3);
            else if (action === 'return') partition.window.putBack(entry, undefined, 0);
            else {
              partition.window.finish(entry);
              finished.add(entry.offset);
            }
          }
        }
        for (const [action, choice] of steps) act(action, choice);
        for (let left = 2 * keys.length + 5; left > 0; left--)
          for (const action of ['take', 'finish']) act(action, 7);
        expect([finished.size, partition.prepareCommit(4096, now).offset]).toEqual([
          keys.length,
          keys.length,
        ]);
      },
    ),
  ));

test('50 keys fill most of 5,000 slots, and commit metadata lists all that are held', async () => {
  const rolls = await fc.sample(fc.noBias(fc.nat(49)), { seed: SEED, numRuns: 30_000 });
  const partition = partitionFrom({ offset: 0, metadata: '' }, 'me', { records: 10_000, bytes: 1e9 });
  partition.receive(await fetchOf(rolls.map(String)));
  const inHand: any[] = [];
  for (let batch = 0; batch < 30; batch++) {
    while (partition.heldCount < 5000 && partition.take(1, 500));
    inHand.push(...partition.window.closeRuns().flatMap(({ entries }) => entries));
    expect(inHand.length).toBeGreaterThan(4000);
    expect(
      pendingIn(parseMetadata(partition.prepareCommit(4096, 1))).filter(({ held }) => held),
    ).toHaveLength(inHand.length);
    for (const entry of inHand.splice(0, 500)) {
      partition.release(entry);
      partition.window.finish(entry);
    }
  }
});

test('behind a stuck key that has a fifth of the records, it finishes no more than commit metadata can describe', async () => {
  const rolls = await fc.sample(fc.noBias(fc.nat(4)), { seed: SEED, numRuns: 40_000 });
  const partition = partitionFrom({ offset: 0, metadata: '' }, 'me', { records: 10_000, bytes: 1e9 });
  partition.receive(await fetchOf(rolls.map(String)));
  const finished: number[] = [];
  for (let entry = partition.take(1); entry; entry = partition.take(1)) {
    if (rolls[entry.offset] === 0) continue;
    partition.release(entry);
    partition.window.finish(entry);
    if (finished.push(entry.offset) % 1000 === 0) partition.prepareCommit(4096, 1);
  }
  expect(finished.length).toBeGreaterThan(5000);
  expect(partition.prepareCommit(4096, 1)).toMatchObject({ isWhole: true });
});

test('a revocation lets other keys run beside a slow record, also one that began meanwhile', () => {
  const [first, second]: any[] = [{}, {}];
  const held = new Set([first]);
  const revocation = new Revocation(() => held as any, 0);
  function allowsStartsAt(now, released?) {
    held.delete(released);
    revocation.onReleased(released);
    revocation.advance(now);
    return revocation.allowsStarts;
  }
  held.add(second);
  expect([
    allowsStartsAt(1),
    allowsStartsAt(3000, first),
    allowsStartsAt(8999),
    allowsStartsAt(9000),
    allowsStartsAt(99_000, second),
  ]).toEqual([true, false, false, true, false]);
});

test('names a record that cannot be read, and does not pass it', async () => {
  const fetched = await fetchOf(['a', 'b']);
  const partition = partitionFrom({ offset: 0, metadata: '' }, 'me');
  partition.receive({ ...fetched, bytes: fetched.bytes.fill(0x7e, fetched.bytes.length - 3) });
  partition.advance(1);
  expect([String(partition.unreadable), partition.position]).toEqual([
    'Error: a record is not as long as it says',
    1,
  ]);
});

test('in a crowded delay partition, a record leaves by the time that any behind it can be due, and is never early', () =>
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 30 * 86_400_000 }), (dueAt) => {
      const record = {
        ...wrap({ header: { dueAt, topic: 't' }, contents: { key: null, value: null, headers: [] } }),
        offset: 0,
        bytes: 1,
      };
      let [now, copies] = [0, 0];
      for (; now < dueAt; copies++) {
        const partition = partitionFor(dueAt - now);
        const { wakeAt } = schedule({ ...record, timestamp: now }, { partition, isCrowded: true, now });
        expect(wakeAt - now).toBeLessThanOrEqual(Math.max(1000, DELAY_CLASSES_MS[partition]));
        now = wakeAt;
      }
      expect(now).toBe(dueAt);
      expect(copies).toBeLessThan(70);
    }),
  ));

async function fetchAt(offset, epoch) {
  const fetched = await fetchOf(['a']);
  fetched.bytes.writeBigInt64BE(BigInt(offset));
  fetched.bytes.writeInt32BE(epoch, 12);
  return fetched;
}

test("an old retry's epoch is not taken for that of all that an older worker had read", async () => {
  const metadata = JSON.stringify({ drover: 1, offset: 0, at: 1, span: 100, open: [0, 1] });
  const partition = partitionFrom({ offset: 0, metadata }, 'heir');
  const epochAfter = (fetched) => {
    partition.receive(fetched);
    partition.advance(2);
    return parseMetadata(partition.prepareCommit(4096, 2)).epoch;
  };
  expect(epochAfter(await fetchAt(0, 3))).toBeUndefined();
  expect(epochAfter(await fetchAt(100, 4))).toEqual([4, 100]);
});

test('an epoch from the log of another cluster is dropped', () => {
  const stored = { drover: 1, offset: 9, at: 1, span: 0, epoch: [3, 0] };
  const epochFrom = (log) =>
    partitionFrom({ offset: 9, metadata: JSON.stringify({ ...stored, log }) }, 'heir').epoch;
  expect([epochFrom(undefined), epochFrom(['other', 'topic'])]).toEqual([[3, 0], undefined]);
});
