import { messageOf } from '../common/problem.ts';
import type { Pod } from '../kube/resources.ts';
import { WorkQueue } from '../kube/work-queue.ts';
import type { ClusterAccess } from './cluster.ts';
import { ManagedGroup } from './managed-group.ts';
import type { OperatorMetrics } from './metrics.ts';

const CONCURRENT_RECONCILES = 16;

/** One term as the leader. It has each group reconciled when something that concerns it changes. */
export class Controller {
  readonly managed = new Map<string, ManagedGroup>();
  private readonly cluster: ClusterAccess;
  private readonly queue: WorkQueue;

  constructor(cluster: ClusterAccess, metrics: OperatorMetrics) {
    const { cache, log } = cluster;
    this.cluster = cluster;
    this.queue = new WorkQueue({
      concurrency: CONCURRENT_RECONCILES,
      work: (key) => metrics.timeReconcile(() => this.reconcile(key)),
      onError: (key, error) =>
        log.warn({ group: key }, `Reconciling failed, and will be retried: ${messageOf(error)}`),
    });
    cache.listener = {
      onEdit: (key) => this.queue.addNow(key),
      onChildChange: (key) => this.queue.add(key),
      onPodChange: (key, before, after) => this.onPodChange(key, before, after),
    };
    for (const key of cache.groups.keys()) this.queue.add(key);
    this.queue.start();
  }

  close(): void {
    this.cluster.cache.listener = undefined;
    this.queue.stop();
    for (const group of this.managed.values()) group.close();
  }

  private async reconcile(key: string): Promise<number | undefined> {
    const found = this.cluster.cache.groups.get(key);
    // Kubernetes removes a deleted group's objects by their owner references.
    const group = found?.metadata.deletionTimestamp ? undefined : found;
    let managed = this.managed.get(key);
    if (managed && managed.owner.uid !== group?.metadata.uid) {
      managed.close();
      this.managed.delete(key);
      managed = undefined;
    }
    if (!group) return undefined;
    managed ??= new ManagedGroup(this.cluster, group, {
      soon: () => this.queue.add(key),
      atOnce: () => this.queue.addUrgent(key),
    });
    this.managed.set(key, managed);
    return managed.reconcile(group);
  }

  private onPodChange(key: string, before: Pod, after: Pod | undefined): void {
    const group = this.cluster.cache.groups.get(key);
    if (group && !group.metadata.deletionTimestamp) this.managed.get(key)?.notePodChange(before, after);
    this.queue.add(key);
  }
}
