import { expect, test } from 'vitest';
import { range, uniqueName, until } from '../../support/basics.ts';
import { jsonOf } from '../../support/command.ts';
import { rabbit } from '../../support/rabbit.ts';
import { NAMESPACE } from '../api.ts';
import { createGroup, createNamespace, expectToWake, groupNamed, reporting } from '../group.ts';
import { manifest, workerTemplate } from '../objects.ts';
import { ASSIGNED_UID, assignUserIds } from '../openshift.ts';
import { OPERATOR, operatorRequests, replicas, settled, upgrade } from '../operator.ts';
import { needsRig } from '../rig.ts';
import { apply, command, get, kubectl } from '../tools.ts';
import { scaleOnlyGroup, workload } from '../workloads.ts';

const isForbidden = ({ annotations }) => annotations?.['authorization.k8s.io/decision'] === 'forbid';
const kindOf = ({ resource, subresource }) => `${resource}${subresource ? `/${subresource}` : ''}`;

test('uses every right that it has', async (context) => {
  needsRig(context, 'for its audit log');
  const roles = [await get('clusterrole', 'drover'), await get('role', 'drover-lease', '-n', 'drover')];
  const rights = roles
    .flatMap(({ rules }) => rules)
    .flatMap(({ resources, verbs }) =>
      resources.flatMap((resource) => verbs.map((verb) => `${verb} ${resource}`)),
    )
    // Only the test of meshes uses this one.
    .filter((right) => !right.endsWith('pods/portforward'));
  function unused() {
    const used = operatorRequests().flatMap(({ verb, objectRef, responseStatus }) => {
      // An apply that makes the object needs the right to create it as well.
      const verbs = responseStatus.code === 201 ? [verb, 'create'] : [verb];
      return verbs.map((one) => `${one} ${kindOf(objectRef)}`);
    });
    return [...new Set(rights).difference(new Set(used))];
  }
  // In case this file is run by itself: a group at zero, a budget, a live edit and a worker that asks to be replaced.
  await createGroup('dry-run');
  const handler = { module: { inline: reporting('', 'export const canStop = () => true') } };
  const group = await createGroup('rights', {
    handler,
    concurrency: 1,
    replicas: 1,
    disruptionBudget: { maxUnavailable: 1 },
  });
  await expect.poll(group.reason).toBe('Working');
  await group.edit({ timeout: '1m', disruptionBudget: null });
  await group.publish(range(4));
  // And each kind of workload that a group can scale.
  const namespace = await createNamespace('rights');
  for (const kind of ['Deployment', 'StatefulSet']) {
    const name = uniqueName('rights');
    await apply([workload(name, { kind })], '-n', namespace);
    await scaleOnlyGroup(namespace, name, { scaleTargetRef: { kind, name }, replicas: 1 });
  }
  await expect.poll(unused).toEqual([]);
});

test('has every right that it uses, and cannot list Secrets or delete workloads', async (context) => {
  needsRig(context, 'for its audit log');
  // An API server that has just started forbids everything, until it has read the roles.
  const outcomes = Map.groupBy(operatorRequests(), ({ verb, objectRef }) => `${verb} ${kindOf(objectRef)}`);
  expect([...outcomes].filter(([, requests]) => requests.every(isForbidden)).map(([right]) => right)).toEqual(
    [],
  );
  const may = (request) =>
    command(`kubectl auth can-i ${request} --as ${OPERATOR}`).catch(({ stdout }) => stdout);
  const requests = [
    'list secrets',
    'watch secrets',
    'delete deployments',
    'delete pods',
    'patch consumergroups',
    'get secrets',
  ];
  expect((await Promise.all(requests.map(may))).map((answer) => answer.trim())).toEqual([
    'no',
    'no',
    'no',
    'no',
    'no',
    'yes',
  ]);
});

test('helm upgrades the CRD, and uninstalling leaves the groups', async () => {
  const group = await createGroup('kept');
  const columns = async () =>
    (await get('crd', 'consumergroups.drover.dev')).spec.versions[0].additionalPrinterColumns;
  const current = await columns();
  const older = [{ op: 'remove', path: '/spec/versions/0/additionalPrinterColumns/0' }];
  await kubectl(
    'patch',
    'crd',
    'consumergroups.drover.dev',
    '--field-manager=helm',
    '--type=json',
    '-p',
    JSON.stringify(older),
  );
  await command('helm upgrade drover charts/drover -n drover --force-conflicts');
  expect(await columns()).toEqual(current);

  await command('helm uninstall drover -n drover --wait');
  expect(await group.reason()).toBe('Idle');
  await command('helm install drover charts/drover -n drover --wait');
  await group.publish(['a']);
  await until(() => group.done.length === 1);
  // This install has the chart's defaults.
  const off = await scaleOnlyGroup(NAMESPACE, uniqueName('off'));
  await expect.poll(off.reason).toBe('ScalingNotEnabled');
});

