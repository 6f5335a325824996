import { expect, test } from 'vitest';
import { formatMs, formatNumber, formatRate, formatReason } from '../../src/page/format.ts';
import { axisTop, describeLine, withGaps } from '../../src/page/group/series.ts';
import { inHeldOrder, listingOf, matching, sorted } from '../../src/page/groups/listing.ts';

const row = (name, health, waiting?): any => ({
  name,
  namespace: 'shop',
  source: 'queue',
  health,
  waiting,
  state: { reason: health === 'trouble' ? 'FallingBehind' : 'Idle' },
});
const ROWS = [row('a10', 'idle', 0), row('a9', 'idle', 5), row('b', 'trouble'), row('c', 'working', 5)];
const names = (rows) => rows.map(({ name }) => name).join(' ');

test.each([
  ['', 'b c a9 a10'],
  ['sort=name', 'a9 a10 b c'],
  ['sort=waiting', 'a9 c a10 b'],
  ['sort=waiting&reverse=yes', 'a10 a9 c b'],
  ['sort=constructor&page=x&health=y', 'b c a9 a10'],
  ['q=SHOP+falling+behind', 'b'],
  ['namespace=sho', ''],
])('the list at ?%s is "%s"', (query, expected) => {
  const listing = listingOf(new URLSearchParams(query));
  expect(names(sorted(matching(ROWS, listing), listing))).toBe(expected);
});

test('rows that are held keep their places, but for those that have gone', () => {
  expect(names(inHeldOrder(['shop/c', 'shop/gone', 'shop/a9'], ROWS.slice(2), ROWS))).toBe('c a9 b');
});

test('a hole in the history is a gap, and a change of pace is not', () => {
  const gapsIn = (seconds) =>
    withGaps(seconds.map((at) => ({ at: at * 1000, waiting: 1 }))).flatMap(({ at, waiting }) =>
      waiting ? [] : at / 1000,
    );
  expect(gapsIn([0, 20, 40, 60, 61, 62, 66])).toEqual([]);
  expect(gapsIn([0, 1, 2, 22, 23, 123, 223])).toEqual([12, 73, 173]);
});

test('a line is put in words, and unknown is not zero', () => {
  const samples = [
    { at: 0, waiting: 4, running: 0 },
    { at: 1000, waiting: 1500 },
    { at: 9000, waiting: 7 },
  ];
  expect(
    (['waiting', 'running', 'delayed'] as const).map((field) => describeLine(samples, field, formatNumber)),
  ).toEqual(['from 4 to 7 in 9s, lowest 4, highest 1,500', 'steady at 0 for 9s', 'unknown']);
});

test('an axis ends at a round number', () => {
  expect([0, 1, 3, 9, 11, 2500].map((highest) => axisTop(highest, true))).toEqual([2, 2, 4, 10, 12, 3000]);
  expect([0, 0.5].map((highest) => formatNumber(axisTop(highest, false)))).toEqual(['2', '0.6']);
});

test('times, rates and reasons are written for people', () => {
  expect([0.123, 40.4, 999.7, 1540, 45_000, 600_000].map(formatMs)).toEqual([
    '0.12ms',
    '40ms',
    '1s',
    '1.5s',
    '45s',
    '10m',
  ]);
  expect([0, 0.043, 19, 1234.5].map(formatRate)).toEqual(['0', '0.04', '19.0', '1,235']);
  expect(['QueueNotFound', 'OOMKilled'].map(formatReason)).toEqual(['Queue not found', 'OOMKilled']);
});
