import { once, setMaxListeners } from 'node:events';
import { hostname } from 'node:os';
import { serveJson } from '../common/http.ts';
import { createLogger, type Logger } from '../common/log.ts';
import { Autoscalers } from '../kube/autoscalers.ts';
import { Kube } from '../kube/client.ts';
import { Election } from '../kube/election.ts';
import { defaultLogin } from '../kube/login.ts';
import { Lookup } from '../kube/lookup.ts';
import type { Delivery } from '../kube/manifests/team-image.ts';
import { CONFIG_MAPS, keyOf, SECRETS, type Ref } from '../kube/resources.ts';
import { areUserIdsAssigned, type UserIds } from '../kube/user-ids.ts';
import { Cache } from './cache.ts';
import type { ClusterAccess, OperatorSettings } from './cluster.ts';
import { Controller } from './controller.ts';
import { OperatorMetrics } from './metrics.ts';
import type { Shard } from './shard.ts';
import { surviveStrayErrors } from './stray-errors.ts';
import { checkWorkerTemplate } from './worker-template.ts';

export interface OperatorOptions {
  workerImage: string;
  workerImagePullPolicy: string;
  workerImagePullSecrets: string[];
  workerTemplate?: unknown;
  workerUserIds: UserIds;
  workerDelivery: Delivery;
  pythonImage: string;
  forbidConnection: boolean;
  scaleWorkloads: boolean;
  awsRoleHosts: string[];
  awsRoleQueues: string[];
  port: number;
  /** Without one, this is taken to be the only operator. */
  lease?: Ref;
  /** With none, the groups of all namespaces are run. */
  namespace: string[];
  shard?: string;
  /** The shards whose groups are left to other operators. */
  exceptShards: string[];
}

export async function runOperator(options: OperatorOptions, stop: AbortSignal): Promise<void> {
  // Each watch listens to it, and each namespace has several.
  setMaxListeners(0, stop);
  const log = createLogger({});
  const kube = new Kube(await defaultLogin());
  const cache = new Cache(kube, options.namespace, options.scaleWorkloads, shardOf(options));
  const metrics = new OperatorMetrics(options.shard);
  // A restarted container has its old name and process number, and so takes its own Lease back at once.
  const identity = `${hostname()}_${process.pid}`;
  const election = options.lease && new Election(kube, { lease: options.lease, identity }, log);
  const isLeader = (): boolean => election?.isLeader ?? !stop.aborted;
  let controller: Controller | undefined;
  let isReady = false;

  // None depends on a broker, or on leading: one bad group must not take the operator down, and a standby is well.
  const routes = {
    '/healthz': () => ({ ok: true }),
    '/readyz': () => ({ ok: isReady }),
    '/metrics': () =>
      metrics.answer({
        isLeader: controller !== undefined && isLeader(),
        namespaces: cache.namespaceStates(),
        groups: controller?.snapshots() ?? [],
      }),
  };
  await serveJson(routes, options.port);
  surviveStrayErrors(log);
  const stopped = stop.aborted ? Promise.resolve() : once(stop, 'abort');
  const starting = cache.start(log, stop).then((namespace) => settingsOf(options, kube, log, namespace));
  await Promise.race([starting, stopped]);
  if (stop.aborted) return;
  const settings = await starting;
  isReady = true;

  function followLeadership(): void {
    if (isLeader() === (controller !== undefined)) return;
    controller?.close();
    controller = controller
      ? undefined
      : new Controller({ ...settings, ...accessThrough(kube.fenced(isLeader)), cache, log }, metrics);
    log.info(controller ? 'Leading' : 'No longer leading; the workers go on');
  }

  if (election) return election.run(followLeadership, stop);
  followLeadership();
  await stopped;
  followLeadership();
}

/** `namespace` is one in which the operator has its rights. */
async function settingsOf(
  options: OperatorOptions,
  kube: Kube,
  log: Logger,
  namespace = 'default',
): Promise<OperatorSettings> {
  const image = {
    image: options.workerImage,
    pullPolicy: options.workerImagePullPolicy,
    pullSecrets: options.workerImagePullSecrets,
  };
  const podDefaults = {
    template: options.workerTemplate,
    pythonImage: options.pythonImage,
    delivery: options.workerDelivery,
    areUserIdsAssigned: await areUserIdsAssigned(options.workerUserIds, kube, log),
  };
  if (podDefaults.areUserIdsAssigned) log.info("The cluster assigns the workers' user ids");
  await checkWorkerTemplate(kube, namespace, { image, defaults: podDefaults });
  return {
    image,
    podDefaults,
    lease: options.lease && keyOf(options.lease),
    shard: shardOf(options),
    forbidsConnection: options.forbidConnection,
    awsRoleHosts: options.awsRoleHosts,
    awsRoleQueues: options.awsRoleQueues,
  };
}

function shardOf({ shard: name, exceptShards: others }: OperatorOptions): Shard | undefined {
  if (name) return { name };
  return others.length > 0 ? { others } : undefined;
}

function accessThrough(
  kube: Kube,
): Pick<ClusterAccess, 'kube' | 'autoscalers' | 'userSecrets' | 'userConfigMaps'> {
  return {
    kube,
    autoscalers: new Autoscalers(kube),
    userSecrets: new Lookup(kube, SECRETS),
    userConfigMaps: new Lookup(kube, CONFIG_MAPS),
  };
}
