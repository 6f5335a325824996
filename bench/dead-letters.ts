// The time that `drover dead` takes as the letters grow in number, beside a bare client that reads them.
//
//   node bench/dead-letters.ts [SOURCE...] [SIZE...]
//
// The letters are listed twice, since a quorum queue's are copied at every second look. Then those with an odd
// number are retried, the bare client reads these back, and the rest are purged.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { range } from '../test/support/basics.ts';
import { numberIn } from '../test/support/dead-letters.ts';
import { manifest, measureEach } from './dead-letter-places.ts';
import { peakMiB } from './usage.ts';

async function measure(place, size) {
  const seconds = {};
  let mib = 0;
  async function timed(name, work) {
    const startedAt = performance.now();
    const result = await work();
    seconds[name] = Number(((performance.now() - startedAt) / 1000).toFixed(1));
    console.error(`${size} letters, ${name}: ${seconds[name]} s`);
    return result;
  }
  async function dead(action, ...flags) {
    const args = ['dist/drover.js', 'dead', action, manifest, ...flags];
    const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
    const closed = once(child, 'close');
    // A process that has just ended has no figure.
    const notePeak = () => Promise.try(() => (mib = Math.max(mib, peakMiB(child.pid)))).catch(() => {});
    const timer = setInterval(notePeak, 100);
    const lines = await Array.fromAsync(createInterface({ input: child.stdout }));
    clearInterval(timer);
    assert.equal((await closed)[0], 0, `dead ${action} failed`);
    return lines;
  }
  const ascending = (numbers) => numbers.toSorted((a, b) => a - b);
  const listed = (rows) => ascending(rows.slice(1).map((row) => numberIn(/\d+ (?:odd|even)/.exec(row))));
  const odd = range(size).filter((number) => number % 2);

  for (const name of ['list', 'list again'])
    assert.deepEqual(listed(await timed(name, () => dead('list'))), range(size));
  await timed('retry half', () => dead('retry', '--body', 'odd'));
  assert.deepEqual(ascending(await timed('bare read of half', place.retried)), odd);
  const [purged] = await timed('purge half', () => dead('purge', '--yes'));
  assert.equal(Number(purged.replace(/\D/g, '')), size - odd.length);
  assert.deepEqual(await dead('list', '-o', 'yaml'), ['items: []']);
  return { ...seconds, 'peak MiB': mib };
}

await measureEach(measure, [20_000, 200_000]);
