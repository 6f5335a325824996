import { API_VERSION, GROUP_LABEL, KIND } from '../../api/names.ts';
import type { KubeObject, Ref } from '../resources.ts';
import type { Labels } from './inherited-labels.ts';

export const MANAGED_BY = 'app.kubernetes.io/managed-by';

/** Selects everything that the operator makes. */
export const OURS = `${MANAGED_BY}=drover,${GROUP_LABEL}`;

export interface Owner extends Ref {
  uid: string;
}

export interface Manifest {
  apiVersion: string;
  kind: string;
  metadata: Ref & { labels: Record<string, string>; ownerReferences: object[] };
}

/** The labels by which the operator finds a group's objects. */
export function selectedLabelsOf({ name }: Ref): Record<string, string> {
  return { [GROUP_LABEL]: name, [MANAGED_BY]: 'drover' };
}

export function labelsOf(group: Ref): Record<string, string> {
  return {
    ...selectedLabelsOf(group),
    'app.kubernetes.io/name': group.name,
    'app.kubernetes.io/component': 'worker',
  };
}

export function childMetadata(owner: Owner, name: string, inherited?: Labels): Manifest['metadata'] {
  return {
    name,
    namespace: owner.namespace,
    labels: { ...inherited, ...labelsOf(owner) },
    ownerReferences: [
      { apiVersion: API_VERSION, kind: KIND, name: owner.name, uid: owner.uid, controller: true },
    ],
  };
}

export function isOwnedBy({ metadata }: KubeObject, owner: Owner): boolean {
  return (metadata.ownerReferences ?? []).some(({ uid }) => uid === owner.uid);
}

/** The labels count too, since a restore from a backup gives the group a new uid. */
export function belongsTo(object: KubeObject, owner: Owner): boolean {
  return isLabelledFor(object, owner) || isOwnedBy(object, owner);
}

export function isLabelledFor({ metadata: { labels } }: KubeObject, group: Ref): boolean {
  return labels?.[GROUP_LABEL] === group.name && labels[MANAGED_BY] === 'drover';
}

/** The key of the group that an object is labelled with. */
export function groupKeyOf({ metadata }: KubeObject, label = GROUP_LABEL): string {
  return `${metadata.namespace}/${metadata.labels?.[label]}`;
}
