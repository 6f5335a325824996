// In a file of its own, since the pod waits 90 seconds for the command.
import { expect, test } from 'vitest';
import { jsonOf, startDrover } from '../support/command.ts';
import { createGroup } from './group.ts';

test('the pod is no worker, logs nothing, and ends by itself when the command is killed', async () => {
  const group = await createGroup('killed', { paused: true });
  const sending = startDrover(['send', group.name]);
  sending.child.stdin.write('private\n');
  await expect.poll(group.status).toMatchObject({ waiting: 1, replicas: 0 });
  sending.child.kill('SIGKILL');
  await expect.poll(group.pods).toMatchObject([{ status: { phase: 'Succeeded' } }]);
  expect(await group.logOf((await group.podNames())[0])).toBe('');
  await jsonOf(['dead', 'list', group.name]);
  await expect.poll(group.pods).toEqual([]);
  expect(await group.status()).not.toHaveProperty('lastFailure');
});
