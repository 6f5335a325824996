// Which groups an operator runs, where several share them by label. Pure.
import { SHARD_LABEL } from '../api/names.ts';
import type { Problem } from '../common/problem.ts';
import type { KubeObject } from '../kube/resources.ts';

/** A named shard, or the default one, which has every group that none of the `others` has. */
export type Shard = { name: string } | { others: string[] };

export function shardLabelOf({ labels }: { labels?: Record<string, string> } = {}): string | undefined {
  return labels?.[SHARD_LABEL];
}

/** It selects groups and their objects alike. `notin` also takes what has no such label. */
export function selectorOf(shard: Shard): string {
  return 'name' in shard ? `${SHARD_LABEL}=${shard.name}` : `${SHARD_LABEL} notin (${shard.others.join()})`;
}

export function isIn(shard: Shard, metadata: Parameters<typeof shardLabelOf>[0]): boolean {
  const label = shardLabelOf(metadata);
  return 'name' in shard ? label === shard.name : !shard.others.some((name) => name === label);
}

export function unknownShard(shard: Shard | undefined, { metadata }: KubeObject): Problem | undefined {
  const label = shardLabelOf(metadata);
  if (!label || (shard && 'name' in shard)) return undefined;
  const cure = shard
    ? `Set the label ${SHARD_LABEL} to one of ${shard.others.join(', ')}, or remove it.`
    : `Add it to the chart's shards, or remove the label ${SHARD_LABEL}.`;
  return {
    reason: 'UnknownShard',
    message: `There is no shard "${label}", so the default one runs this group. ${cure}`,
  };
}
