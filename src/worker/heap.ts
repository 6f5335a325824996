// Left alone, V8 gives a busy worker over 150 MiB of room for garbage. The main thread's limits can be set only on
// Node's command line, where they would bind the handler too and win over NODE_OPTIONS. V8 reads these flags as it runs.
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { MIB } from '../common/bytes.ts';

/** Of the main thread, with both of its halves. */
const MAX_YOUNG_BYTES = 8 * MIB;

/** Has both threads collect sooner, unless the user has sized the young generation. It bounds no heap. */
export function limitGarbage(): void {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
  if (/semi[-_]space/.test(options)) return;
  // An old generation would grow fourfold from one full collection to the next.
  setFlagsFromString('--heap-growing-percent=50');
  // Messages in flight look long-lived in a small young generation, and later ones would be allocated as old.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // In a small young generation, helper threads cost more than they save.
  setFlagsFromString('--no-parallel-scavenge');
  let mayGrow = true;
  // V8 shrinks it when messages are few. The handler's may then grow too, as far as the handler needs.
  new PerformanceObserver(() => {
    if (mayGrow === youngBytes() < MAX_YOUNG_BYTES) return;
    mayGrow = !mayGrow;
    setFlagsFromString(`--semi-space-growth-factor=${mayGrow ? 2 : 1}`);
  }).observe({ type: 'gc' });
}

function youngBytes(): number {
  return getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')?.space_size ?? 0;
}
