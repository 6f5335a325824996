import type { V1Container, V1PodTemplateSpec, V1SecurityContext } from '@kubernetes/client-node';
import { durationMs } from '../../api/duration.ts';
import { codeMapOf } from '../../api/handler.ts';
import { templateSchema } from '../../api/manifest.ts';
import {
  API_GROUP,
  HANDLER_FOLDER,
  REVISION_ANNOTATION,
  WORKER_CONTAINER,
  WORKER_PORT,
} from '../../api/names.ts';
import type { WorkerSpec } from '../../api/spec.ts';
import { ProblemError } from '../../common/problem.ts';
import type { Json, Ref } from '../resources.ts';
import { CONFIG_FILE, configFileOf, configMapName } from './config-map.ts';
import { merge } from './merge.ts';
import { labelsOf, selectedLabelsOf } from './metadata.ts';
import { secretVolumeOf } from './secret-volume.ts';
import {
  copyContainer,
  DEFAULT_PYTHON_IMAGE,
  runsInTeamImage,
  teamImageFields,
  type Delivery,
  type ImageChoice,
} from './team-image.ts';

type PodContainer = Json<V1Container>;
type PodTemplate = Json<V1PodTemplateSpec>;
type SecurityContext = Json<V1SecurityContext>;

/** The pod's annotation with a digest of the handler's ConfigMap. */
export const MODULE_HASH = `${API_GROUP}/module-hash`;

export const DROVER_COMMAND = ['node', '/opt/drover/drover.js'];

const CONFIG_FOLDER = '/etc/drover/config';
export const SECRET_FOLDER = '/etc/drover/secret';
const HOUR_SECONDS = 3600;
/** What a drain needs beyond its last attempt: to settle it, and for the handler's teardown. */
const AFTER_LAST_ATTEMPT_SECONDS = 60;

const RESTRICTED: SecurityContext = { allowPrivilegeEscalation: false, capabilities: { drop: ['ALL'] } };

export interface WorkerImage extends ImageChoice {
  pullSecrets: string[];
}

/** What holds for the pods of all groups. */
export interface PodDefaults {
  /** A group's template is merged over this one. */
  template?: unknown;
  /** The cluster chooses a pod's user and group, and would refuse Drover's. */
  areUserIdsAssigned?: boolean;
  /** For a Python handler that names no image. */
  pythonImage?: string;
  /** How the worker comes into a team's image. */
  delivery?: Delivery;
}

export interface PodInputs {
  spec: WorkerSpec;
  image: WorkerImage;
  defaults?: PodDefaults;
  /** A change to these replaces the pods. */
  annotations: Record<string, string>;
  /** With `codeItems`, the handler's code comes from the copy in the group's own ConfigMap. */
  revision?: { name: string; code?: string | undefined; codeItems: { key: string; path: string }[] };
}

export function buildPodTemplate(group: Ref, inputs: PodInputs): PodTemplate {
  const { spec, image, defaults = {} } = inputs;
  const { pythonImage = DEFAULT_PYTHON_IMAGE, delivery = 'initContainer' } = defaults;
  const isTeamImage = runsInTeamImage(spec);
  const owned = merge(
    ownedFields(group, inputs),
    isTeamImage ? { spec: teamImageFields(image, delivery) } : {},
  );
  const layers = [
    basePod(group, inputs),
    owned,
    defaults.template,
    // The installation's image and pull policy are for Drover's own image.
    isTeamImage ? ofWorker({ image: pythonImage, imagePullPolicy: null }) : {},
    checkTemplate(spec.template, 'spec.template'),
    ofWorker({ image: spec.image }),
    owned,
  ];
  const pod = layers.reduce<unknown>((base, over) => merge(base, over), {}) as PodTemplate &
    Required<Pick<PodTemplate, 'spec'>>;

  const [first, ...others] = pod.spec.containers.map(restricted) as [PodContainer, ...PodContainer[]];
  const worker = withDefaultRequests(first);
  // A native sidecar starts before the worker, and is stopped only once the worker has drained.
  const sidecars = spec.handler.http
    ? others.splice(0).map((other) => ({ ...other, restartPolicy: 'Always' }))
    : [];
  const copiers = isTeamImage && delivery === 'initContainer' ? [copyContainer(image, worker)] : [];
  const initContainers = [...copiers, ...(pod.spec.initContainers ?? []).map(restricted), ...sidecars];
  return {
    ...pod,
    spec: {
      ...pod.spec,
      containers: [worker, ...others],
      initContainers: initContainers.length > 0 ? initContainers : undefined,
    },
  };
}

function ofWorker(fields: object): object {
  return { spec: { containers: [{ name: WORKER_CONTAINER, ...fields }] } };
}

export function checkTemplate(template: unknown, field: string): unknown {
  const { error } = templateSchema.safeParse(template ?? {});
  if (!error) return template;
  const faults = error.issues.map(({ path, message }) => `${[field, ...path].join('.')}: ${message}`);
  throw new ProblemError(
    'InvalidTemplate',
    `${faults.join('; ')}. Write it as a Deployment's template, with metadata and spec.`,
  );
}

