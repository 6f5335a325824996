import { expect, test } from 'vitest';
import { isIn, unknownShard } from '../../src/operator/shard.ts';

const SHARDS = [{ others: ['a', 'b'] }, { name: 'a' }, { name: 'b' }];

test.each([
  [undefined, 0, false],
  ['', 0, false],
  ['a', 1, false],
  ['b', 2, false],
  ['typo', 0, true],
])('a group with the label %j is in one shard', (label, index, warns) => {
  const metadata: any = { labels: label === undefined ? {} : { 'drover.dev/shard': label } };
  expect(SHARDS.filter((shard) => isIn(shard, metadata))).toEqual([SHARDS[index]]);
  expect(unknownShard(SHARDS[index], { metadata })?.reason).toBe(warns ? 'UnknownShard' : undefined);
});

test('with no shards, a label names none', () => {
  const metadata: any = { labels: { 'drover.dev/shard': 'a' } };
  expect(unknownShard(undefined, { metadata })?.message).toMatch(
    /no shard "a".*Add it to the chart's shards/,
  );
  expect(unknownShard(undefined, { metadata: {} as any })).toBeUndefined();
});
