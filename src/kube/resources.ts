import type {
  CoreV1Event,
  V1ConfigMap,
  V1Deployment,
  V1LabelSelector,
  V1Lease,
  V1ObjectMeta,
  V1Pod,
  V1PodDisruptionBudget,
  V1Secret,
} from '@kubernetes/client-node';
import { API_VERSION, PLURAL } from '../api/names.ts';
import type { Status } from '../api/status.ts';

/** One of the client library's models as plain JSON, in which times are strings. */
export type Json<T> = T extends Date ? string : T extends object ? { [Key in keyof T]: Json<T[Key]> } : T;

export interface Ref {
  namespace: string;
  name: string;
}

/** An object as the API server returns it. */
export interface KubeObject {
  metadata: Json<V1ObjectMeta> & Ref & { uid: string; resourceVersion: string };
}

export type Pod = Json<V1Pod> & KubeObject;
export type Deployment = Json<V1Deployment> & KubeObject;
export type ConfigMap = Json<V1ConfigMap> & KubeObject;
export type DisruptionBudget = Json<V1PodDisruptionBudget> & KubeObject;
export type KubeLease = Json<V1Lease> & KubeObject;
export type KubeSecret = Json<V1Secret> & KubeObject;
export type ConsumerGroup = KubeObject & { spec: unknown; status?: Status };

/** What a Deployment and a StatefulSet have in common. */
export interface Workload extends KubeObject {
  spec?: { replicas?: number; selector?: Json<V1LabelSelector> };
  status?: {
    replicas?: number;
    readyReplicas?: number;
    conditions?: { type: string; status: string; message?: string }[];
  };
}

/** A kind of object, and where the API serves it. `T` is only a type. */
export interface Resource<T> {
  prefix: string;
  plural: string;
  readonly model?: T;
}

export const GROUPS: Resource<ConsumerGroup> = { prefix: `/apis/${API_VERSION}`, plural: PLURAL };
export const DEPLOYMENTS: Resource<Deployment> = { prefix: '/apis/apps/v1', plural: 'deployments' };
export const STATEFUL_SETS: Resource<Workload> = { prefix: '/apis/apps/v1', plural: 'statefulsets' };
export const PODS: Resource<Pod> = { prefix: '/api/v1', plural: 'pods' };
export const CONFIG_MAPS: Resource<ConfigMap> = { prefix: '/api/v1', plural: 'configmaps' };
export const BUDGETS: Resource<DisruptionBudget> = {
  prefix: '/apis/policy/v1',
  plural: 'poddisruptionbudgets',
};
export const SECRETS: Resource<KubeSecret> = { prefix: '/api/v1', plural: 'secrets' };
export const LEASES: Resource<KubeLease> = { prefix: '/apis/coordination.k8s.io/v1', plural: 'leases' };
export const NAMESPACES: Resource<KubeObject> = { prefix: '/api/v1', plural: 'namespaces' };
export const EVENTS: Resource<Json<CoreV1Event>> = { prefix: '/api/v1', plural: 'events' };

export function pathOf(
  { prefix, plural }: Resource<unknown>,
  { namespace, name }: Partial<Ref> = {},
): string {
  const parts = [...(namespace ? ['namespaces', namespace] : []), plural, ...(name ? [name] : [])];
  return `${prefix}/${parts.map(encodeURIComponent).join('/')}`;
}

export function keyOf({ namespace, name }: Ref): string {
  return `${namespace}/${name}`;
}
