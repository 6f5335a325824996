// Which of a group's labels its objects get, and how they come to its pods. Pure.
import type { V1ObjectMeta, V1PodTemplateSpec } from '@kubernetes/client-node';
import { API_GROUP, SHARD_LABEL } from '../../api/names.ts';
import type { Json } from '../resources.ts';

export type Labels = Record<string, string>;
type Metadata = Json<V1ObjectMeta>;
type PodTemplate = Json<V1PodTemplateSpec>;

/** On a pod and its template: the names of the labels that it has from the group, so that they can be taken away. */
const INHERITED = `${API_GROUP}/inherited-labels`;

/** By these a tool tells what it owns, and so what it may prune. Argo CD before 3.0 goes by `instance`. */
const OWNERSHIP_LABELS = ['app.kubernetes.io/managed-by', 'app.kubernetes.io/instance', 'pod-template-hash'];
const OWNERSHIP_DOMAINS = [
  API_GROUP,
  'applyset.kubernetes.io',
  'argoproj.io',
  'configmanagement.gke.io',
  'configsync.gke.io',
  'fluxcd.io',
  'helm.sh',
  'kapp.k14s.io',
  'objectset.rio.cattle.io',
  'skaffold.dev',
  'tanka.dev',
];

export function inheritableLabels(labels: Labels = {}): Labels {
  return Object.fromEntries(
    Object.entries(labels).filter(([name]) => name === SHARD_LABEL || !marksOwnership(name)),
  );
}

function marksOwnership(name: string): boolean {
  return (
    OWNERSHIP_LABELS.includes(name) || OWNERSHIP_DOMAINS.some((domain) => `.${name}`.includes(`.${domain}/`))
  );
}

export function withInheritedLabels(template: PodTemplate, inherited: Labels): PodTemplate {
  const { labels, annotations } = template.metadata ?? {};
  return {
    ...template,
    metadata: {
      ...template.metadata,
      labels: { ...inherited, ...labels },
      annotations: { ...annotations, [INHERITED]: namesOf(inherited) },
    },
  };
}

/** Undefined for what a release made that passed no labels on. */
export function inheritedLabelsIn({ labels = {}, annotations }: Metadata = {}): Labels | undefined {
  const names = annotations?.[INHERITED]?.split(',');
  return names && Object.fromEntries(Object.entries(labels).filter(([name]) => names.includes(name)));
}

/** The merge patch, if any, that gives a pod just these labels from its group. `own` are those of its template. */
export function relabellingOf(pod: Metadata, inherited: Labels, own: Labels): object | undefined {
  const removed = Object.keys(inheritedLabelsIn(pod) ?? {}).filter(
    (name) => !Object.hasOwn(inherited, name) && !Object.hasOwn(own, name),
  );
  const hasAll = Object.entries(inherited).every(([name, value]) => pod.labels?.[name] === value);
  if (hasAll && removed.length === 0) return undefined;
  const labels = { ...Object.fromEntries(removed.map((name) => [name, null])), ...inherited };
  return { metadata: { labels, annotations: { [INHERITED]: namesOf(inherited) } } };
}

function namesOf(labels: Labels): string {
  return Object.keys(labels).toSorted().join(',');
}
