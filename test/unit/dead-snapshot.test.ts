import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { traceIdsFor } from '../../src/brokers/trace-id.ts';
import { LIMITS } from '../../src/console/dead/limits.ts';
import { Snapshot } from '../../src/console/dead/snapshot.ts';
import { hexDump, indentJson } from '../../src/page/dead/body-forms.ts';
import { deadLetterJson, fingerprintOf, matcherFor } from '../../src/tools/admin/dead-letters.ts';
import { range } from '../support/basics.ts';

const letterOf = (body, { id = 'same', headers = {}, key, ...rest }: any = {}): any => ({
  message: { id, key, headers, body: Buffer.from(body), timestamp: 0 },
  counts: { failures: 1, crashes: 0 },
  reason: 'poison',
  error: 'Crashed',
  deadAt: 1000,
  ...rest,
});

function snapshotOf(letters, changes = {}) {
  const limits = { ...LIMITS, ...changes };
  const snapshot = new Snapshot(limits);
  const form = { bodyBytes: limits.bodyBytes, withDetails: true, withFingerprints: true };
  for (const letter of letters) snapshot.add(deadLetterJson(letter, form));
  return snapshot;
}

test('a fingerprint takes one letter, and none that only has the same id', () => {
  const letter = letterOf('a');
  const others = [
    letterOf('b'),
    ...[{ deadAt: 1001 }, { key: 'k' }, { headers: { 'x-tenant': 'b' } }].map((change) =>
      letterOf('a', change),
    ),
  ];
  const copy = letterOf('a', { headers: { 'x-delivery-count': 1 } });
  const matches = matcherFor({ fingerprints: [fingerprintOf(letter), fingerprintOf(letter)] });
  expect([...others, letter, copy, letter].map(matches)).toEqual([
    false,
    false,
    false,
    false,
    true,
    true,
    false,
  ]);
});

test('letters that are alike leave one at a time', async () => {
  const snapshot = snapshotOf([letterOf('a'), letterOf('a')]);
  const fingerprint = fingerprintOf(letterOf('a'));
  expect(await snapshot.fingerprints({ fingerprint })).toEqual([fingerprint]);
  for (const left of [1, 0, 0]) {
    snapshot.remove(fingerprint);
    expect([snapshot.info.total, (await snapshot.select({}, 0)).count]).toEqual([left, left]);
  }
});

test('pages give each letter once, the newest first, and filters narrow them', async () => {
  const now = Date.now();
  const letters = range(520).map((n) =>
    letterOf(`${n % 2 ? 'Odd' : 'even'} ${'x'.repeat(300)}`, {
      id: `n${n}`,
      key: `k${n % 4}`,
      deadAt: now - n * 3_600_000 - 1,
      reason: n < 5 ? 'expired' : 'poison',
    }),
  );
  const snapshot = snapshotOf(letters);
  const pages = await Promise.all(range(11).map((page) => snapshot.select({}, page * 50)));
  expect(pages.flatMap(({ rows }) => rows.map(({ id }) => id))).toEqual(
    letters.map(({ message }) => message.id),
  );
  expect((await snapshot.select({}, 9999)).offset).toBe(500);
  const filters = [
    { text: 'oDD' },
    { text: 'odd', key: 'k1' },
    { text: 'n519' },
    { reason: 'expired' },
    { since: 9_000_000 },
    { olderThan: 9_000_000 },
    { group: 'none' },
  ];
  const counts = await Promise.all(filters.map(async (filter) => (await snapshot.select(filter, 0)).count));
  expect(counts).toEqual([260, 130, 1, 5, 3, 517, 0]);
});

test('the rest can be chosen as a group', async () => {
  const snapshot = snapshotOf(range(60).map((n) => letterOf('a', { error: 'z'.repeat(n + 1) })));
  expect(await snapshot.select({ group: 'rest' }, 0)).toMatchObject({
    count: 10,
    grouping: { rest: { count: 10 } },
  });
});

test('what it has no room for is left out, and a search says so', async () => {
  const letters = range(200).map((n) =>
    letterOf(`${'x'.repeat(n === 0 ? 2000 : 900)} needle`, { id: `n${n}` }),
  );
  const snapshot = snapshotOf(letters, { bodyBytes: 1000, detailBytes: 1, letters: 200 });
  const extents = letters.map((letter) => snapshot.open(fingerprintOf(letter)).extent);
  expect([extents[0], extents[1], extents[199]]).toEqual(['startOfBody', 'whole', 'summary']);
  const whole = extents.filter((extent) => extent === 'whole').length;
  expect(await snapshot.select({ text: 'needle' }, 0)).toMatchObject({
    count: whole,
    unsearched: 200 - whole,
  });
  expect(snapshot.isFull).toBe(true);
});

const indented = (json, maxLength = Infinity) =>
  indentJson(json, maxLength)
    .pieces.map(({ text }) => text)
    .join('');

test('JSON is indented as usual, and keeps its numbers and repeated names', async () => {
  await fc.assert(
    fc.property(fc.jsonValue(), (value) => {
      expect(indented(JSON.stringify(value, null, '\t'))).toBe(JSON.stringify(value, null, 2));
    }),
  );
  expect(indented('{"a":9007199254740993,"a":1.10e400}')).toBe(
    '{\n  "a": 9007199254740993,\n  "a": 1.10e400\n}',
  );
});

test('long or deep JSON is cut', () => {
  for (const json of [JSON.stringify(['a, b: '.repeat(1000)]), '['.repeat(1000) + ']'.repeat(1000)]) {
    expect(indentJson(json, 100).isCut).toBe(true);
    expect(indented(json, 100).length).toBeLessThan(300);
  }
});

test('hex has offsets, bytes and their text', () => {
  expect(hexDump(Buffer.from('0123456789abcdef\0\x1bZ'))).toBe(
    '00000000  30 31 32 33 34 35 36 37  38 39 61 62 63 64 65 66  0123456789abcdef\n' +
      `00000010  ${'00 1b 5a'.padEnd(48)}  ..Z`,
  );
});

test('a letter is found by a header, and by the trace id that a worker derives for it', async () => {
  const letter = letterOf('a', { group: 'shop/mail', headers: { 'drover-parent': 'shop/orders/42' } });
  const snapshot = snapshotOf([letter, letterOf('b', { group: 'shop/mail' })]);
  for (const text of ['orders/42', traceIdsFor('shop/mail')(letter.message)])
    expect((await snapshot.select({ text }, 0)).count).toBe(1);
});
