import { valueAt } from '../common/objects.ts';
import { messageOf } from '../common/problem.ts';
import { oneLine } from '../common/text.ts';
import type { Pod } from '../kube/resources.ts';
import { WorkQueue } from '../kube/work-queue.ts';
import { internalError } from '../supervisor/view.ts';
import type { ClusterAccess } from './cluster.ts';
import { ManagedGroup } from './managed-group.ts';
import type { OperatorMetrics, OperatorSnapshot } from './metrics.ts';
import { bringInNewPods, bringIntoShard } from './shard-move.ts';

const CONCURRENT_RECONCILES = 16;
/** For the watches to deliver what has been relabelled. */
const MOVING_MS = 250;

/** One term as the leader. It has each group reconciled when something that concerns it changes. */
export class Controller {
  readonly managed = new Map<string, ManagedGroup>();
  private readonly cluster: ClusterAccess;
  private readonly queue: WorkQueue;
  private isClosed = false;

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
    this.isClosed = true;
    this.cluster.cache.listener = undefined;
    this.queue.stop();
    for (const [key, group] of this.managed) this.contained(key, () => group.close());
  }

  snapshots(): OperatorSnapshot['groups'] {
    return [...this.managed].flatMap(([key, group]) => this.contained(key, () => group.snapshot()) ?? []);
  }

  private async reconcile(key: string): Promise<number | undefined> {
    const found = this.cluster.cache.groups.get(key);
    // Kubernetes removes a deleted group's objects by their owner references.
    const group = found?.metadata.deletionTimestamp ? undefined : found;
    let managed = this.managed.get(key);
    if (managed && managed.owner.uid !== group?.metadata.uid) {
      this.managed.delete(key);
      managed.close();
      managed = undefined;
    }
    if (!group) return undefined;
    // A scale-only group has objects only from when it had a handler.
    const hasNoObjects = managed && valueAt(group.spec, ['scaleTargetRef']);
    if (!hasNoObjects && !(await bringIntoShard(this.cluster, group))) return MOVING_MS;
    await bringInNewPods(this.cluster, group);
    if (this.isClosed) return undefined;
    managed ??= new ManagedGroup(this.cluster, group, {
      soon: () => this.queue.add(key),
      atOnce: () => this.queue.addUrgent(key),
    });
    this.managed.set(key, managed);
    return managed.reconcile(group);
  }

  private onPodChange(key: string, before: Pod, after: Pod | undefined): void {
    const group = this.cluster.cache.groups.get(key);
    if (group && !group.metadata.deletionTimestamp)
      this.contained(key, () => this.managed.get(key)?.notePodChange(before, after));
    this.queue.add(key);
  }

  /** For one group's part in what all of them share: a watch, the metrics, or the end of the term. */
  private contained<T>(key: string, work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      this.cluster.log.error({ group: key }, oneLine(internalError(error).message));
      return undefined;
    }
  }
}
