// What keeps many groups cheap.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { batchedCheck } from '../../src/brokers/kit/batched-check.ts';
import { accountLogin } from '../../src/kube/login.ts';
import { CountsPace } from '../../src/operator/counts-pace.ts';
import { range } from '../support/basics.ts';
import { scratch } from '../support/scratch.ts';

test("a server's checks go in batches of a hundred, and one that fails or hangs is false for its own", async () => {
  const sizes: string[] = [];
  const check = batchedCheck(async (items: number[], server: string) => {
    sizes.push(`${server} ${items.length}`);
    if (server === 'failing') throw new Error('Refused');
    if (server === 'silent') await new Promise(() => {});
    return items.map((item) => item % 2 === 0);
  });
  const asked = [...range(150).map((item) => check('well', item)), check('failing', 0), check('silent', 0)];
  expect(await Promise.all(asked)).toEqual([...range(150).map((item) => item % 2 === 0), false, false]);
  expect(sizes).toEqual(['well 100', 'well 50', 'failing 1', 'silent 1']);
});

test('counts are written less often while many groups are busy', () => {
  const pace = new CountsPace();
  const last = (groups, now) =>
    range(groups)
      .map((group) => pace.intervalMs(`g${group}`, now))
      .at(-1);
  expect([last(40, 0), last(100, 1000), last(1000, 2000)]).toEqual([2000, 5000, 10_000]);
  expect([last(1, 21_000), last(1, 42_000)]).toEqual([10_000, 2000]);
});

test("a pod's token is read again once the kubelet may have replaced it", async () => {
  const folder = scratch({ token: 'first\n', 'ca.crt': 'authority' });
  const login = accountLogin('https://127.0.0.1:1', folder);
  async function options() {
    const given = { headers: { accept: 'text' } };
    await login.applyToHTTPSOptions(given);
    return given;
  }
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  expect(await options()).toEqual({
    ca: 'authority',
    headers: { accept: 'text', authorization: 'Bearer first' },
  });
  writeFileSync(join(folder, 'token'), 'second');
  vi.advanceTimersByTime(61_000);
  expect(await options()).toMatchObject({ headers: { authorization: 'Bearer second' } });
});