test('a namespaced install needs no ClusterRole, and runs only the groups of its namespace', async (context) => {
  needsRig(context, 'for its audit log');
  const namespace = await createNamespace('tenant');
  await command('helm uninstall drover -n drover --wait');
  await expect.poll(replicas).toEqual([]);
  const earlier = operatorRequests().length;
  await command(
    `helm install drover charts/drover -n drover --set watchNamespace=${namespace},crds.enabled=false`,
  );
  const leader = await settled();
  expect(
    (await get('clusterroles,clusterrolebindings', '-l', 'app.kubernetes.io/instance=drover')).items,
  ).toEqual([]);

  const outsider = groupNamed('outsider');
  await apply([manifest(outsider.name)]);
  const group = await createGroup('insider', {}, namespace);
  await group.publish(['a']);
  await until(() => group.done.length === 1);
  expect([await outsider.status(), (await leader.metrics()).drover_groups]).toEqual([
    { observedGeneration: -1 },
    1,
  ]);
  expect(operatorRequests().slice(earlier).filter(isForbidden)).toEqual([]);
});

test('of a list of namespaces, one that is missing or forbidden stalls no other', async () => {
  const watchNamespaces = await Promise.all(['gone', 'locked', 'open'].map(createNamespace));
  const [gone, locked, open] = watchNamespaces;
  await upgrade({ watchNamespaces, replicaCount: 0 });
  await expect.poll(replicas).toEqual([]);
  await command(`kubectl delete namespace ${gone}`);
  await command(`kubectl delete rolebinding drover -n ${locked}`);
  await command('kubectl scale deployment/drover -n drover --replicas=1');
  const leader = await settled();
  async function watched() {
    const samples = await leader.metrics();
    return watchNamespaces.map((name) => samples[`drover_namespace_up{consumer_group_namespace="${name}"}`]);
  }

  const late = groupNamed('late', locked);
  await apply([manifest(late.name)], '-n', locked);
  await expectToWake(await createGroup('prompt', {}, open));
  expect([await watched(), await late.status()]).toEqual([[0, 0, 1], { observedGeneration: -1 }]);
  const complaints = (await leader.log())
    .split('\n')
    .filter((line) => line.includes('Cannot watch consumergroups'));
  expect(complaints.map((line) => JSON.parse(line).namespace).sort()).toEqual([gone, locked]);

  await command(
    `kubectl create rolebinding drover -n ${locked} --role drover --serviceaccount drover:drover`,
  );
  await expect.poll(late.reason).toBe('Idle');
  expect(await watched()).toEqual([0, 1, 1]);
});

test('where the cluster assigns user ids, every kind of pod runs, with the default template', async () => {
  const namespace = await createNamespace('assigned');
  await assignUserIds([namespace, NAMESPACE, 'drover']);
  // The operator has a variable of this name too.
  const env = [
    { name: 'DROVER_LOG_LEVEL', value: 'debug' },
    { name: 'COPY', value: '$(DROVER_LOG_LEVEL)' },
  ];
  await upgrade({ watchNamespaces: [namespace], workerTemplate: workerTemplate({ env }) });
  const leader = await settled();
  const uidIn = async (...where) => Number(await kubectl('exec', ...where, '--', 'id', '-u'));
  expect(await uidIn(leader.name, '-n', 'drover')).toBe(ASSIGNED_UID);

  const inline = 'export default () => { throw new Error(`${process.getuid()} ${process.env.COPY}`) }';
  const module = await createGroup(
    'module',
    { handler: { module: { inline } }, retry: { attempts: 1 } },
    namespace,
  );
  await module.publish(['a']);
  await expect.poll(module.status).toMatchObject({ deadLetters: 1 });
  expect((await jsonOf(['dead', 'list', module.name, '-n', namespace])).items).toMatchObject([
    { error: expect.stringContaining(`${ASSIGNED_UID} debug`) },
  ]);

  for (const [folder, name, container] of [
    ['http', 'web', 'server'],
    ['exec', 'script', 'worker'],
  ]) {
    const group = groupNamed(name, namespace);
    await command(`kubectl apply -n ${namespace} -f examples/${folder}/`);
    await expect.poll(group.reason).toBe('Idle');
    await group.publish([{ seconds: 0 }], { messageId: 'assigned' });
    const where = ['-n', namespace, `deployment/${name}`, '-c', container];
    await expect.poll(() => kubectl('logs', ...where)).toContain('finished assigned');
    expect(await uidIn(...where)).toBe(ASSIGNED_UID);
  }

  // No operator watches this one, so the command has no Deployment to copy.
  const unwatched = groupNamed(await rabbit.createQueue());
  await apply([manifest(unwatched.name)]);
  const { image } = (await module.deployment()).spec.template.spec.containers[0];
  await jsonOf(['send', unwatched.name, 'a', '-n', NAMESPACE, '--image', image]);
  expect(await rabbit.takeAll(unwatched.name)).toHaveLength(1);
});
