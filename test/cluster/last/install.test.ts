import { expect, test } from 'vitest';
import { range, until } from '../../support/basics.ts';
import { createGroup, createNamespace, groupNamed, reporting } from '../group.ts';
import { manifest } from '../objects.ts';
import { OPERATOR, operatorRequests, replicas, settled } from '../operator.ts';
import { needsRig } from '../rig.ts';
import { apply, command, get, kubectl } from '../tools.ts';

const isForbidden = ({ annotations }) => annotations?.['authorization.k8s.io/decision'] === 'forbid';
const kindOf = ({ resource, subresource }) => `${resource}${subresource ? `/${subresource}` : ''}`;

test('uses every right that it has', async (context) => {
  needsRig(context, 'for its audit log');
  const roles = [await get('clusterrole', 'drover'), await get('role', 'drover-lease', '-n', 'drover')];
  const rights = roles
    .flatMap(({ rules }) => rules)
    .flatMap(({ resources, verbs }) =>
      resources.flatMap((resource) => verbs.map((verb) => `${verb} ${resource}`)),
    );
  function unused() {
    const used = operatorRequests().flatMap(({ verb, objectRef, responseStatus }) => {
      // An apply that makes the object needs the right to create it as well.
      const verbs = responseStatus.code === 201 ? [verb, 'create'] : [verb];
      return verbs.map((one) => `${one} ${kindOf(objectRef)}`);
    });
    return [...new Set(rights).difference(new Set(used))];
  }
  // A live edit and a worker that asks to be replaced, in case this file is run by itself.
  const handler = { module: { inline: reporting('', 'export const canStop = () => true') } };
  const group = await createGroup('rights', { handler, concurrency: 1, replicas: 1 });
  await expect.poll(group.reason).toBe('Working');
  await group.edit({ timeout: '1m' });
  await group.publish(range(4));
  await expect.poll(unused).toEqual([]);
});

test('has every right that it uses, and cannot list Secrets or delete anything', async (context) => {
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
    'create pods',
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
