// The order and the deadlines of a pool's line, on a virtual clock.
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Pool } from '../../src/brokers/sql/pool.ts';
import { range } from '../support/basics.ts';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const nothing = async () => {};
const create = () => ({
  isOpen: true,
  open: nothing,
  close: nothing,
  ping: nothing,
  answer: (asked) => asked,
});

/** How many of a thousand clients, which all ask at once, are refused within a minute. */
async function refusedOf(work) {
  const pool = new Pool<any>({ name: 'The server', create } as any);
  let refused = 0;
  for (const client of range(1000)) pool.use(String(client), work).catch(() => refused++);
  await vi.advanceTimersByTimeAsync(60_000);
  return refused;
}

test('a long line that moves refuses no one', async () =>
  expect(await refusedOf(() => new Promise((done) => setTimeout(done, 200)))).toBe(0));

test('a line that stands still refuses all who wait in it', async () =>
  expect(await refusedOf(() => new Promise(() => {}))).toBe(1000 - 64));
