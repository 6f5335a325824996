// What a person can change in a group: its pause, and the annotation that asks for an undo or a promotion.
import { ROLLOUT_REQUEST } from '../../api/rollout.ts';
import { messageOf } from '../../common/problem.ts';
import { hasStatus } from '../../kube/client.ts';
import { GROUPS, pathOf, type Ref } from '../../kube/resources.ts';
import { CLI_MANAGER } from './admin-pod-manifest.ts';
import type { ClusterClient } from './client.ts';

const POINTER = `/metadata/annotations/${ROLLOUT_REQUEST.replace('/', '~1')}`;

export function setPaused(client: ClusterClient, group: Ref, paused: boolean): Promise<void> {
  return patch(client, group, 'merge', { spec: { paused } });
}

export async function requestRollout(client: ClusterClient, group: Ref, text: string): Promise<void> {
  // The same text may be there already, and writing it again would be no change for the operator to see.
  await withdrawRollout(client, group, text);
  await patch(client, group, 'merge', { metadata: { annotations: { [ROLLOUT_REQUEST]: text } } });
}

/** It leaves anyone else's request. */
export async function withdrawRollout(client: ClusterClient, group: Ref, text: string): Promise<void> {
  const operations = [
    { op: 'test', path: POINTER, value: text },
    { op: 'remove', path: POINTER },
  ];
  await patch(client, group, 'json', operations).catch((error: unknown) => {
    if (!hasStatus(error, 422)) throw error;
  });
}

async function patch(client: ClusterClient, group: Ref, kind: 'json' | 'merge', body: object): Promise<void> {
  const path = `${pathOf(GROUPS, group)}?fieldManager=${CLI_MANAGER}`;
  const call = client.kube.call(path, {
    method: 'PATCH',
    body,
    contentType: `application/${kind}-patch+json`,
  });
  await client.explained(call).catch((error: unknown) => {
    if (!hasStatus(error, 403)) throw error;
    throw new Error(
      `This takes the right to patch consumergroups in namespace ${group.namespace}, which the edit role has. ${messageOf(error)}`,
    );
  });
}
