// What keeps many groups cheap.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { batchedCheck } from '../../src/brokers/kit/batched-check.ts';
import { accountLogin } from '../../src/kube/login.ts';
import { CountsPace } from '../../src/operator/counts-pace.ts';
import { policyOf } from '../../src/scaling/policy.ts';
import { Supervisor } from '../../src/supervisor/supervisor.ts';
import { range } from '../support/basics.ts';
import { scratch } from '../support/scratch.ts';
import { GOOD_SPECS } from '../support/specs.ts';

test("a server's checks go in batches of a hundred, and one that fails or hangs is false for its own", async () => {
  const sizes: string[] = [];
  const check = batchedCheck(async (items: number[], { server }: any) => {
    sizes.push(`${server} ${items.length}`);
    if (server === 'failing') throw new Error('Refused');
    if (server === 'silent') await new Promise(() => {});
    return items.map((item) => item % 2 === 0);
  });
  const [well, failing, silent] = ['well', 'failing', 'silent'].map((server) => ({ server }));
  const asked = [...range(150).map((item) => check(well, item)), check(failing, 0), check(silent, 0)];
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

// All supervisors share one scheduler, so no other test of this file may start one on real timers.
test('among many idle groups, a check stands in for most readings, and a doubt brings one at once', async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const policy = policyOf(parseSpec(GOOD_SPECS[0].spec));
  const groups = range(300).map(() => {
    const group = { ready: 0, readings: 0, size: 0 };
    const fleet = { read: async () => [], resize: (size) => void (group.size = size), replace() {} };
    const monitor: any = {
      readAndMaintain: async () => (group.readings++, { ready: group.ready }),
      isStillEmpty: async () => group.ready === 0,
      deadLetters: async () => 0,
      details: async () => ({}),
    };
    const supervisor = new Supervisor(fleet, { replicas: 0 }, () => {});
    supervisor.assign({ policy, source: { monitor } });
    onTestFinished(() => supervisor.stop());
    return group;
  });
  // A reading stands for 6 to 9 seconds, and then waits for its turn.
  await vi.advanceTimersByTimeAsync(25_000);
  expect(groups.filter(({ readings }) => readings < 3 || readings > 5)).toEqual([]);
  groups[7].ready = 1;
  await vi.advanceTimersByTimeAsync(1300);
  expect(groups.filter(({ size }) => size > 0)).toEqual([groups[7]]);
});
