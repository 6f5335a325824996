import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { Claim } from '../../src/brokers/kafka/consumer/claim.ts';
import { DELAY_CLASSES_MS, partitionFor, schedule, wrap } from '../../src/brokers/kafka/consumer/delays.ts';
import { Handover } from '../../src/brokers/kafka/consumer/handover.ts';
import { readLedger } from '../../src/brokers/kafka/group/ledger.ts';
import { encodeBatch } from '../../src/brokers/kafka/wire/records.ts';
import { SEED } from '../support/seed.ts';

const ROOM = { records: 8, bytes: 1e6 };

async function logOf(keys) {
  const bytes = await encodeBatch(
    keys.map((key) => ({ key: Buffer.from(key), value: null, headers: [] })),
    1,
  );
  return { errorCode: 0, aborted: [], bytes };
}

const claimFrom = ({ offset, metadata }, owner, room = ROOM) =>
  new Claim(
    {
      topic: 't',
      partition: 0,
      log: undefined,
      start: 0,
      end: 0,
      committed: { offset, ledger: readLedger({ offset, metadata }) },
    },
    offset,
    { owner, kind: 'key', room: () => room },
  );

const step = fc.tuple(
  fc.constantFrom('take', 'take', 'take', 'finish', 'finish', 'fail', 'commit', 'crash', 'hand over'),
  fc.nat(),
);

test('through any failures, crashes and handovers, a key runs in order, and all is finished in the end', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.constantFrom('a', 'b', 'c', 'd'), { minLength: 1, maxLength: 40, size: 'max' }),
      fc.array(step, { maxLength: 200, size: 'max' }),
      async (keys, steps) => {
        const log = await logOf(keys);
        const finished = new Set<number>();
        /** Finished, and a commit has said so. */
        let stored = new Set<number>();
        let [now, commit] = [1, { offset: 0, metadata: '' }];
        let claim = claimFrom(commit, 'first');

        function act(action, choice) {
          if (claim.wantsRecords) claim.receive(log);
          claim.advance(++now);
          expect(claim.window.entries.size).toBeLessThanOrEqual(ROOM.records);
          const entry =
            action === 'take' ? claim.take(now) : [...claim.held.values()][choice % claim.held.size];
          if (entry && action === 'take') {
            const key = keys[entry.offset];
            expect([...claim.held.values()].filter(({ offset }) => keys[offset] === key)).toEqual([entry]);
            expect(
              keys.slice(0, entry.offset).every((other, offset) => other !== key || finished.has(offset)),
            ).toBe(true);
            expect(stored).not.toContain(entry.offset);
          }
          if (entry && (action === 'finish' || action === 'fail')) claim.release(entry);
          if (entry && action === 'fail') claim.window.putBack(entry, { failures: 1, crashes: 0 }, now + 3);
          if (entry && action === 'finish') {
            claim.window.finish(entry);
            finished.add(entry.offset);
            sinceCommit.push(entry.offset);
          }
          if (action === 'commit' || action === 'hand over') {
            commit = claim.prepareCommit(4096, now);
            stored = stored.union(new Set(sinceCommit.splice(0)));
            expect(keys.slice(0, commit.offset).every((_, offset) => finished.has(offset))).toBe(true);
          }
          if (action === 'crash' || action === 'hand over') {
            sinceCommit.length = 0;
            claim = claimFrom(commit, `worker ${now}`);
          }
        }
        const sinceCommit: number[] = [];
        for (const [action, choice] of steps) act(action, choice);
        for (let left = 2 * keys.length + 5; left > 0; left--)
          for (const action of ['take', 'finish']) act(action, 0);
        expect([finished.size, claim.prepareCommit(4096, now).offset]).toEqual([keys.length, keys.length]);
      },
    ),
  ));

test('behind a stuck key that has a fifth of the records, it finishes no more than the ledger can tell of', async () => {
  const rolls = await fc.sample(fc.noBias(fc.nat(4)), { seed: SEED, numRuns: 40_000 });
  const claim = claimFrom({ offset: 0, metadata: '' }, 'me', { records: 10_000, bytes: 1e9 });
  claim.receive(await logOf(rolls.map(String)));
  const finished: number[] = [];
  for (let entry = claim.take(1); entry; entry = claim.take(1)) {
    if (rolls[entry.offset] === 0) continue;
    claim.release(entry);
    claim.window.finish(entry);
    if (finished.push(entry.offset) % 1000 === 0) claim.prepareCommit(4096, 1);
  }
  expect(finished.length).toBeGreaterThan(5000);
  expect(claim.prepareCommit(4096, 1)).toMatchObject({ isWhole: true });
});

test('a handover lets other keys run beside a slow record, also one that began meanwhile', () => {
  const [first, second]: any[] = [{}, {}];
  const held = new Set([first]);
  const handover = new Handover(held as any, 0);
  function allowsStartsAt(now, released?) {
    held.delete(released);
    handover.noteReleased(released);
    handover.advance(now);
    return handover.allowsStarts;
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
  const log = await logOf(['a', 'b']);
  const claim = claimFrom({ offset: 0, metadata: '' }, 'me');
  claim.receive({ ...log, bytes: log.bytes.fill(0x7e, log.bytes.length - 3) });
  claim.advance(1);
  expect([String(claim.unreadable), claim.position]).toEqual([
    'Error: a record is not as long as it says',
    1,
  ]);
});

test('in a crowded delay partition, a record leaves by the time that any behind it can be due, and is never early', () =>
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 30 * 86_400_000 }), (dueAt) => {
      const record = {
        ...wrap({ ticket: { dueAt, topic: 't' }, contents: { key: null, value: null, headers: [] } }),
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
