import { expect, test } from 'vitest';
import { uniqueName, until } from '../../support/basics.ts';
import { jsonOf } from '../../support/command.ts';
import { IS_FULL } from '../../support/size.ts';
import { createGroup, createNamespace, notReady, putUnderLoad } from '../group.ts';
import { replicas, upgrade } from '../operator.ts';
import { apply, command, get } from '../tools.ts';
import { scaleOnlyGroup, workload } from '../workloads.ts';

const LABEL = 'drover.dev/shard';
const [DEFAULT, B] = ['drover/drover', 'drover/drover-shard-b'];

/** The groups that the default shard and `b` run, by their metrics. */
async function groupsByShard() {
  const all = await replicas();
  expect(all).toHaveLength(2);
  const pods = [false, true].map((isB) => all.find(({ name }) => name.includes('-shard-b-') === isB));
  const pages = await Promise.all(pods.map(({ page }) => page()));
  expect(pages[1]).toContain('drover_leader{operator_shard="b"} 1');
  return pages.map((page) =>
    [...page.matchAll(/^drover_group_ready\{consumer_group="(.*?)"/gm)].map(([, name]) => name),
  );
}

test('a group moves between shards with its workers and its size', async () => {
  const namespace = await createNamespace('shards');
  await upgrade({ shards: ['b'], watchNamespaces: [namespace], rbac: { scaleWorkloads: true } });
  await expect.poll(groupsByShard).toEqual([[], []]);
  const relabel = (name, shard) =>
    command(`kubectl label cg ${name} -n ${namespace} --overwrite ${LABEL}${shard ? `=${shard}` : '-'}`);
  const scaling = { messagesPerReplica: 1, idleTimeout: '1h' };
  const group = await createGroup('moved', { scaling, disruptionBudget: { maxUnavailable: 1 } }, namespace);
  const verdict = async () => (await jsonOf(['status', group.name, '-n', namespace])).verdict.reason;
  await group.publish(['hold 1']);
  await expect.poll(group.status).toMatchObject({ operatorLease: DEFAULT, readyReplicas: 1, running: 1 });
  const [pods, { spec }] = [await group.staying(), await group.deployment()];

  await relabel(group.name, 'b');
  await expect.poll(group.status).toMatchObject({ operatorLease: B, observedShard: 'b', running: 1 });
  expect(await groupsByShard()).toEqual([[], [group.name]]);
  const labelled = await get('deployments,configmaps,pdb,pods', '-n', namespace, '-l', `${LABEL}=b`);
  expect(labelled.items).toHaveLength(4);
  expect([await group.staying(), (await group.deployment()).spec]).toEqual([pods, spec]);
  if (!IS_FULL) return group.release();

  // The template still has no label, so a new pod starts out in the default shard.
  await group.publish(['hold 2']);
  await expect.poll(group.status).toMatchObject({ readyReplicas: 2, running: 2 });
  await expect
    .poll(async () => (await group.pods()).map(({ metadata }) => metadata.labels[LABEL]))
    .toEqual(['b', 'b']);
  await group.edit({ scaling: { minReplicas: 2, maxReplicas: 2 } });
  group.release();
  const both = await group.staying();
  const account = putUnderLoad(group);

  await relabel(group.name, 'typo');
  await expect
    .poll(group.status)
    .toMatchObject({ operatorLease: DEFAULT, warnings: [{ reason: 'UnknownShard' }] });
  await relabel(group.name, 'b');
  await expect.poll(group.status).toMatchObject({ operatorLease: B });
  await relabel(group.name, undefined);
  await expect.poll(groupsByShard).toEqual([[group.name], []]);
  await account();
  expect(await group.staying()).toEqual(both);
  expect((await group.ownWarnings()).filter((text) => !text.startsWith('UnknownShard'))).toEqual([]);

  const name = uniqueName('target');
  await apply([workload(name)], '-n', namespace);
  const first = await scaleOnlyGroup(namespace, name, { replicas: 2 });
  await expect.poll(first.status).toMatchObject({ replicas: 2 });
  await relabel(name, 'b');
  await expect.poll(first.status).toMatchObject({ operatorLease: B, desiredReplicas: 2 });
  const second = await scaleOnlyGroup(namespace, uniqueName('second'), { scaleTargetRef: { name } });
  await expect.poll(second.ready).toMatchObject(notReady('TargetConflict', `ConsumerGroup "${name}" scales`));

  await command('kubectl scale deployment/drover-shard-b -n drover --replicas=0');
  await until(async () => (await replicas()).length === 1);
  expect(await verdict()).not.toBe('NoOperator');
  await relabel(group.name, 'b');
  expect(await verdict()).toBe('NoOperator');
  await command('kubectl scale deployment/drover-shard-b -n drover --replicas=1');
  await expect.poll(verdict).not.toBe('NoOperator');
  expect(await group.staying()).toEqual(both);
});
