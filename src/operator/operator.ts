import { once } from 'node:events';
import { hostname } from 'node:os';
import { KubeConfig } from '@kubernetes/client-node';
import { serveJson } from '../common/http.ts';
import { createLogger, type Logger } from '../common/log.ts';
import { Kube } from '../kube/client.ts';
import { Election } from '../kube/election.ts';
import { Lookup } from '../kube/lookup.ts';
import { CONFIG_MAPS, SECRETS, type Ref } from '../kube/resources.ts';
import { Cache } from './cache.ts';
import type { ClusterAccess } from './cluster.ts';
import { Controller } from './controller.ts';
import { OperatorMetrics } from './metrics.ts';

export interface OperatorOptions {
  workerImage: string;
  workerImagePullPolicy: string;
  workerImagePullSecrets: string[];
  port: number;
  /** Without one, this is taken to be the only operator. */
  lease?: Ref;
  namespace?: string;
}

export async function runOperator(options: OperatorOptions, stop: AbortSignal): Promise<void> {
  const log = createLogger({});
  const config = new KubeConfig();
  config.loadFromDefault();
  const kube = new Kube(config);
  const cache = new Cache(kube, options.namespace);
  const metrics = new OperatorMetrics();
  // A restarted container has its old name and process number, and so takes its own Lease back at once.
  const identity = `${hostname()}_${process.pid}`;
  const election = options.lease && new Election(kube, { lease: options.lease, identity }, log);
  const isLeader = (): boolean => election?.isLeader ?? !stop.aborted;
  let controller: Controller | undefined;
  let isReady = false;

  function followLeadership(): void {
    if (isLeader() === (controller !== undefined)) return;
    controller?.close();
    controller = controller
      ? undefined
      : new Controller(clusterOf(kube.fenced(isLeader), cache, options, log), metrics);
    log.info(controller ? 'Leading' : 'No longer leading; the workers go on');
  }

  // None depends on a broker, or on leading: one bad group must not take the operator down, and a standby is well.
  const routes = {
    '/healthz': () => ({ ok: true }),
    '/readyz': () => ({ ok: isReady }),
    '/metrics': () =>
      metrics.answer({
        isLeader: controller !== undefined && isLeader(),
        groups: [...(controller?.managed.values() ?? [])].map((managed) => managed.snapshot()),
      }),
  };
  await serveJson(routes, options.port);
  const stopped = stop.aborted ? Promise.resolve() : once(stop, 'abort');
  await Promise.race([cache.start(log, stop), stopped]);
  if (stop.aborted) return;
  isReady = true;
  log.info({ namespace: options.namespace }, 'Watching ConsumerGroups');
  if (election) return election.run(followLeadership, stop);
  followLeadership();
  await stopped;
  followLeadership();
}

function clusterOf(kube: Kube, cache: Cache, options: OperatorOptions, log: Logger): ClusterAccess {
  return {
    kube,
    log,
    cache,
    image: {
      image: options.workerImage,
      pullPolicy: options.workerImagePullPolicy,
      pullSecrets: options.workerImagePullSecrets,
    },
    userSecrets: new Lookup(kube, SECRETS),
    userConfigMaps: new Lookup(kube, CONFIG_MAPS),
  };
}
