import type { V1DeploymentSpec } from '@kubernetes/client-node';
import { GROUP_LABEL } from '../../api/names.ts';
import type { Json } from '../resources.ts';
import { childMetadata, type Manifest, type Owner } from './metadata.ts';
import { buildPodTemplate, type PodInputs } from './pod.ts';

export function buildDeployment(
  owner: Owner,
  replicas: number,
  pod: PodInputs,
): Manifest & { spec: Json<V1DeploymentSpec> } {
  return {
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: childMetadata(owner, owner.name),
    spec: {
      replicas,
      // Stated, so that someone's `kubectl rollout pause` is undone like any other edit.
      paused: false,
      revisionHistoryLimit: 1,
      selector: { matchLabels: { [GROUP_LABEL]: owner.name } },
      // An old worker goes only when a new one works, so a broken edit stops nothing.
      strategy: { type: 'RollingUpdate', rollingUpdate: { maxUnavailable: 0, maxSurge: '25%' } },
      template: buildPodTemplate(owner, pod),
    },
  };
}
