import { readyOf } from '../../api/status.ts';
import { createLogger } from '../../common/log.ts';
import { messageOf, ProblemError } from '../../common/problem.ts';
import { backoffMs, sleep, withDeadline } from '../../common/time.ts';
import { hasStatus } from '../../kube/client.ts';
import { Informer } from '../../kube/informer.ts';
import { GROUPS, keyOf, pathOf, type ConsumerGroup } from '../../kube/resources.ts';
import type { FollowedGroups, Group, GroupLocation } from '../group.ts';
import { asRunning, clusterGroup, explainMissingKind, sharedIn, type Shared } from './cluster-group.ts';

/** A watch does not tell a quiet cluster from a lost one, so a small request does. */
const CHECK = { everyMs: 3000, timeoutMs: 10_000 };
const LIST_MS = 60_000;
const BACKOFF = { firstMs: 500, maxMs: 5000 };
/** The checks say what is wrong. For someone who may list but not watch, the informer lists again every few seconds. */
const NO_LOG = createLogger({}, { write() {} });

/** A cluster's groups, from one watch. Reading their state asks the API server for nothing but the operator's Lease. */
export class FollowedCluster implements FollowedGroups {
  readonly isInCluster = true;
  readonly place: string;
  readonly groups = new Map<string, Group>();
  namespace: string | undefined;
  stale: FollowedGroups['stale'];
  private readonly location: GroupLocation;
  private readonly shared: Shared;
  private readonly objects = new Map<string, ConsumerGroup>();

  private constructor(location: GroupLocation) {
    this.location = location;
    this.shared = sharedIn(location);
    this.place = this.shared.client.config.getCurrentContext();
    this.namespace = location.allNamespaces ? undefined : location.namespace;
  }

  static async start(location: GroupLocation, stop: AbortSignal): Promise<FollowedCluster> {
    const cluster = new FollowedCluster(location);
    await cluster.check().catch((error: unknown) => {
      if (!hasStatus(error, 403) || location.allNamespaces || location.namespace) throw error;
      cluster.namespace = cluster.shared.client.namespace;
      return cluster.check();
    });
    void cluster.follow(await cluster.watch(stop), stop);
    return cluster;
  }

  private async follow(first: AbortController, stop: AbortSignal): Promise<void> {
    let watch: AbortController | undefined = first;
    for (let failures = 0, checkedAt = new Date(); !stop.aborted;) {
      await sleep(watch ? CHECK.everyMs : backoffMs(failures, BACKOFF), stop);
      try {
        if (!watch) this.shared.client.reload(this.location.kubeconfig);
        await this.check();
        watch ??= await this.watch(stop);
        [this.stale, failures, checkedAt] = [undefined, 0, new Date()];
      } catch (error) {
        // Its connection may be dead without knowing it.
        watch?.abort();
        watch = undefined;
        failures++;
        this.stale = {
          since: checkedAt.toISOString(),
          problem: { reason: 'ClusterUnreadable', message: messageOf(error) },
        };
      }
    }
  }

  private async check(): Promise<void> {
    const { client } = this.shared;
    const path = `${pathOf(GROUPS, { namespace: this.namespace })}?limit=1`;
    await client.explained(client.kube.call(path, { timeoutMs: CHECK.timeoutMs })).catch(explainMissingKind);
  }

  /** Resolves once the groups are up to date, with the means to end the watch. */
  private async watch(stop: AbortSignal): Promise<AbortController> {
    const watch = new AbortController();
    const informer = new Informer(this.shared.client.kube, {
      resource: GROUPS,
      namespaces: this.namespace === undefined ? [] : [this.namespace],
      trim: withoutFieldSets,
      onChange: (before, after) => {
        const changed = after ?? before;
        if (changed && !watch.signal.aborted) this.store(keyOf(changed.metadata), after);
      },
    });
    void informer.run(NO_LOG, AbortSignal.any([stop, watch.signal]));
    await withDeadline(informer.synced(this.namespace), LIST_MS, () => {
      watch.abort();
      return new Error('The API server has not listed the groups in a minute. Check that kubectl can.');
    });
    for (const key of this.objects.keys()) if (!informer.get(key)) this.store(key, undefined);
    return watch;
  }

  private store(key: string, object: ConsumerGroup | undefined): void {
    if (object?.metadata.uid !== this.objects.get(key)?.metadata.uid) this.groups.delete(key);
    if (!object) return void this.objects.delete(key);
    this.objects.set(key, object);
    if (!this.groups.has(key)) this.groups.set(key, this.groupOf(key, object));
  }

  private groupOf(key: string, listed: ConsumerGroup): Group {
    /** For a refused edit, the spec that runs takes a request, so it is kept. */
    let running: { version: string; spec: unknown } | undefined;
    return clusterGroup(this.shared, listed, async () => {
      if (this.stale) throw new ProblemError(this.stale.problem.reason, this.stale.problem.message);
      const object = this.objects.get(key);
      if (!object) return undefined;
      const { metadata, status } = object;
      const version = [metadata.generation, status?.lastGoodSpecHash, readyOf(status)?.reason].join();
      if (running?.version !== version)
        running = { version, spec: (await asRunning(this.shared.client, object)).spec };
      return { ...object, spec: running.spec };
    });
  }
}

/** They are half of an object. Only when each manager last wrote is of use. */
function withoutFieldSets(object: ConsumerGroup): ConsumerGroup {
  for (const entry of object.metadata.managedFields ?? []) entry.fieldsV1 = undefined;
  return object;
}
