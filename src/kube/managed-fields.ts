import { FIELD_MANAGER } from './client.ts';
import type { KubeObject } from './resources.ts';

/** A tree of the fields that one manager has set. An item of a list is named as in `k:{"name":"worker"}`. */
export type Fields = { [name: string]: Fields | undefined };

/** For each other manager, what it has set in the object's pod spec. */
export function foreignPodFields({ metadata }: KubeObject): Fields[] {
  return (metadata.managedFields ?? []).map(podFieldsOf).filter((fields) => fields !== undefined);
}

/** Drops the rest of the record of who set what, which is half of a typical object. */
export function trimManagedFields<T extends KubeObject>(object: T): T {
  object.metadata.managedFields = object.metadata.managedFields?.filter(podFieldsOf);
  return object;
}

function podFieldsOf({ manager, fieldsV1 }: { manager?: string; fieldsV1?: object }): Fields | undefined {
  if (manager === FIELD_MANAGER) return undefined;
  return (fieldsV1 as Fields | undefined)?.['f:spec']?.['f:template']?.['f:spec'];
}
