import { expect, onTestFinished, test } from 'vitest';
import { until } from '../../support/basics.ts';
import { rabbit } from '../../support/rabbit.ts';
import { restartApiServer, throttleOperator } from '../api-server.ts';
import { applyManyGroups, createGroup, createNamespace, expectToWake, putUnderLoad } from '../group.ts';
import { leader, operatorRequests, replicas, settled } from '../operator.ts';
import { needsRig } from '../rig.ts';
import { apply, command, get, kubectl } from '../tools.ts';

test('work goes on through a restart of the API server, and scaling goes on after it', async (context) => {
  needsRig(context, 'to kill the API server');
  await settled();
  const [busy, idle] = await Promise.all([createGroup('busy'), createGroup('idle')]);
  const account = putUnderLoad(busy);
  await expect.poll(busy.reason).toBe('Working');
  const identities = async () => (await replicas()).map(({ name, restarts }) => [name, restarts]);
  const before = await identities();

  await Promise.all([restartApiServer(), expectToWake(idle)]);
  await idle.edit({ paused: true });
  await expect.poll(idle.reason).toBe('Paused');
  await account();
  expect(await identities()).toEqual(before);
});

test('a throttled operator waits as it is told to, and catches up', async (context) => {
  needsRig(context, 'for its audit log');
  const busy = await createGroup('busy');
  const account = putUnderLoad(busy);
  await expect.poll(busy.reason).toBe('Working');
  const earlier = operatorRequests().length;
  const lift = await throttleOperator();
  onTestFinished(() => lift());
  const reasons = await applyManyGroups(rabbit.url);
  await until(() =>
    operatorRequests()
      .slice(earlier)
      .some(({ responseStatus }) => responseStatus.code === 429),
  );
  await lift();
  await expect.poll(reasons).toEqual(['Idle']);
  await account();
});

test('after its watches have expired, it finds a group made anew and a namespace gone', async (context) => {
  needsRig(context, 'to kill the API server');
  await settled();
  const namespace = await createNamespace('doomed');
  const [reborn, doomed] = await Promise.all([createGroup('reborn'), createGroup('doomed', {}, namespace)]);
  const account = putUnderLoad(reborn);
  await expect.poll(reborn.reason).toBe('Working');
  const { apiVersion, kind, spec } = await get('cg', reborn.name);

  const pids = (await replicas()).map(({ pid }) => pid());
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  const earlier = operatorRequests().length;
  try {
    // Something for the watches to miss, or they could go on from where they were.
    await command(`kubectl annotate namespace ${namespace} moved=on`);
    await restartApiServer();
    await kubectl('delete', 'namespace', namespace, '--wait=false');
    await kubectl('delete', 'cg', reborn.name);
    await apply([{ apiVersion, kind, spec: { ...spec, concurrency: 7 }, metadata: { name: reborn.name } }]);
  } finally {
    for (const pid of pids) process.kill(pid, 'SIGCONT');
  }

  await expect.poll(reborn.reason).toBe('Working');
  // The garbage collector can miss the deletion too, and then the first group's objects stay.
  onTestFinished(() => kubectl('delete', 'deployment', reborn.name, '--ignore-not-found'));
  const settings = async () =>
    Object.values<string>((await get('configmap', `${reborn.name}-drover`)).data).join();
  await expect.poll(settings).toMatch(/"concurrency": ?7/);
  expect(operatorRequests().slice(earlier)).toContainEqual(
    expect.objectContaining({
      verb: 'list',
      objectRef: expect.objectContaining({ resource: 'consumergroups' }),
    }),
  );
  await account();
  await kubectl('wait', '--for=delete', `namespace/${namespace}`, '--timeout=2m');
  await expect.poll(async () => (await leader()).page()).not.toContain(doomed.name);
});
