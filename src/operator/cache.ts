import { isDeepStrictEqual } from 'node:util';
import { API_GROUP, GROUP_LABEL, SCALED_BY_LABEL } from '../api/names.ts';
import { ROLLOUT_REQUEST } from '../api/rollout.ts';
import type { ScaleTarget } from '../api/scale-target.ts';
import type { Logger } from '../common/log.ts';
import type { Kube } from '../kube/client.ts';
import { Informer } from '../kube/informer.ts';
import { trialName } from '../kube/manifests/deployment.ts';
import { groupKeyOf, OURS } from '../kube/manifests/metadata.ts';
import { DELETION_COST, isTrial } from '../kube/pod-state.ts';
import { BUDGETS, CONFIG_MAPS, DEPLOYMENTS, GROUPS, keyOf, PODS } from '../kube/resources.ts';
import type {
  ConfigMap,
  ConsumerGroup,
  Deployment,
  DisruptionBudget,
  KubeObject,
  Pod,
  Resource,
  Workload,
} from '../kube/resources.ts';
import { trimWorkload, WORKLOADS } from '../kube/workloads.ts';
import { selectorOf, type Shard } from './shard.ts';

/** Each is given the key of the group concerned. */
interface CacheListener {
  onEdit(key: string): void;
  onChildChange(key: string): void;
  onPodChange(key: string, before: Pod, after: Pod | undefined): void;
}

/** A copy of the groups and of all that they own. A standby keeps one too, so that it can take over at once. */
export class Cache {
  listener: CacheListener | undefined;
  /** Only those of namespaces whose every list is in. Before that, a group with no pods in sight would look idle. */
  readonly groups = {
    get: (key: string): ConsumerGroup | undefined =>
      this.isSynced(key) ? this.allGroups.get(key) : undefined,
    keys: (): string[] => this.allGroups.keys().filter((key) => this.isSynced(key)),
  };
  readonly deployments: Informer<Deployment>;
  readonly configMaps: Informer<ConfigMap>;
  /** Nothing waits for these, so that an operator with older roles still starts. */
  readonly budgets: Informer<DisruptionBudget>;
  /** Those that have opted in, in any shard, if this operator may scale any. Nothing waits for these either. */
  readonly workloads: Record<ScaleTarget['kind'], Informer<Workload>> | undefined;
  private readonly allGroups: Informer<ConsumerGroup>;
  private readonly pods: Informer<Pod>;
  private readonly podsByGroup = new Map<string, Map<string, Pod>>();
  private readonly informers: Pick<Informer<KubeObject>, 'run' | 'synced' | 'isFailing'>[];
  private readonly namespaces: string[];
  /** Undefined stands for the whole cluster. */
  private readonly synced = new Set<string | undefined>();

  /** With no namespaces, it is of the whole cluster. */
  constructor(kube: Kube, namespaces: string[], scalesWorkloads = false, shard?: Shard) {
    this.namespaces = namespaces;
    const inShard = shard && selectorOf(shard);
    const ours = { namespaces, labelSelector: inShard ? `${OURS},${inShard}` : OURS };
    const childrenOf = <T extends KubeObject>(resource: Resource<T>): Informer<T> =>
      new Informer(kube, { ...ours, resource, onChange: (...states) => this.onChildChange(states) });
    this.allGroups = new Informer(kube, {
      namespaces,
      resource: GROUPS,
      labelSelector: inShard,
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
    this.budgets = childrenOf(BUDGETS);
    const optedIn = (resource: Resource<Workload>): Informer<Workload> =>
      new Informer(kube, {
        namespaces,
        resource,
        labelSelector: SCALED_BY_LABEL,
        trim: trimWorkload,
        onChange: (...states) => this.onChildChange(states, SCALED_BY_LABEL),
      });
    if (scalesWorkloads)
      this.workloads = {
        Deployment: optedIn(WORKLOADS.Deployment),
        StatefulSet: optedIn(WORKLOADS.StatefulSet),
      };
    this.informers = [this.allGroups, this.pods, this.deployments, this.configMaps];
  }

  /** Gives the first namespace that is in. The others join as they come, so that a forbidden one stalls none. */
  async start(log: Logger, stop: AbortSignal): Promise<string | undefined> {
    for (const informer of [...this.informers, this.budgets, ...Object.values(this.workloads ?? {})])
      void informer.run(log, stop);
    const scopes = this.namespaces.length > 0 ? this.namespaces : [undefined];
    return Promise.race(scopes.map((namespace) => this.sync(namespace, log).then(() => namespace)));
  }

  /** For each namespace that was named, whether the copy of it is current. */
  namespaceStates(): { namespace: string; isUp: boolean }[] {
    return this.namespaces.map((namespace) => ({
      namespace,
      isUp: this.synced.has(namespace) && !this.informers.some((informer) => informer.isFailing(namespace)),
    }));
  }

  podsOf(key: string): Pod[] {
    return [...(this.podsByGroup.get(key)?.values() ?? [])];
  }

  private async sync(namespace: string | undefined, log: Logger): Promise<void> {
    await Promise.all(this.informers.map((informer) => informer.synced(namespace)));
    this.synced.add(namespace);
    log.info({ namespace }, 'Watching ConsumerGroups');
    for (const key of this.groups.keys()) if (key.startsWith(`${namespace}/`)) this.listener?.onEdit(key);
  }

  private isSynced(key: string): boolean {
    return this.synced.has(undefined) || this.synced.has(key.split('/')[0]);
  }

  private onChildChange(states: (KubeObject | undefined)[], label?: string): void {
    for (const object of states) if (object) this.listener?.onChildChange(groupKeyOf(object, label));
  }

  private onGroupChange(before: ConsumerGroup | undefined, after: ConsumerGroup | undefined): void {
    const group = after ?? before;
    // The generation stays as it is when only the status or the metadata change.
    const isEdit =
      before?.metadata.generation !== after?.metadata.generation ||
      before?.metadata.annotations?.[ROLLOUT_REQUEST] !== after?.metadata.annotations?.[ROLLOUT_REQUEST] ||
      !isDeepStrictEqual(before?.metadata.labels, after?.metadata.labels);
    if (group && isEdit) this.listener?.onEdit(keyOf(group.metadata));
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
  const ours = Object.entries(metadata.annotations ?? {}).filter(
    ([name]) => name.startsWith(`${API_GROUP}/`) || name === DELETION_COST,
  );
  return { metadata: { ...metadata, annotations: Object.fromEntries(ours), managedFields: [] }, status };
}

/** A copy of a worker or of its Deployment has the labels too. */
function ifWorker(pod: Pod | undefined): Pod | undefined {
  const { labels = {}, ownerReferences = [] } = pod?.metadata ?? {};
  const group = { name: labels[GROUP_LABEL] ?? '' };
  const replicaSet = `${pod && isTrial(pod) ? trialName(group) : group.name}-${labels['pod-template-hash']}`;
  return ownerReferences.some(({ name }) => name === replicaSet) ? pod : undefined;
}
