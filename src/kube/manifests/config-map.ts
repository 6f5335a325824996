import { API_GROUP } from '../../api/names.ts';
import type { WorkerSpec } from '../../api/spec.ts';
import { fixedAtStart, workerConfig } from '../../api/worker-config.ts';
import { MIB } from '../../common/bytes.ts';
import { digest } from '../../common/objects.ts';
import type { Track } from '../../rollout/plan.ts';
import type { Ref } from '../resources.ts';
import { bytesIn, type Files } from '../stored-rollout.ts';
import type { Labels } from './inherited-labels.ts';
import { childMetadata, type Manifest, type Owner } from './metadata.ts';

/** The pod's annotation that names its file in the ConfigMap. */
export const CONFIG_FILE = `${API_GROUP}/config-file`;

/** Each source and revision has its own file, so that an old worker which restarts in a rollout is still the old one. */
export function configFileOf(spec: WorkerSpec, revision?: string): string {
  return `${digest(fixedAtStart(spec))}${revision ? `-${revision}` : ''}.json`;
}

export function configMapName({ name }: Ref): string {
  return `${name}-drover`;
}

export interface ConfigInputs {
  tracks: Track[];
  labels: Labels;
  startOffsets: string | undefined;
  /** The handlers' code, and the files that pods of earlier specs still read. */
  kept: Files;
  /** Whether workers that belong to no track are to stop handing messages back. */
  endsTrials?: boolean;
  /** What the next leader should know, the most needed first. */
  records: [key: string, text: string][];
}

export function buildConfigMap(
  owner: Owner,
  { tracks, labels, startOffsets, kept, records }: ConfigInputs,
): Manifest & Partial<Files> {
  const { binaryData } = kept;
  const data = { ...kept.data };
  for (const { spec, revision, role } of tracks) {
    const config = workerConfig(owner.name, owner.namespace, spec, { startOffsets, role });
    data[configFileOf(spec, revision.name)] = JSON.stringify({ ...config, uid: owner.uid });
  }
  // A ConfigMap holds a mebibyte, and the workers' files come first.
  for (const [key, text] of records)
    if (bytesIn({ data: { ...data, [key]: text }, binaryData }) <= MIB) data[key] = text;
  return {
    apiVersion: 'v1',
    kind: 'ConfigMap',
    metadata: childMetadata(owner, configMapName(owner), labels),
    data,
    ...(Object.keys(binaryData).length > 0 && { binaryData }),
  };
}
