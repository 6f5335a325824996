import type { Logger } from '../common/log.ts';
import type { Autoscalers } from '../kube/autoscalers.ts';
import type { Kube } from '../kube/client.ts';
import type { Lookup } from '../kube/lookup.ts';
import type { PodDefaults, WorkerImage } from '../kube/manifests/pod.ts';
import type { ConfigMap, KubeSecret } from '../kube/resources.ts';
import type { Cache } from './cache.ts';
import type { Shard } from './shard.ts';

/** What the operator's flags and the cluster settle at the start. */
export interface OperatorSettings {
  image: WorkerImage;
  podDefaults: PodDefaults;
  /** As `namespace/name`, if the operator has one. */
  lease: string | undefined;
  /** Undefined if the groups are not shared among several operators. */
  shard: Shard | undefined;
  /** Whether groups that have `spec.connection` are refused. */
  forbidsConnection: boolean;
  /** The Kafka brokers at which the operator may log in with its own AWS role. */
  awsRoleHosts: string[];
  /** The SQS queues for which it may use that role, each as `NAMESPACE/QUEUE` for the groups of that namespace. */
  awsRoleQueues: string[];
}

/** What every group shares: the API, and the operator's copies of what it holds. */
export interface ClusterAccess extends OperatorSettings {
  kube: Kube;
  log: Logger;
  cache: Cache;
  autoscalers: Autoscalers;
  userSecrets: Lookup<KubeSecret>;
  userConfigMaps: Lookup<ConfigMap>;
}
