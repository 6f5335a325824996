import { expect, onTestFinished, test } from 'vitest';
import { uniqueName, until } from '../support/basics.ts';
import { freePort } from '../support/ports.ts';
import { rabbit } from '../support/rabbit.ts';
import { createGroup, createNamespace, groupNamed, putUnderLoad, reporting } from './group.ts';
import { manifest, secret, workerTemplate } from './objects.ts';
import { operatorLogs } from './operator.ts';
import { apply, command, get, kubectl } from './tools.ts';

const { host, port } = rabbit.address;
const notReady = (reason, cure) => ({ status: 'False', reason, message: expect.stringMatching(cure) });

test('each fault of a Secret or source is named with its cure, clears by itself, and disturbs no other group', async () => {
  const [secretName, username, password] = [uniqueName('secret'), uniqueName('user'), 'p#a@s:s/w?o%rd'];
  await rabbit.addUser(username, password);
  const bystander = await createGroup('bystander', { replicas: 1 });
  const group = await createGroup('faulty', { rabbitmq: { secretName, declare: undefined } });
  expect(await group.ready()).toMatchObject(notReady('SecretNotFound', /kubectl create secret/));

  const url = (login, at = port) => ({ url: `amqp://${username}:${login}@${host}:${at}` });
  for (const [data, reason, cure] of [
    [{ uri: 'misspelt' }, 'SecretInvalid', /neither the key url nor the key host/],
    [url(password), 'SecretInvalid', /Percent-encode/],
    [url(encodeURIComponent(password), await freePort()), 'BrokerUnreachable', /Check that it is running/],
    [url(encodeURIComponent(`${password}!`)), 'LoginRefused', /Correct the username and password/],
    [url(encodeURIComponent(password)), 'QueueNotFound', /declare/],
  ]) {
    await apply([secret(secretName, data)]);
    await expect.poll(group.ready).toMatchObject(notReady(reason, cure));
    const handled = bystander.done.length;
    await bystander.publish(['a']);
    await until(() => bystander.done.length > handled);
  }
  await rabbit.createQueue({}, group.name);
  await group.publish(['a']);
  await until(() => group.done.length === 1);
  await expect.poll(group.ready).toMatchObject({ status: 'True' });
  expect(await group.eventReasons()).toEqual(
    expect.arrayContaining(['SecretNotFound', 'LoginRefused', 'Recovered']),
  );
  expect(await bystander.eventReasons()).toEqual(['Scaled']);

  const shown = [
    await command('kubectl get cg,events,deployments,pods,configmaps -o yaml'),
    await operatorLogs(),
    await command(`kubectl logs deployment/${group.name}`),
  ];
  expect(shown.join()).not.toMatch(/p#a|p%23a|o%rd/);
});

test('an unreadable broker never scales a group down', async () => {
  const secretName = uniqueName('secret');
  await apply([secret(secretName, { url: rabbit.url })]);
  const group = await createGroup('blind', {
    rabbitmq: { secretName },
    scaling: { minReplicas: 2, idleTimeout: '0s' },
  });
  await expect.poll(group.status).toMatchObject({ readyReplicas: 2 });
  const pods = await group.podNames();
  await kubectl('delete', 'secret', secretName);
  await expect.poll(group.reason).toBe('SecretNotFound');

  await group.edit({ scaling: { minReplicas: 0 } });
  await until(group.ready);
  await group.publish(['a']);
  await until(() => group.done.length === 1);
  const status = await group.status();
  expect(status).toMatchObject({
    desiredReplicas: 2,
    explanation: '2 workers: the broker cannot be read, so the size is kept',
  });
  expect([status.waiting, await group.podNames()]).toEqual([undefined, pods]);
  await apply([secret(secretName, { url: rabbit.url })]);
  await expect.poll(group.pods).toEqual([]);
});

test('a handler that is missing or does not load is named, and its message waits for the fix', async () => {
  const name = uniqueName('code');
  const code = (data) => apply([{ apiVersion: 'v1', kind: 'ConfigMap', metadata: { name }, data }]);
  const group = await createGroup('broken', {
    handler: { module: { configMap: { name, key: 'main.mjs' } } },
  });
  expect(await group.ready()).toMatchObject(notReady('HandlerNotFound', /kubectl create configmap/));
  await code({ 'other.mjs': '' });
  await expect.poll(group.ready).toMatchObject(notReady('HandlerNotFound', /has no key "main.mjs"/));
  await code({ 'main.mjs': 'export default oops' });
  await group.publish(['a']);
  await expect.poll(group.ready).toMatchObject(notReady('HandlerLoadFailed', /oops is not defined/));

  await code({ 'main.mjs': "export { default } from './other.mjs'", 'other.mjs': reporting() });
  await expect.poll(() => group.done).toMatchObject([{ attempt: 1 }]);
  await expect.poll(group.reason).toBe('Working');
});

test('a template that Kubernetes will not run is named', async () => {
  const group = await createGroup('template', { replicas: 1, template: { containers: [] } });
  expect((await group.status()).conditions).toMatchObject([
    notReady('InvalidTemplate', /spec.template.*containers/),
    { type: 'Stalled' },
  ]);
  for (const [template, reason, cure] of [
    [{ spec: { nodeSelecter: {} } }, 'InvalidTemplate', /nodeSelecter/],
    [{ spec: { containers: [{ name: 'main' }] } }, 'InvalidTemplate', /is named worker/],
    [{ spec: { hostNetwork: true } }, 'PodsRefused', /PodSecurity/],
    [{ spec: { nodeSelector: { disk: 'none' } } }, 'Unschedulable', /Add capacity/],
    [workerTemplate({ image: 'missing:1', imagePullPolicy: 'Never' }), 'ImagePullFailed', /missing:1/],
  ]) {
    await kubectl(
      'patch',
      'cg',
      group.name,
      '--type=json',
      '-p',
      JSON.stringify([{ op: 'add', path: '/spec/template', value: template }]),
    );
    await expect.poll(group.ready).toMatchObject(notReady(reason, cure));
  }
  await group.edit({ template: null });
  await expect.poll(group.reason).toBe('Working');
});

test('a quota that refuses the Deployment or its pods is named, and the messages wait until it is lifted', async () => {
  const namespace = await createNamespace('quota');
  async function limit(hard) {
    const quota = {
      apiVersion: 'v1',
      kind: 'ResourceQuota',
      metadata: { name: 'limit', namespace },
      spec: { hard },
    };
    await apply([quota]);
    await expect.poll(async () => (await get('quota', 'limit', '-n', namespace)).status.used).toEqual(hard);
  }
  await limit({ 'count/deployments.apps': '0' });
  const group = await createGroup('quota', {}, namespace);
  expect((await group.status()).conditions).toMatchObject([
    notReady('DeploymentRefused', /exceeded quota/),
    { type: 'Reconciling' },
  ]);
  await until(() => rabbit.inspect(group.name));
  const account = putUnderLoad(group);
  await limit({ pods: '0' });
  await expect.poll(group.ready).toMatchObject(notReady('PodsRefused', /exceeded quota/));
  await kubectl('delete', 'quota', 'limit', '-n', namespace);
  await expect.poll(group.reason).toBe('Working');
  await account();
});

test('rotated-secret: the operator and the workers move to a second user under load', async () => {
  const [secretName, first, second] = ['secret', 'first', 'second'].map(uniqueName);
  async function logInAs(username) {
    await rabbit.addUser(username, 'password');
    await apply([secret(secretName, { url: rabbit.url, username, password: 'password' })]);
  }
  const connectionsOf = (user) => rabbit.api('GET', `connections/username/${user}`);
  await logInAs(first);
  const group = await createGroup('rotated', { rabbitmq: { secretName }, scaling: { idleTimeout: '3s' } });
  const account = putUnderLoad(group);
  await expect.poll(group.reason).toBe('Working');
  expect(await connectionsOf(first)).not.toEqual([]);

  await logInAs(second);
  await expect.poll(() => connectionsOf(first)).toEqual([]);
  await rabbit.api('DELETE', `users/${first}`);
  const handled = group.done.length;
  await until(() => group.done.length > handled + 10);
  await account();
  await expect.poll(group.reason).toBe('Idle');
  expect((await group.events()).filter(({ type }) => type === 'Warning')).toEqual([]);
});

test("leaves alone a Deployment that is someone else's", async () => {
  const group = groupNamed(uniqueName('taken'));
  await command(`kubectl create deployment ${group.name} --image=theirs --replicas=0`);
  await apply([manifest(group.name)]);
  await expect.poll(group.ready).toMatchObject(notReady('NameTaken', /another name/));
  expect((await get('deployment', group.name)).metadata.generation).toBe(1);
  await kubectl('delete', 'deployment', group.name);
  await expect.poll(group.reason).toBe('Idle');
});

test("a copy of a group's Deployment is neither its workers, nor scaled by a group of the copy's name", async () => {
  const original = await createGroup('original', { scaling: { idleTimeout: '0s' } });
  const name = `${original.name}-copy`;
  const { apiVersion, kind, metadata, spec } = await original.deployment();
  for (const labels of [spec.selector.matchLabels, spec.template.metadata.labels]) labels.copy = 'yes';
  await apply([
    { apiVersion, kind, metadata: { name, labels: metadata.labels }, spec: { ...spec, replicas: 1 } },
  ]);
  onTestFinished(() => kubectl('delete', 'deployment', name));
  await kubectl('rollout', 'status', `deployment/${name}`, '--timeout=2m');
  await original.publish(['hold 1']);
  await until(() => original.started.length === 1);
  await original.edit({ concurrency: 3 });
  await expect.poll(original.ready).toBeDefined();
  await expect.poll(original.status).toMatchObject({ running: 0, desiredReplicas: 0 });
  const namesake = groupNamed(name);
  await apply([manifest(name, { paused: true })]);
  await expect.poll(namesake.reason).toBe('NameTaken');
  await expect.poll(namesake.status).toMatchObject({ explanation: expect.stringContaining('paused') });
  expect((await get('deployment', name)).metadata.generation).toBe(1);
});
