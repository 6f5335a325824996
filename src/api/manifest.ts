import * as z from 'zod';
import { objectName } from './fields.ts';
import { API_VERSION, KIND } from './names.ts';
import { specSchema } from './spec.ts';

export const metadataSchema = z.looseObject({
  name: objectName('a name that Kubernetes takes'),
  namespace: z.string().nullish(),
});

/** A ConsumerGroup as a file has it. */
export const manifestSchema = z.strictObject({
  apiVersion: z.literal(API_VERSION),
  kind: z.literal(KIND),
  metadata: metadataSchema.extend({ name: objectName('a name that Kubernetes takes').max(63) }),
  spec: specSchema,
  status: z.unknown().optional(),
});

// Only as much as the merge over Drover's pod relies on. The API server judges the rest.
const containers = z.array(z.looseObject({ name: z.string() })).optional();
export const templateSchema = z.strictObject({
  metadata: z.looseObject({}).optional(),
  spec: z.looseObject({ containers, initContainers: containers }).optional(),
});
