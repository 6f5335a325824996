import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { IdlePollScheduler } from '../../src/supervisor/idle-poll-scheduler.ts';
import { range } from '../support/basics.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

test.each([
  [1, 530],
  [100, 530],
  [1000, 1230],
  [5000, 1230],
])(
  'each of %i groups has a turn at most every half second, and at least every %i ms',
  async (groups, longestMs) => {
    const scheduler = new IdlePollScheduler();
    const gaps: number[] = [];
    const loops = range(groups).map(async () => {
      await scheduler.next();
      for (const _ of range(3)) {
        const since = performance.now();
        await scheduler.next();
        gaps.push(performance.now() - since);
      }
    });
    await vi.advanceTimersByTimeAsync(60_000);
    await Promise.all(loops);
    // The queue gets shorter as the groups leave it, so only the first round is of the whole number.
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(470);
    expect(Math.max(...gaps.slice(0, groups))).toBeLessThanOrEqual(longestMs);
    expect(vi.getTimerCount()).toBe(0);
  },
);
