// How an object in the cluster differs from its manifest. Pure.
import { isRecord } from '../common/objects.ts';
import type { Fields } from '../kube/managed-fields.ts';

/** Other tools may add whole items to these, as a sidecar injector does. */
const SHARED_LISTS = ['containers', 'initContainers', 'volumes'] as const;

export type PodSpec = Partial<Record<(typeof SHARED_LISTS)[number], { name: string }[]>>;

/** Whether `live` has all that is wanted. It may have more, such as the API server's defaults. */
export function contains(live: unknown, wanted: unknown): boolean {
  if (Array.isArray(wanted))
    return (
      Array.isArray(live) &&
      live.length === wanted.length &&
      wanted.every((item, at) => contains(live[at], item))
    );
  if (isRecord(wanted))
    return isRecord(live) && Object.entries(wanted).every(([key, value]) => contains(live[key], value));
  return wanted === undefined || live === wanted;
}

/** Whether someone has changed our part of a pod spec, rather than added a container or a volume of their own. */
export function touchesOurFields(fields: Fields, ours: PodSpec): boolean {
  return Object.entries(fields).some(([field, items]) => {
    const list = SHARED_LISTS.find((name) => field === `f:${name}`);
    if (!list) return field !== '.';
    return (ours[list] ?? []).some(({ name }) => items?.[`k:${JSON.stringify({ name })}`] !== undefined);
  });
}

/** Our pod spec, with what others have added to the live one beside it. */
export function withForeignItems(ours: PodSpec, live: PodSpec): PodSpec {
  const lists = SHARED_LISTS.map((list) => {
    const own = ours[list] ?? [];
    const foreign = (live[list] ?? []).filter((item) => !own.some(({ name }) => name === item.name));
    return [list, [...own, ...foreign]] as const;
  });
  return { ...ours, ...Object.fromEntries(lists) };
}
