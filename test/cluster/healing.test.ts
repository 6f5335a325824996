import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';
import { takeDeadLetters } from '../support/worker.ts';
import { createGroup, reporting } from './group.ts';
import { workerTemplate } from './objects.ts';
import { command, get, kubectl, post, workerPid } from './tools.ts';

const evict = (name) =>
  post(`/api/v1/namespaces/default/pods/${name}/eviction`, {
    apiVersion: 'policy/v1',
    kind: 'Eviction',
    metadata: { name },
  });

test.each([
  ['Deleted', (pod) => command(`kubectl delete pod ${pod} --grace-period=1`)],
  ['Evicted', evict],
  ['Unresponsive', (pod) => process.kill(workerPid(pod), 'SIGSTOP')],
])(
  'a worker that is %s comes back, its message is handled, and status and an Event say so',
  async (reason, harm) => {
    const group = await createGroup('heal', { replicas: 1 });
    await group.publish(['hold']);
    await expect.poll(group.status).toMatchObject({ running: 1, readyReplicas: 1 });
    const { worker } = await until(() => group.started[0]);
    await harm(worker);
    await expect.poll(group.status).toMatchObject({ lastFailure: { worker, reason } });
    group.release();
    await expect.poll(() => group.done).toMatchObject([{ text: 'hold', attempt: 1 }]);
    await expect.poll(group.status).toMatchObject({ readyReplicas: 1, running: 0 });
    await expect.poll(group.eventReasons).toContain(`Worker${reason}`);
  },
);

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

test('a handler that keeps asking to be replaced gets a new pod, and that is no failure', async () => {
  const handler = { module: { inline: reporting('', 'export const canStop = () => true') } };
  const group = await createGroup('recycle', { handler, concurrency: 1, replicas: 1 });
  await group.publish(range(4));
  await until(() => group.done.length === 4);
  expect(new Set(group.done.map(({ worker }) => worker)).size).toBeGreaterThan(1);
  expect((await group.events()).filter(({ type }) => type === 'Warning')).toEqual([]);
});

test('repairs what someone edits or deletes, and removes it with the group, leaving the queue', async () => {
  const { name, ...group } = await createGroup('repair', { paused: true });
  const owned = async () => [
    (await get('deployment', name)).spec,
    (await get('configmap', `${name}-drover`)).data,
  ];
  const original = await owned();
  await group.publish(['a']);
  for (const harm of [
    ['set', 'image', `deployment/${name}`, 'worker=other'],
    ['scale', `deployment/${name}`, '--replicas=1'],
    ['rollout', 'pause', `deployment/${name}`],
    ['delete', `deployment/${name}`],
    ['set', 'env', `deployment/${name}`, 'ADDED=1'],
    [
      'patch',
      `configmap/${name}-drover`,
      '-p',
      JSON.stringify({ data: { [Object.keys(original[1])[0]]: '{}' } }),
    ],
    ['delete', `configmap/${name}-drover`],
  ]) {
    await kubectl(...harm);
    await expect.poll(owned).toEqual(original);
  }
  await kubectl('label', `deployment/${name}`, 'drover.dev/group-');
  await expect
    .poll(async () => (await get('deployment', name)).metadata.labels)
    .toHaveProperty(['drover.dev/group']);

  await group.edit({ paused: false, replicas: 1, handler: { module: { inline: 'throw 1' } } });
  await until(async () => (await group.pods()).length > 0);
  await kubectl('delete', 'cg', name);
  await expect
    .poll(async () => (await get('deployments,configmaps,pods', '-l', `drover.dev/group=${name}`)).items)
    .toEqual([]);
  expect(await rabbit.depth(name)).toBe(1);
});
