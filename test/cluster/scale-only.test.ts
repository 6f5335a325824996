import { expect, test } from 'vitest';
import { uniqueName } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';
import { createNamespace } from './group.ts';
import { leader } from './operator.ts';
import { needsRig } from './rig.ts';
import { apply } from './tools.ts';
import {
  addManagementUrl,
  consumerPod,
  expectToScale,
  PIKA,
  scaleOnlyGroup,
  workload,
  writesIn,
} from './workloads.ts';

test('a pika script wakes, grows, keeps a pod while it holds a message, and sleeps', async (context) => {
  needsRig(context, 'for its audit log, and the folders of its node');
  const [namespace, name] = [await createNamespace('pika'), uniqueName('pika')];
  const pod = consumerPod({
    command: ['python3', 'pika_loop.py'],
    env: { BROKER: rabbit.url, QUEUE: name },
    folders: [PIKA],
  });
  await Promise.all([addManagementUrl(namespace), apply([workload(name, { pod })], '-n', namespace)]);
  const group = await scaleOnlyGroup(namespace, name, { scaling: { maxReplicas: 2, idleTimeout: '1s' } });
  await expectToScale(group, group.publish, { holdMs: 15_000 });

  const status = await group.status();
  expect(status.selector).toBe(`app=${name}`);
  for (const field of ['revision', 'rollout', 'deadLetters']) expect(status).not.toHaveProperty(field);
  expect(new Set(writesIn(namespace).map(({ what }) => what))).toEqual(new Set(['patch deployments/scale']));
  const series = Object.keys(await (await leader()).metrics()).filter((one) => one.includes(name));
  expect(series.join()).toMatch(/drover_group_waiting.*drover_group_max_replicas/);
  expect(series.join()).not.toMatch(/timeout_seconds|dead_letters/);
});
