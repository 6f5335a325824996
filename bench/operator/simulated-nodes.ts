// Stands in for Kubernetes' controllers, the kubelet and the workers, beside a real API server.
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { WORKER_PORT } from '../../src/api/names.ts';
import { createLogger } from '../../src/common/log.ts';
import type { Kube } from '../../src/kube/client.ts';
import { Informer } from '../../src/kube/informer.ts';
import { DEPLOYMENTS, pathOf, PODS } from '../../src/kube/resources.ts';
import { WorkQueue } from '../../src/kube/work-queue.ts';

/** Each busy group has about this many messages running, in its workers' slots. */
const LOAD = { running: 20, slots: 10, handlingMs: 100 };
const HASH = '5d8f7c6b9';

export class SimulatedNodes {
  /** By group, when its Deployment was last raised from zero. */
  readonly raisedAt = new Map<string, number>();
  private readonly workers = new Map<string, { metadata: any; server: Server }[]>();
  private readonly stopped = new AbortController();
  private readonly deployments: Informer<any>;
  private readonly queue: WorkQueue;
  private readonly kube: Kube;
  private readonly hasWorkers: boolean;
  private started = 0;

  constructor(kube: Kube, hasWorkers: boolean) {
    [this.kube, this.hasWorkers] = [kube, hasWorkers];
    this.queue = new WorkQueue({
      concurrency: 4,
      work: (key) => this.converge(this.deployments.get(key)),
      onError: (key, error) => console.warn(key, error),
    });
    this.deployments = new Informer<any>(kube, {
      resource: DEPLOYMENTS,
      onChange: (before, after) => {
        if (!after) return;
        if (after.spec.replicas > 0 && !before?.spec.replicas)
          this.raisedAt.set(after.metadata.name, performance.now());
        this.queue.add(`default/${after.metadata.name}`);
      },
    });
    this.queue.start();
    void this.deployments.run(createLogger({}), this.stopped.signal);
  }

  get workerCount() {
    return [...this.workers.values()].flat().length;
  }

  sizeOf(name) {
    return this.deployments.get(`default/${name}`)?.spec.replicas;
  }

  hasSeen(name) {
    return this.deployments.get(`default/${name}`)?.status.observedGeneration !== undefined;
  }

  stop() {
    this.stopped.abort();
    this.queue.stop();
    for (const { server } of [...this.workers.values()].flat()) server.close().closeAllConnections();
  }

  private async converge({ metadata, spec, status }) {
    if (status.observedGeneration === metadata.generation) return undefined;
    const workers = this.workers.get(metadata.name) ?? [];
    this.workers.set(metadata.name, workers);
    const replicas = this.hasWorkers ? spec.replicas : 0;
    while (workers.length < replicas) workers.push(await this.startWorker(metadata, spec.template, workers));
    for (const worker of workers.splice(replicas)) {
      await this.kube.call(pathOf(PODS, worker.metadata), { method: 'DELETE' });
      worker.server.close().closeAllConnections();
    }
    const time = new Date().toISOString();
    const conditions = [
      ['Available', 'MinimumReplicasAvailable', 'Deployment has minimum availability.'],
      [
        'Progressing',
        'NewReplicaSetAvailable',
        `ReplicaSet "${metadata.name}-${HASH}" has successfully progressed.`,
      ],
    ].map(([type, reason, message]) => ({
      type,
      status: 'True',
      reason,
      message,
      lastUpdateTime: time,
      lastTransitionTime: time,
    }));
    const counts = {
      replicas,
      updatedReplicas: replicas,
      readyReplicas: replicas,
      availableReplicas: replicas,
    };
    const patch = { status: { observedGeneration: metadata.generation, ...counts, conditions } };
    await this.kube.patch(DEPLOYMENTS, metadata, patch, '/status');
    return undefined;
  }

  private async startWorker({ name, namespace, uid }, template, siblings) {
    const number = this.started++;
    const podIP = `127.97.${Math.floor(number / 250)}.${1 + (number % 250)}`;
    const report = reporter(() => siblings.length);
    const server = createServer((_, response) => response.end(JSON.stringify(report())));
    await once(server.listen(WORKER_PORT, podIP), 'listening');
    const { metadata } = await this.kube.post<any>(pathOf(PODS, { namespace }), {
      spec: template.spec,
      metadata: {
        ...template.metadata,
        generateName: `${name}-${HASH}-`,
        labels: { ...template.metadata.labels, 'pod-template-hash': HASH },
        ownerReferences: [{ apiVersion: 'apps/v1', kind: 'ReplicaSet', name: `${name}-${HASH}`, uid }],
      },
    });
    const state = { running: { startedAt: metadata.creationTimestamp } };
    const containerStatuses = [
      { name: 'worker', image: 'drover', imageID: '', ready: true, restartCount: 0, state },
    ];
    const conditions = [{ type: 'Ready', status: 'True' }];
    await this.kube.patch(
      PODS,
      metadata,
      { status: { phase: 'Running', podIP, conditions, containerStatuses } },
      '/status',
    );
    return { metadata, server };
  }
}

/** A worker's share of the load, which differs a little at each reading, as a real one does. */
function reporter(workerCount) {
  const startedAt = performance.now();
  let [at, busyMs] = [startedAt, 0];
  return () => {
    const now = performance.now();
    const share = Math.min(LOAD.slots, LOAD.running / Math.max(1, workerCount()));
    [at, busyMs] = [now, busyMs + share * (now - at)];
    const handled = Math.floor(busyMs / LOAD.handlingMs);
    const running = Math.min(LOAD.slots, Math.max(1, Math.round(share * (0.7 + 0.6 * Math.random()))));
    return {
      running,
      attempting: running,
      idleForMs: 0,
      handled,
      finished: handled,
      failed: 0,
      deadLettered: 0,
      busyMs,
      workingForMs: now - startedAt,
      longestRunning: { ms: LOAD.handlingMs * Math.random(), count: 1 },
    };
  };
}
