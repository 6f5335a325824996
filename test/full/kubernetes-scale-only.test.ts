// Scale-only groups: the consumers and the edits that CI has no time for.
import { randomUUID } from 'node:crypto';
import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import {
  createGroup,
  createNamespace,
  expectToWake,
  groupNamed,
  notReady,
  reporting,
} from '../cluster/group.ts';
import { secret } from '../cluster/objects.ts';
import { settled } from '../cluster/operator.ts';
import { apply, command, get, kubectl } from '../cluster/tools.ts';
import {
  addManagementUrl,
  consumerPod,
  expectToScale,
  PIKA,
  scaleOnlyGroup,
  workload,
  writesIn,
} from '../cluster/workloads.ts';
import { range, uniqueName } from '../support/basics.ts';
import { createTopic, kafka } from '../support/kafka.ts';
import { PYTHON_WITH_PACKAGES } from '../support/python.ts';
import { rabbit } from '../support/rabbit.ts';

const scaling = { maxReplicas: 2, idleTimeout: '1s' };
const kindsOfWrite = (namespace) => [...new Set(writesIn(namespace).map(({ what }) => what))];

test('celery worker', async () => {
  const [namespace, name] = [await createNamespace('celery'), uniqueName('celery')];
  const [bin] = PYTHON_WITH_PACKAGES.PATH.split(':');
  const pod = consumerPod({
    command: ['python3', '-m', 'celery', '-A', 'tasks', 'worker', '--concurrency=1'],
    env: { BROKER: rabbit.url, QUEUE: name, PYTHONTZPATH: '/opt/zoneinfo' },
    folders: [...globSync(join(bin, '../lib/*/site-packages')), '/usr/share/zoneinfo'],
  });
  await Promise.all([addManagementUrl(namespace), apply([workload(name, { pod })], '-n', namespace)]);
  const group = await scaleOnlyGroup(namespace, name, { scaling });
  async function delay(calls) {
    for (const call of calls)
      await group.publish([[[], call, {}]], {
        contentType: 'application/json',
        contentEncoding: 'utf-8',
        headers: { task: 'report', id: randomUUID() },
      });
  }
  await expectToScale(group, delay, { holdMs: 45_000 });
  expect(kindsOfWrite(namespace)).toEqual(['patch deployments/scale']);
});

test('a kafkajs loop in a StatefulSet', async () => {
  const [namespace, name] = [await createNamespace('kafkajs'), uniqueName('kafkajs')];
  const topic = await createTopic({ partitions: 2 });
  const pod = consumerPod({
    image: (await get('deployment', 'drover', '-n', 'drover')).spec.template.spec.containers[0].image,
    command: ['node', 'kafkajs-loop.cjs'],
    env: { BROKER: kafka.url, TOPIC: topic.name, GROUP: topic.group },
    folders: ['node_modules/kafkajs'],
  });
  const kind = 'StatefulSet';
  await apply([secret('broker', topic.settings.secret), workload(name, { kind, pod })], '-n', namespace);
  const { source } = topic.settings;
  const group = await scaleOnlyGroup(namespace, name, { source, scaleTargetRef: { kind, name }, scaling });
  let sent = 0;
  const publish = (calls) =>
    topic.publish(
      calls.map((call) => JSON.stringify(call)),
      () => ({ partition: sent++ % 2 }),
    );
  await expectToScale(group, publish, { holdMs: 20_000 });
  expect(kindsOfWrite(namespace)).toEqual(['patch statefulsets/scale']);
});

test('the example', async () => {
  const namespace = await createNamespace('example');
  const deployment = parse(readFileSync('examples/scale-only/deployment.yaml', 'utf8'));
  const { spec } = deployment.spec.template;
  // In place of its Dockerfile, which needs a registry.
  const { containers, volumes } = consumerPod({
    command: ['python3', '-u', '/opt/scale-only/consume.py'],
    folders: [PIKA, 'examples/scale-only'],
  });
  const [own, standIn] = [spec.containers[0], containers[0]];
  Object.assign(spec, { volumes, containers: [{ ...own, ...standIn, env: [...own.env, ...standIn.env] }] });
  const group = groupNamed('resizer', namespace);
  await addManagementUrl(namespace);
  await command(`kubectl apply -n ${namespace} -f examples/scale-only/group.yaml`);
  await expect.poll(group.reason).toBe('TargetNotFound');
  await apply([deployment], '-n', namespace);
  await rabbit.publish('pictures', range(60));
  await expect.poll(() => group.logOf('deployment/resizer')).toMatch(/Resized \d+/);
  await expect.poll(group.status).toMatchObject({ replicas: 0, waiting: 0, running: 0 });
  expect((await rabbit.api('GET', 'queues/%2F/pictures')).message_stats).toMatchObject({
    ack: 60,
    redeliver: 0,
  });
});

