import * as z from 'zod';
import type { Group } from '../../tools/group.ts';
import { parsed } from '../failure.ts';
import type { GroupRequest, GroupRoute } from '../route.ts';
import { GroupLetters } from './group-letters.ts';
import { LIMITS, type Limits } from './limits.ts';

const SWEEP_MS = 60_000;

const text = z.string().min(1).max(4096).optional();
const whole = z.coerce.number().int().nonnegative();
const fingerprint = z.string().regex(/^[\da-f]{16}$/, 'This is not the address of a dead letter');
/** Strict, since a filter that was ignored would choose more. */
const FILTER = z.strictObject({
  text,
  reason: text,
  key: text,
  since: whole.optional(),
  olderThan: whole.optional(),
  group: text,
  fingerprint: fingerprint.optional(),
});
const VIEW = FILTER.extend({ offset: whole.default(0) });
const LETTER = z.object({ fingerprint });
const SCAN = z.object({ isPatient: z.boolean().default(false) });
const SETTLE = z.strictObject({
  action: z.enum(['retry', 'purge']),
  filter: FILTER,
  version: z.string(),
  count: z.int().positive(),
});

export function deadLetterRoutes(
  stop: AbortSignal,
  limits: Limits = LIMITS,
): { routes: GroupRoute[]; close: () => Promise<void> } {
  const all = new Map<string, GroupLetters>();
  const closing = new Set<Promise<void>>();

  /** A group whose source is edited starts afresh. */
  function lettersOf({ sourceId }: Group): GroupLetters {
    const letters = all.get(sourceId) ?? new GroupLetters(limits, stop);
    all.set(sourceId, letters);
    letters.usedAt = performance.now();
    return letters;
  }

  function forget(key: string, letters: GroupLetters): void {
    all.delete(key);
    const closed = letters.close().finally(() => closing.delete(closed));
    closing.add(closed);
  }

  /** Forgets those that have not been looked at for long, and the least recent of those that take too much room. */
  function sweep(): void {
    let bytes = 0;
    const [, ...others] = [...all].sort(([, a], [, b]) => b.usedAt - a.usedAt);
    for (const [key, letters] of others)
      if ((bytes += letters.bytes) > limits.otherBytes && !letters.isBusy) forget(key, letters);
    for (const [key, letters] of all)
      if (performance.now() - letters.usedAt > limits.snapshotIdleMs && !letters.isBusy) forget(key, letters);
  }
  const sweeper = setInterval(sweep, SWEEP_MS).unref();

  const route = (
    [method, path, action]: [GroupRoute['method'], string, GroupRoute['action']],
    handle: (letters: GroupLetters, input: unknown, group: Group) => unknown,
  ): GroupRoute => ({
    method,
    path,
    action,
    handle: async ({ group, query, body }: GroupRequest) =>
      (await handle(lettersOf(group), method === 'GET' ? Object.fromEntries(query) : (body ?? {}), group)) ??
      {},
  });

  return {
    routes: [
      route(['GET', 'dead', 'readDead'], (letters, input, group) => {
        const { offset, ...filter } = parsed(VIEW, input);
        return letters.view(group, filter, offset);
      }),
      route(['GET', 'dead/letter', 'readDead'], (letters, input) =>
        letters.letter(parsed(LETTER, input).fingerprint),
      ),
      route(['POST', 'dead/scan', 'readDead'], (letters, input, group) => {
        letters.scan(group, parsed(SCAN, input).isPatient);
        sweep();
      }),
      route(['POST', 'dead/fetch', 'readDead'], (letters, input, group) =>
        letters.fetch(group, parsed(LETTER, input).fingerprint),
      ),
      route(['POST', 'dead/stop', 'readDead'], (letters) => letters.stop()),
      route(['POST', 'dead/settle', 'settleDead'], (letters, input, group) =>
        letters.settle(group, parsed(SETTLE, input)),
      ),
    ],
    async close() {
      clearInterval(sweeper);
      for (const [key, letters] of all) forget(key, letters);
      await Promise.all(closing);
    },
  };
}
