import { API_GROUP } from '../../api/names.ts';
import type { Spec } from '../../api/spec.ts';
import { workerConfig } from '../../api/worker-config.ts';
import { digest } from '../../common/objects.ts';
import type { Ref } from '../resources.ts';
import { childMetadata, type Manifest, type Owner } from './metadata.ts';

/** The pod's annotation that names its file in the ConfigMap. */
export const CONFIG_FILE = `${API_GROUP}/config-file`;

/** Each source and handler has its own file, so that an old worker which restarts in a rollout is still the old one. */
export function configFileOf({ source, handler }: Spec): string {
  return `${digest([source, handler])}.json`;
}

export function configMapName({ name }: Ref): string {
  return `${name}-drover`;
}

/** `earlier` has the files that pods of earlier specs still read. */
export function buildConfigMap(
  owner: Owner,
  spec: Spec,
  earlier: Record<string, string>,
  startOffsets?: string,
): Manifest & { data: Record<string, string> } {
  return {
    apiVersion: 'v1',
    kind: 'ConfigMap',
    metadata: childMetadata(owner, configMapName(owner)),
    data: {
      ...earlier,
      [configFileOf(spec)]: JSON.stringify(workerConfig(owner.name, owner.namespace, spec, startOffsets)),
    },
  };
}
