import type { Logger } from '../common/log.ts';
import type { Kube } from '../kube/client.ts';
import type { Lookup } from '../kube/lookup.ts';
import type { ConfigMap, Secret } from '../kube/resources.ts';
import type { WorkerImage } from '../kube/manifests/pod.ts';
import type { Mirror } from './mirror.ts';

/** What every group shares: the API, and the operator's copies of what it holds. */
export interface Cluster {
  kube: Kube;
  log: Logger;
  image: WorkerImage;
  mirror: Mirror;
  userSecrets: Lookup<Secret>;
  userConfigMaps: Lookup<ConfigMap>;
}
