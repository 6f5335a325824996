// As much of KEDA's objects, and of a workload, as an import reads.
import * as z from 'zod';
import type { Data } from '../../files/data-objects.ts';

export const CLUSTER_WIDE = 'ClusterTriggerAuthentication';

const texts = z.record(z.string(), z.union([z.string(), z.number(), z.boolean()]).transform(String));
const metadata = z.object({
  name: z.string(),
  namespace: z.string().optional(),
  annotations: texts.nullish(),
});
const keyRef = z.object({ name: z.string(), key: z.string() });
const parameterRef = keyRef.extend({ parameter: z.string() });

const trigger = z.looseObject({
  type: z.string(),
  metadata: texts.default({}),
  authenticationRef: z
    .object({ name: z.string(), kind: z.string().default('TriggerAuthentication') })
    .optional(),
});

export const scaledObjectSchema = z.object({
  metadata,
  spec: z.looseObject({
    scaleTargetRef: z.object({
      apiVersion: z.string().optional(),
      name: z.string(),
      kind: z.string().default('Deployment'),
      envSourceContainerName: z.string().optional(),
    }),
    minReplicaCount: z.int().optional(),
    maxReplicaCount: z.int().default(100),
    cooldownPeriod: z.int().optional(),
    triggers: z.array(trigger).min(1).max(64),
  }),
});

export const authenticationSchema = z.object({
  spec: z.looseObject({
    secretTargetRef: z.array(parameterRef).default([]),
    configMapTargetRef: z.array(parameterRef).default([]),
    env: z
      .array(z.object({ parameter: z.string(), name: z.string(), containerName: z.string().optional() }))
      .default([]),
  }),
});

const container = z.looseObject({
  name: z.string(),
  ports: z.array(z.looseObject({ containerPort: z.int(), name: z.string().optional() })).optional(),
  env: z
    .array(
      z.looseObject({
        name: z.string(),
        value: z.string().optional(),
        valueFrom: z
          .looseObject({
            secretKeyRef: keyRef.loose().optional(),
            configMapKeyRef: keyRef.loose().optional(),
          })
          .optional(),
      }),
    )
    .optional(),
});

const named = z.object({ name: z.string() }).optional();

/** Apart from `container`, whose fields are copied as they are. */
export const envFromSchema = z
  .array(z.object({ prefix: z.string().default(''), secretRef: named, configMapRef: named }))
  .catch([]);

export const deploymentSchema = z.object({
  spec: z.object({
    template: z.object({
      metadata: z.object({ labels: texts.optional(), annotations: texts.optional() }).optional(),
      spec: z.looseObject({ containers: z.array(container).min(1) }),
    }),
  }),
});

export type ScaledObject = z.output<typeof scaledObjectSchema>;
export type Trigger = z.output<typeof trigger>;
export type Authentication = z.output<typeof authenticationSchema>['spec'];
export type Container = z.output<typeof container>;
export type Template = z.output<typeof deploymentSchema>['spec']['template'];

/** A ScaledObject, and what it refers to, as far as that was found. */
export interface KedaApp {
  scaledObject: ScaledObject;
  template: Template | undefined;
  /** By trigger. */
  authentications: (Authentication | undefined)[];
  /** The Secrets and ConfigMaps beside it that could be read, by `secret/NAME` or `configmap/NAME`. */
  data?: Map<string, Data>;
}
