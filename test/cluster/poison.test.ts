import { expect, test } from 'vitest';
import { range } from '../support/basics.ts';
import { takeDeadLetters } from '../support/worker.ts';
import { createGroup, reporting } from './group.ts';
import { workerTemplate } from './objects.ts';

const hungry = (statements) => ({
  handler: { module: { inline: reporting(`if (text === '42') for (const kept = []; ; ) ${statements}`) } },
  template: workerTemplate({ resources: { limits: { memory: '256Mi' } } }),
  replicas: 1,
});

test('poison: a message that gets its pod OOM-killed is dead-lettered, and the other 99 succeed', async () => {
  const group = await createGroup('oom', hungry('kept.push(Buffer.alloc(10_000_000, 1))'));
  await group.publish(range(100));
  // The runtime can see the exit before it sees the kernel's notice, and then knows only of a SIGKILL.
  await expect.poll(group.eventReasons).toContain('WorkerOOMKilled');
  await expect.poll(group.reason).toBe('WorkerCrashing');
  await expect
    .poll(group.status, { timeout: 300_000 })
    .toMatchObject({ deadLetters: 1, waiting: 0, running: 0 });
  await expect.poll(() => group.doneTexts().size).toBe(99);
  expect(await takeDeadLetters(group.name)).toMatchObject([
    { text: '42', headers: { 'drover-reason': 'poison' } },
  ]);
  await expect.poll(group.reason).toBe('Working');
});

test("poison: under a memory limit, the handler's heap runs out before the pod does", async () => {
  const group = await createGroup('heap', hungry('kept.push(new Array(100).fill(0))'));
  await group.publish(range(100));
  expect((await takeDeadLetters(group.name))[0].headers?.['drover-error']).toBe(
    'The handler ran out of memory',
  );
  await expect.poll(() => group.doneTexts().size).toBe(99);
  expect((await group.pods())[0].status.containerStatuses[0].restartCount).toBe(0);
});
