import type { Logger } from '../common/log.ts';
import type { Kube } from '../kube/client.ts';
import type { Lookup } from '../kube/lookup.ts';
import type { WorkerImage } from '../kube/manifests/pod.ts';
import type { ConfigMap, KubeSecret } from '../kube/resources.ts';
import type { Cache } from './cache.ts';

/** What every group shares: the API, and the operator's copies of what it holds. */
export interface ClusterAccess {
  kube: Kube;
  log: Logger;
  image: WorkerImage;
  cache: Cache;
  userSecrets: Lookup<KubeSecret>;
  userConfigMaps: Lookup<ConfigMap>;
}
