import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { isRunning, launch } from '../support/processes.ts';

test('a launched process is gone at the end of its test, with a descendant that has left its session', async () => {
  let pids: number[] = [];
  // The last hook to be added runs first.
  onTestFinished(() => expect(pids.map(isRunning)).toEqual([false, false]));
  const child = launch('sh', ['-c', 'setsid sleep 600 & echo $!; wait']);
  pids = [child.pid!, Number(await once(child.stdout, 'data'))];
  expect(pids.map(isRunning)).toEqual([true, true]);
});
