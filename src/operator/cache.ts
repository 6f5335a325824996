import { GROUP_LABEL } from '../api/names.ts';
import type { Logger } from '../common/log.ts';
import type { Kube } from '../kube/client.ts';
import { Informer } from '../kube/informer.ts';
import { CONFIG_FILE } from '../kube/manifests/config-map.ts';
import { groupKeyOf, OURS } from '../kube/manifests/metadata.ts';
import { DELETION_COST } from '../kube/pod-state.ts';
import { CONFIG_MAPS, DEPLOYMENTS, GROUPS, keyOf, PODS } from '../kube/resources.ts';
import type { ConfigMap, ConsumerGroup, Deployment, KubeObject, Pod, Resource } from '../kube/resources.ts';

/** Each is given the key of the group concerned. */
interface CacheListener {
  onEdit(key: string): void;
  onChildChange(key: string): void;
  onPodChange(key: string, before: Pod, after: Pod | undefined): void;
}

/** A copy of the groups and of all that they own. A standby keeps one too, so that it can take over at once. */
export class Cache {
  listener: CacheListener | undefined;
  readonly groups: Informer<ConsumerGroup>;
  readonly deployments: Informer<Deployment>;
  readonly configMaps: Informer<ConfigMap>;
  private readonly pods: Informer<Pod>;
  private readonly podsByGroup = new Map<string, Map<string, Pod>>();

  /** Without a namespace, it is of the whole cluster. */
  constructor(kube: Kube, namespace: string | undefined) {
    const ours = { namespace, labelSelector: OURS };
    const childrenOf = <T extends KubeObject>(resource: Resource<T>): Informer<T> =>
      new Informer(kube, { ...ours, resource, onChange: (...states) => this.onChildChange(states) });
    this.groups = new Informer(kube, {
      namespace,
      resource: GROUPS,
      onChange: (before, after) => this.onGroupChange(before, after),
    });
    this.pods = new Informer(kube, {
      ...ours,
      resource: PODS,
      trim: trimPod,
      onChange: (before, after) => this.onPodChange(ifWorker(before), ifWorker(after)),
    });
    this.deployments = childrenOf(DEPLOYMENTS);
    this.configMaps = childrenOf(CONFIG_MAPS);
  }

  /** Resolves once every list is in. Before that, a group with no pods in sight would look idle. */
  async start(log: Logger, stop: AbortSignal): Promise<void> {
    const informers = [this.groups, this.pods, this.deployments, this.configMaps];
    for (const informer of informers) void informer.run(log, stop);
    await Promise.all(informers.map(({ synced }) => synced));
  }

  podsOf(key: string): Pod[] {
    return [...(this.podsByGroup.get(key)?.values() ?? [])];
  }

  private onChildChange(states: (KubeObject | undefined)[]): void {
    for (const object of states) if (object) this.listener?.onChildChange(groupKeyOf(object));
  }

  private onGroupChange(before: ConsumerGroup | undefined, after: ConsumerGroup | undefined): void {
    const group = after ?? before;
    // The generation stays as it is when only the status changes.
    if (group && before?.metadata.generation !== after?.metadata.generation)
      this.listener?.onEdit(keyOf(group.metadata));
  }

  private onPodChange(before: Pod | undefined, after: Pod | undefined): void {
    if (before && (!after || groupKeyOf(before) !== groupKeyOf(after))) {
      const pods = this.podsByGroup.get(groupKeyOf(before));
      pods?.delete(before.metadata.name);
      if (pods?.size === 0) this.podsByGroup.delete(groupKeyOf(before));
    }
    if (after) {
      const pods = this.podsByGroup.get(groupKeyOf(after)) ?? new Map<string, Pod>();
      this.podsByGroup.set(groupKeyOf(after), pods.set(after.metadata.name, after));
    }
    if (before) this.listener?.onPodChange(groupKeyOf(before), before, after);
  }
}

/** A template can be a megabyte, and every pod has a copy of it. */
function trimPod({ metadata, status }: Pod): Pod {
  const ours = Object.entries(metadata.annotations ?? {}).filter(([name]) =>
    [CONFIG_FILE, DELETION_COST].includes(name),
  );
  return { metadata: { ...metadata, annotations: Object.fromEntries(ours), managedFields: [] }, status };
}

/** A copy of a worker or of its Deployment has the labels too. */
function ifWorker(pod: Pod | undefined): Pod | undefined {
  const { labels = {}, ownerReferences = [] } = pod?.metadata ?? {};
  const replicaSet = `${labels[GROUP_LABEL]}-${labels['pod-template-hash']}`;
  return ownerReferences.some(({ name }) => name === replicaSet) ? pod : undefined;
}
