// Which workloads a scale-only group may scale, and how it takes one over. No pod of theirs runs.
import { KubeConfig } from '@kubernetes/client-node';
import { expect, test } from 'vitest';
import { Kube } from '../../src/kube/client.ts';
import { WorkloadFleet } from '../../src/operator/workload-fleet.ts';
import { uniqueName, until } from '../support/basics.ts';
import { createNamespace, notReady } from './group.ts';
import { needsRig } from './rig.ts';
import { apply, command, get } from './tools.ts';
import { defineKedaKinds, scaleOnlyGroup, workload, writesIn } from './workloads.ts';

const hpa = (name, target, ownerReferences?) => ({
  apiVersion: 'autoscaling/v2',
  kind: 'HorizontalPodAutoscaler',
  metadata: { name, ownerReferences },
  spec: { scaleTargetRef: { apiVersion: 'apps/v1', kind: 'Deployment', name: target }, maxReplicas: 5 },
});

/** Runs the command that a refusal ends with. */
const runCure = async (group) =>
  command(await until(async () => /kubectl (label|annotate) .*$/.exec((await group.ready()).message)?.[0]));

test('a workload is scaled only while it names the group, and outlives that', async () => {
  const [namespace, name] = [await createNamespace('opt-in'), uniqueName('mail')];
  const scaleTargetRef = { kind: 'StatefulSet', name };
  await apply([workload(name, { kind: 'StatefulSet', replicas: 2, scaledBy: null })], '-n', namespace);
  const group = await scaleOnlyGroup(namespace, name, { replicas: 1 });
  await expect.poll(group.ready).toMatchObject(notReady('TargetNotFound', `Deployment "${name}" does not`));

  await group.edit({ scaleTargetRef });
  await group.publish(['a']);
  await expect.poll(group.reason).toBe('TargetNotOptedIn');
  await expect.poll(group.status).toMatchObject({
    waiting: 1,
    desiredReplicas: 2,
    explanation: `2 workers: Drover is not scaling StatefulSet "${name}"`,
  });
  expect(await group.scalings()).toEqual([]);
  await runCure(group);
  const size = async () => (await get('statefulset', name, '-n', namespace)).spec.replicas;
  await expect.poll(size).toBe(1);

  const second = await scaleOnlyGroup(namespace, uniqueName('second'), { scaleTargetRef, replicas: 3 });
  await expect.poll(second.ready).toMatchObject(notReady('TargetConflict', `ConsumerGroup "${name}" scales`));
  await command(`kubectl scale statefulset ${name} -n ${namespace} --replicas=4`);
  await expect.poll(group.eventReasons).toContain('EditReverted');
  expect(await size()).toBe(1);

  await command(`kubectl delete cg ${name} -n ${namespace} --cascade=foreground`);
  await expect.poll(second.ready).toMatchObject(notReady('TargetNotOptedIn', '--overwrite$'));
  expect(await size()).toBe(1);
  await runCure(second);
  await expect.poll(size).toBe(3);
  await second.edit({ paused: true });
  await expect.poll(size).toBe(0);
});

test('a workload is left to an HPA or a ScaledObject, and then taken over with no dip', async (context) => {
  needsRig(context, 'for its audit log');
  const [namespace, name] = [await createNamespace('hand-over'), uniqueName('mail')];
  await apply([workload(name, { replicas: 3 }), hpa('by-cpu', name)], '-n', namespace);
  const group = await scaleOnlyGroup(namespace, name, { scaling: { idleTimeout: '1s' } });
  await expect
    .poll(group.ready)
    .toMatchObject(notReady('TargetConflict', 'HorizontalPodAutoscaler "by-cpu"'));

  await defineKedaKinds();
  const scaledObject = {
    apiVersion: 'keda.sh/v1alpha1',
    kind: 'ScaledObject',
    metadata: { name: 'by-queue' },
    spec: { scaleTargetRef: { name } },
  };
  await until(() => apply([scaledObject], '-n', namespace));
  await expect.poll(group.ready).toMatchObject(notReady('TargetConflict', 'ScaledObject "by-queue"'));
  const { apiVersion, kind, metadata } = await get('scaledobject', 'by-queue', '-n', namespace);
  await apply(
    [hpa('keda', name, [{ apiVersion, kind, name: 'by-queue', uid: metadata.uid }])],
    '-n',
    namespace,
  );
  await command(`kubectl delete hpa by-cpu -n ${namespace}`);
  await runCure(group);
  await command(`kubectl scale deployment ${name} -n ${namespace} --replicas=4`);
  await expect.poll(group.status).toMatchObject({ desiredReplicas: 4, waiting: 0 });
  await expect.poll(group.reason).toBe('TargetConflict');
  expect([await group.scalings(), writesIn(namespace)]).toEqual([[], []]);

  // As KEDA does for a ScaledObject that is paused.
  const releasedAt = Date.now();
  await command(`kubectl delete hpa keda -n ${namespace}`);
  await expect.poll(group.scalings).toContainEqual(expect.stringMatching(/^From 4 to/));
  const { at } = await until(() => writesIn(namespace)[0]);
  expect(at - releasedAt).toBeGreaterThan(14_000);
});

test('a workload that changes between the last look and the write is scaled only if it still allows that', async () => {
  const namespace = await createNamespace('race');
  const config = new KubeConfig();
  config.loadFromDefault();
  async function sizeAfter(change) {
    const name = uniqueName('mail');
    await apply([workload(name)], '-n', namespace);
    const cached = await get('deployment', name, '-n', namespace);
    let changing;
    const cluster: any = {
      kube: new Kube(config),
      cache: { workloads: { Deployment: { get: () => cached } } },
      // This is asked last before a write.
      autoscalers: { of: () => (changing ??= change(name).then(() => undefined)) },
    };
    const fleet = new WorkloadFleet(cluster, name, { kind: 'Deployment', name, namespace }, () => {});
    fleet.resize(1);
    await fleet.converge(cached.metadata.uid);
    return (await get('deployment', name, '-n', namespace)).spec.replicas;
  }
  const labelling = (label) => (name) => command(`kubectl label deployment ${name} -n ${namespace} ${label}`);
  async function replacing(name) {
    await command(`kubectl delete deployment ${name} -n ${namespace}`);
    await apply([workload(name)], '-n', namespace);
  }
  const changes = [labelling('team=shop'), labelling('drover.dev/scaled-by-'), replacing];
  expect(await Promise.all(changes.map(sizeAfter))).toEqual([1, 0, 0]);
});
