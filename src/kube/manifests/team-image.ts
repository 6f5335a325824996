// How the worker comes into an image that has nothing of Drover's. Pure.
import type { V1Container, V1PodSpec, V1Volume } from '@kubernetes/client-node';
import { WORKER_CONTAINER } from '../../api/names.ts';
import type { WorkerSpec } from '../../api/spec.ts';
import type { Json } from '../resources.ts';

type Container = Json<V1Container>;

export const DEFAULT_PYTHON_IMAGE = 'docker.io/library/python:3.13-slim';
export const DELIVERIES = ['initContainer', 'imageVolume'] as const;
export type Delivery = (typeof DELIVERIES)[number];

/** Of the volume, and of the init container that fills it. */
const NAME = 'drover-worker';
/** Below this, files have the paths that they have in Drover's image. */
const ROOT = '/.drover';
const [NODE, BUNDLE, RUNTIME] = ['/usr/local/bin/node', '/opt/drover', '/opt/drover-runtime'];

/** scripts/copy-runtime writes this `node`. */
const COMMAND = [`${ROOT}${RUNTIME}/node`, `${ROOT}${BUNDLE}/drover.js`];

export interface ImageChoice {
  image: string;
  pullPolicy: string;
}

export function runsInTeamImage({ image, handler }: WorkerSpec): boolean {
  return image !== undefined || handler.python !== undefined;
}

/** The pod's part. It has no init container yet, since that takes its settings from the finished worker. */
export function teamImageFields(drover: ImageChoice, delivery: Delivery): Json<V1PodSpec> {
  const source: Omit<Json<V1Volume>, 'name'> = delivery === 'imageVolume'
    ? { image: { reference: drover.image, pullPolicy: drover.pullPolicy } }
    : { emptyDir: {} };
  const volumeMounts = [{ name: NAME, mountPath: ROOT, readOnly: true }];
  return {
    containers: [{ name: WORKER_CONTAINER, command: [...COMMAND, 'worker'], volumeMounts }],
    volumes: [{ name: NAME, ...source }],
  };
}

/** With the worker's own resources, it changes neither what the pod asks for nor its class of service. */
export function copyContainer(drover: ImageChoice, { securityContext, resources }: Container): Container {
  return {
    name: NAME,
    image: drover.image,
    imagePullPolicy: drover.pullPolicy,
    command: ['cp', '-R', '--parents', NODE, BUNDLE, RUNTIME, ROOT],
    volumeMounts: [{ name: NAME, mountPath: ROOT }],
    securityContext,
    resources,
  };
}

/** Undefined for a pod whose worker's container has Drover in its own image. */
export function droverImageIn(pod: Json<V1PodSpec> | undefined): Partial<ImageChoice> | undefined {
  const copier = pod?.initContainers?.find(({ name }) => name === NAME);
  if (copier) return { image: copier.image, pullPolicy: copier.imagePullPolicy };
  const volume = pod?.volumes?.find(({ name }) => name === NAME)?.image;
  return volume && { image: volume.reference, pullPolicy: volume.pullPolicy };
}