/** What the user's template can override. */
function basePod(group: Ref, { spec, image, defaults }: PodInputs): PodTemplate {
  const probe = (path: string): object => ({ httpGet: { path, port: WORKER_PORT }, timeoutSeconds: 3 });
  const worker: PodContainer = {
    name: WORKER_CONTAINER,
    image: image.image,
    imagePullPolicy: image.pullPolicy,
    command: [...DROVER_COMMAND, 'worker'],
    ports: [{ name: 'drover', containerPort: WORKER_PORT, protocol: 'TCP' }],
    volumeMounts: [{ name: 'drover-tmp', mountPath: '/tmp' }],
    securityContext: { readOnlyRootFilesystem: true },
    readinessProbe: { ...probe('/readyz'), periodSeconds: 1, failureThreshold: 3 },
    // Without its own grace period, a worker that hangs would be given the pod's hour.
    livenessProbe: {
      ...probe('/healthz'),
      initialDelaySeconds: 10,
      periodSeconds: 5,
      failureThreshold: 4,
      terminationGracePeriodSeconds: 5,
    },
  };
  return {
    metadata: {
      labels: labelsOf(group),
      annotations: { 'kubectl.kubernetes.io/default-container': WORKER_CONTAINER },
    },
    spec: {
      containers: [worker],
      volumes: [{ name: 'drover-tmp', emptyDir: {} }],
      imagePullSecrets:
        image.pullSecrets.length > 0 ? image.pullSecrets.map((name) => ({ name })) : undefined,
      terminationGracePeriodSeconds: gracePeriodSeconds(spec),
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      // A container's first process ignores SIGTERM until it has a handler for it, and has to collect zombies.
      // A worker that was removed just as it started would go on for the whole grace period.
      shareProcessNamespace: true,
      securityContext: {
        runAsNonRoot: true,
        ...(defaults?.areUserIdsAssigned ? {} : { runAsUser: 1000, runAsGroup: 1000 }),
        seccompProfile: { type: 'RuntimeDefault' },
      },
    },
  };
}

/** What Drover cannot work without, and so sets again after the user's template. */
function ownedFields(group: Ref, { spec, annotations, revision }: PodInputs): PodTemplate {
  const handlerMap = codeMapOf(spec.handler)?.name;
  const code = revision?.codeItems.length
    ? { name: configMapName(group), items: revision.codeItems }
    : { name: handlerMap };
  const configFile = configFileOf(spec, revision?.name);
  const ofRevision = revision && {
    [REVISION_ANNOTATION]: revision.name,
    [MODULE_HASH]: revision.code ?? 'none',
  };
  const secret = secretVolumeOf(spec);
  const mounts = [
    {
      name: 'drover-config',
      mountPath: CONFIG_FOLDER,
      source: { configMap: { name: configMapName(group) } },
    },
    {
      name: 'drover-secret',
      mountPath: SECRET_FOLDER,
      source: secret.source,
    },
    ...(handlerMap
      ? [{ name: 'drover-handler', mountPath: HANDLER_FOLDER, source: { configMap: code } }]
      : []),
  ];
  const worker: PodContainer = {
    name: WORKER_CONTAINER,
    args: [
      `--config-file=${CONFIG_FOLDER}/${configFile}`,
      `--secret-folder=${SECRET_FOLDER}`,
      '--id=$(DROVER_WORKER_ID)',
    ],
    env: [
      { name: 'DROVER_WORKER_ID', valueFrom: { fieldRef: { apiVersion: 'v1', fieldPath: 'metadata.name' } } },
    ],
    volumeMounts: mounts.map(({ name, mountPath }) => ({ name, mountPath, readOnly: true })),
  };
  return {
    metadata: {
      labels: selectedLabelsOf(group),
      annotations: { ...annotations, ...secret.annotations, ...ofRevision, [CONFIG_FILE]: configFile },
    },
    spec: { containers: [worker], volumes: mounts.map(({ name, source }) => ({ name, ...source })) },
  };
}

/** In whole hours, so that few edits of `timeout` replace the pods. */
function gracePeriodSeconds({ timeout }: WorkerSpec): number {
  return Math.ceil((durationMs(timeout) / 1000 + AFTER_LAST_ATTEMPT_SECONDS) / HOUR_SECONDS) * HOUR_SECONDS;
}

function restricted(container: PodContainer): PodContainer {
  if (container.securityContext?.privileged) return container;
  return { ...container, securityContext: merge(RESTRICTED, container.securityContext) as SecurityContext };
}

/** A default request above the user's own limit would be refused, so it is only for a resource that they leave alone. */
function withDefaultRequests(worker: PodContainer): PodContainer {
  const { requests, limits } = worker.resources ?? {};
  const unlimited = Object.entries({ cpu: '50m', memory: '128Mi' }).filter(
    ([resource]) => limits?.[resource] === undefined,
  );
  return {
    ...worker,
    resources: { ...worker.resources, requests: { ...Object.fromEntries(unlimited), ...requests } },
  };
}