test('an edit turns a group from one kind to the other, or to another target, and a bad one changes nothing', async () => {
  const namespace = await createNamespace('kinds');
  const group = await createGroup('kinds', { replicas: 1 }, namespace);
  const { config } = (await get('cg', group.name, '-n', namespace)).spec;
  const sizes = () =>
    Promise.all(
      [group.name, 'a', 'b'].map(
        async (name) => (await get('deployment', name, '-n', namespace)).spec.replicas,
      ),
    );
  await apply(
    ['a', 'b'].map((name) => workload(name, { scaledBy: group.name })),
    '-n',
    namespace,
  );
  await expectToWake(group);
  const intruder = await scaleOnlyGroup(namespace, uniqueName('intruder'), {
    scaleTargetRef: { name: group.name },
  });
  await expect.poll(intruder.ready).toMatchObject(notReady('TargetConflict', "Drover's own workers"));

  await group.edit({ handler: null, config: null, scaleTargetRef: { name: 'a' }, replicas: 2 });
  await expect.poll(sizes).toEqual([0, 2, 0]);
  await expect.poll(group.status).toMatchObject({ selector: 'app=a' });
  expect(Object.keys(await group.status()).join()).not.toMatch(/revision|rollout|handlingTime/);
  await group.edit({ scaleTargetRef: { name: 'b' }, replicas: 3 });
  await expect.poll(sizes).toEqual([0, 2, 3]);

  const handler = { module: { inline: reporting() } };
  await group.edit({ scaleTargetRef: null, handler, config: { large: 'x'.repeat(70_000) }, replicas: 4 });
  await expect.poll(group.reason).toBe('InvalidSpec');
  await expect.poll(sizes).toEqual([0, 2, 4]);
  await group.edit({ config: { ...config, large: null }, replicas: 1 });
  await expect.poll(sizes).toEqual([1, 2, 4]);
  await expectToWake(group);
  await expect.poll(group.status).toHaveProperty('revision');
});

test('pods that Kubernetes refuses are TargetNotReady, with the cause', async () => {
  const [namespace, name] = [await createNamespace('refused'), uniqueName('refused')];
  await command(`kubectl label namespace ${namespace} pod-security.kubernetes.io/enforce=restricted`);
  await apply([workload(name)], '-n', namespace);
  const group = await scaleOnlyGroup(namespace, name, { replicas: 1 });
  await expect.poll(group.ready).toMatchObject(notReady('TargetNotReady', 'violates PodSecurity'));
});

test('with older roles nothing is scaled, and a new operator takes over at the size that it finds', async () => {
  const [namespace, name] = [await createNamespace('roles'), uniqueName('roles')];
  const { rules } = await get('clusterrole', 'drover');
  const setRules = (to) =>
    kubectl(
      'patch',
      'clusterrole/drover',
      '--type=merge',
      '--field-manager=helm',
      '-p',
      JSON.stringify({ rules: to }),
    );
  onTestFinished(() => setRules(rules));
  await setRules(rules.filter(({ resources }) => !/scale|statefulsets/.test(resources.join())));
  await apply([workload(name, { replicas: 3 })], '-n', namespace);
  const group = await scaleOnlyGroup(namespace, name, { scaling: { maxReplicas: 5, idleTimeout: '1s' } });
  await expect.poll(group.ready).toMatchObject(notReady('ScalingNotEnabled', 'restore its rights'));

  await command('kubectl rollout restart deployment/drover -n drover');
  await settled();
  await expectToWake(await createGroup('beside'));
  await command(`kubectl scale deployment ${name} -n ${namespace} --replicas=4`);
  await expect.poll(group.status).toMatchObject({ desiredReplicas: 4 });
  expect([await group.scalings(), writesIn(namespace)]).toEqual([[], []]);
  await setRules(rules);
  await expect.poll(group.scalings).toContainEqual(expect.stringMatching(/^From 4 to/));
});
