import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { IdlePollScheduler } from '../../src/supervisor/idle-poll-scheduler.ts';
import { range } from '../support/basics.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

test.each([
  [1, 600],
  [100, 600],
  [1000, 1300],
  [2400, 1300],
  [10_000, 5100],
])(
  'each of %i groups has a turn about every half second at most, and at least every %i ms',
  async (groups, longestMs) => {
    const scheduler = new IdlePollScheduler();
    const gaps: number[] = [];
    const loops = range(groups).map(async () => {
      const group = {};
      await scheduler.nextTurn(group);
      for (const _ of range(3)) {
        const since = performance.now();
        await scheduler.nextTurn(group);
        gaps.push(performance.now() - since);
      }
    });
    await vi.advanceTimersByTimeAsync(60_000);
    await Promise.all(loops);
    // The queue gets shorter as the groups leave it, so only the first round is of the whole number.
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(400);
    expect(Math.max(...gaps.slice(0, groups))).toBeLessThanOrEqual(longestMs);
    expect(vi.getTimerCount()).toBe(0);
  },
);
