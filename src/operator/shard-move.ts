// A shard watches only what has its label, so it relabels the objects of a group that comes from another.
import { SHARD_LABEL } from '../api/names.ts';
import { sum } from '../common/numbers.ts';
import { hasStatus } from '../kube/client.ts';
import type { Informer } from '../kube/informer.ts';
import { configMapName } from '../kube/manifests/config-map.ts';
import { trialName } from '../kube/manifests/deployment.ts';
import { budgetName } from '../kube/manifests/disruption-budget.ts';
import { isLabelledFor, OURS } from '../kube/manifests/metadata.ts';
import { isStaying } from '../kube/pod-state.ts';
import { BUDGETS, CONFIG_MAPS, DEPLOYMENTS, GROUPS, keyOf, PODS } from '../kube/resources.ts';
import type { ConsumerGroup, KubeObject, Resource } from '../kube/resources.ts';
import type { ClusterAccess } from './cluster.ts';
import { isIn, shardLabelOf } from './shard.ts';

/** Gives whether the cache has all of the group's objects. Until then, a reconcile would replace its workers. */
export async function bringIntoShard(cluster: ClusterAccess, group: ConsumerGroup): Promise<boolean> {
  const { kube, cache, shard } = cluster;
  const { metadata } = group;
  if (!shard || cache.deployments.get(keyOf(metadata))) return true;
  const deployment = await kube.get(DEPLOYMENTS, metadata);
  if (!deployment || !isLabelledFor(deployment, metadata)) return true;
  // The group may be leaving, with the watch of groups behind that of Deployments.
  const current = await kube.getByList(GROUPS, metadata);
  if (!current || !isIn(shard, current.metadata)) return false;

  const isCached = async <T extends KubeObject>(
    resource: Resource<T>,
    informer: Informer<T>,
    name: string,
  ): Promise<boolean> => {
    const ref = { namespace: metadata.namespace, name };
    const unseen = informer.get(keyOf(ref)) ? undefined : await kube.get(resource, ref);
    if (!unseen || !isLabelledFor(unseen, metadata)) return true;
    await relabel(cluster, group, resource, unseen);
    return false;
  };
  const areCached = await Promise.all([
    isCached(CONFIG_MAPS, cache.configMaps, configMapName(metadata)),
    isCached(DEPLOYMENTS, cache.deployments, trialName(metadata)),
    // A group runs without its budget too, and says so.
    isCached(BUDGETS, cache.budgets, budgetName(metadata)).catch(() => true),
    relabelPods(cluster, group).then((count) => count === 0),
  ]);
  // The Deployment goes last, so that whoever has it has the rest.
  if (areCached.every(Boolean)) await relabel(cluster, group, DEPLOYMENTS, deployment);
  return false;
}

/** A pod template keeps its old label until its pods go anyway, so a new pod may start out in another shard. */
export async function bringInNewPods(cluster: ClusterAccess, group: ConsumerGroup): Promise<void> {
  const { cache, shard } = cluster;
  if (!shard) return;
  const { metadata } = group;
  const deployments = [metadata.name, trialName(metadata)].flatMap(
    (name) => cache.deployments.get(keyOf({ ...metadata, name })) ?? [],
  );
  if (deployments.every(({ spec }) => isIn(shard, spec?.template.metadata))) return;
  const counted = sum(deployments.map(({ status }) => status?.replicas ?? 0));
  if (counted > cache.podsOf(keyOf(metadata)).filter(isStaying).length) await relabelPods(cluster, group);
}

/** Gives the number that had to be. */
async function relabelPods(cluster: ClusterAccess, group: ConsumerGroup): Promise<number> {
  const { name, namespace } = group.metadata;
  const pods = await cluster.kube.list(PODS, namespace, { labelSelector: `${OURS}=${name}` });
  const others = pods.filter(({ metadata }) => shardLabelOf(metadata) !== shardLabelOf(group.metadata));
  await Promise.all(others.map((pod) => relabel(cluster, group, PODS, pod)));
  return others.length;
}

async function relabel(
  { kube }: ClusterAccess,
  group: ConsumerGroup,
  resource: Resource<unknown>,
  { metadata }: KubeObject,
): Promise<void> {
  const labels = { [SHARD_LABEL]: shardLabelOf(group.metadata) ?? null };
  await kube.patch(resource, metadata, { metadata: { labels } }).catch((error: unknown) => {
    if (!hasStatus(error, 404)) throw error;
  });
}
