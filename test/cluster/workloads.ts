// Workloads that Drover does not own, and the groups that scale them.
import { realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { range, until } from '../support/basics.ts';
import { rabbit } from '../support/rabbit.ts';
import { groupNamed, startRecorder } from './group.ts';
import { manifest, secret } from './objects.ts';
import { isWrite, operatorRequests } from './operator.ts';
import { apply, get, MADE_BY_TESTS } from './tools.ts';

export const PIKA = '/usr/lib/python3/dist-packages/pika';
export const PYTHON_IMAGE = 'python:3-slim';

/** Its pods are never scheduled, so they cost the machine nothing. */
const GATED = { schedulingGates: [{ name: 'test' }], containers: [{ name: 'main', image: PYTHON_IMAGE }] };

export function workload(
  name,
  { kind = 'Deployment', replicas = 0, scaledBy = name, pod = GATED }: any = {},
) {
  const labels = { app: name };
  return {
    apiVersion: 'apps/v1',
    kind,
    metadata: { name, labels: scaledBy ? { 'drover.dev/scaled-by': scaledBy } : {} },
    spec: { replicas, selector: { matchLabels: labels }, template: { metadata: { labels }, spec: pod } },
  };
}

/** There is no registry, so a consumer's code and libraries are folders of the node. Each is mounted in /opt. */
export function consumerPod({ image = PYTHON_IMAGE, command, env, folders }: any) {
  const mounted = ['test/cluster/consumers', ...folders].map((path, index) => ({ name: `v${index}`, path }));
  const variables = { PYTHONPATH: '/opt:/opt/site-packages', NODE_PATH: '/opt', ...env };
  const container = {
    name: 'main',
    image,
    command,
    workingDir: '/opt/consumers',
    env: Object.entries(variables).map(([name, value]) => ({ name, value })),
    volumeMounts: mounted.map(({ name, path }) => ({
      name,
      mountPath: `/opt/${basename(path)}`,
      readOnly: true,
    })),
  };
  const volumes = mounted.map(({ name, path }) => ({ name, hostPath: { path: realpathSync(path) } }));
  return { containers: [container], volumes };
}

/** Gives the namespace's Secret for RabbitMQ the address of its management API. */
export function addManagementUrl(namespace) {
  const managementUrl = `http://${rabbit.address.host}:${rabbit.address.management}`;
  return apply([secret('broker', { url: rabbit.url, managementUrl })], '-n', namespace);
}

/** Applies a group that scales the workload of its own name, unless `spec` names another. */
export async function scaleOnlyGroup(namespace, name, spec: any = {}) {
  const group = groupNamed(name, namespace);
  const { scaleTargetRef = { name } } = spec;
  if (!spec.source) await rabbit.createQueue({}, name);
  await apply([manifest(name, { handler: undefined, scaleTargetRef, ...spec })], '-n', namespace);
  await until(group.ready);
  const kind = scaleTargetRef.kind?.toLowerCase() ?? 'deployment';
  const size = async () => (await get(kind, scaleTargetRef.name, '-n', namespace)).spec.replicas;
  return { ...group, size };
}

/** What the operator has written in a namespace, but for its groups' status and Events. */
export const writesIn = (namespace) =>
  operatorRequests()
    .filter((request) => isWrite(request) && request.objectRef.namespace === namespace)
    .filter(({ objectRef }) => !['consumergroups', 'events'].includes(objectRef.resource))
    .map(({ verb, objectRef: { resource, subresource }, requestReceivedTimestamp }) => ({
      what: `${verb} ${resource}/${subresource}`,
      at: Date.parse(requestReceivedTimestamp),
    }));

/** KEDA's CRDs, with no KEDA behind them. */
export function defineKedaKinds() {
  const openAPIV3Schema = { type: 'object', 'x-kubernetes-preserve-unknown-fields': true };
  const definitions = ['ScaledObject', 'TriggerAuthentication'].map((kind) => ({
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${kind.toLowerCase()}s.keda.sh`, labels: MADE_BY_TESTS },
    spec: {
      group: 'keda.sh',
      scope: 'Namespaced',
      names: { kind, plural: `${kind.toLowerCase()}s` },
      versions: [{ name: 'v1alpha1', served: true, storage: true, schema: { openAPIV3Schema } }],
    },
  }));
  // Two files do this at once, and only one can create them.
  return apply(definitions, '--server-side');
}

/** For a group of at most two, whose idleTimeout is a second. `publish` takes the calls for its consumer to make. */
export async function expectToScale(group, publish, { holdMs }) {
  const [last, backlog] = [await startRecorder(), await startRecorder()];
  await expect.poll(group.reason).toBe('Idle');
  await publish(range(30).map((number) => ({ url: backlog.url, text: `hold ${number}` })));
  await expect.poll(group.status).toMatchObject({ desiredReplicas: 2, readyReplicas: 2 });
  // The queue is never empty in between, so any size of zero is one with a message held.
  await publish([{ url: last.url, text: 'hold last' }]);
  backlog.release();
  await expect.poll(() => last.started).not.toEqual([]);
  await sleep(holdMs);
  const sizes = async () => (await group.scalings()).map((text) => Number(/to (\d+)/.exec(text)?.[1]));
  expect([await group.size(), ...(await sizes())]).not.toContain(0);

  last.release();
  await expect.poll(group.status).toMatchObject({ replicas: 0, desiredReplicas: 0, waiting: 0 });
  expect([backlog.doneTexts().size, last.doneTexts().size, await group.size()]).toEqual([30, 1, 0]);
  await expect.poll(group.scalings).toContainEqual(expect.stringMatching(/^From 0 to [12] worker/));
}
