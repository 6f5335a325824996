// A scale-only group has scaleTargetRef in place of a handler. Drover then sizes a workload that consumes by itself.
import { isDeepStrictEqual } from 'node:util';
import * as z from 'zod';
import { valueAt } from '../common/objects.ts';
import { objectName, type Rule } from './fields.ts';
import { SCALED_BY_LABEL } from './names.ts';

export const scaleTargetSchema = z
  .strictObject({
    kind: z
      .enum(['Deployment', 'StatefulSet'])
      .default('Deployment')
      .describe('What kind of workload it is.'),
    name: objectName().describe(
      `Its name. It must have the label ${SCALED_BY_LABEL}, with the group's name.`,
    ),
  })
  .optional()
  .describe('In place of handler: only scale this workload, which takes the messages itself.');

export type ScaleTarget = NonNullable<z.output<typeof scaleTargetSchema>>;

const OWN_PODS = 'the workload has its own pods';
const OWN_TAKING = 'your consumer decides how it takes messages';
const OWN_FAILURES = 'your consumer decides what becomes of a message';

/** The fields that only Drover's worker carries out, each with the reason. */
const WORKER_FIELDS = {
  image: OWN_PODS,
  template: OWN_PODS,
  config: OWN_PODS,
  disruptionBudget: OWN_PODS,
  rollout: OWN_PODS,
  concurrency: OWN_TAKING,
  batch: OWN_TAKING,
  rateLimit: OWN_TAKING,
  tenants: OWN_TAKING,
  maxBytesInFlight: OWN_TAKING,
  timeout: OWN_FAILURES,
  expireAfter: OWN_FAILURES,
  retry: OWN_FAILURES,
  deadLetter: OWN_FAILURES,
  'source.kafka.ordering': OWN_TAKING,
  'source.kafka.sessionTimeout': OWN_TAKING,
  'source.redis.field': OWN_TAKING,
  'source.redis.lease': OWN_TAKING,
  'source.redis.pushedWith': OWN_TAKING,
  'source.redis.trim': OWN_FAILURES,
  'source.sqs.unwrapSns': OWN_TAKING,
  'source.sqs.visibilityTimeout': OWN_TAKING,
  'source.postgres.notify': OWN_TAKING,
  'source.postgres.lease': OWN_TAKING,
  'source.postgres.keepFinished': OWN_FAILURES,
  'source.mysql.lease': OWN_TAKING,
  'source.mysql.keepFinished': OWN_FAILURES,
};

/** The API server fills in `defaults` before it applies a rule, so a field at its default counts as left out. */
export function scaleTargetRules(defaults: Record<string, unknown>): Rule<Record<string, unknown>>[] {
  return [
    {
      cel: 'has(self.handler) || has(self.scaleTargetRef)',
      holds: ({ handler, scaleTargetRef }) => (handler ?? scaleTargetRef) !== undefined,
      message: 'is required. Add it, or add scaleTargetRef to only scale a workload of your own',
      field: 'handler',
    },
    {
      cel: '!(has(self.handler) && has(self.scaleTargetRef))',
      holds: ({ handler, scaleTargetRef }) => !(handler && scaleTargetRef),
      message: 'stands in place of handler. Remove one of them',
      field: 'scaleTargetRef',
    },
    {
      cel: `has(self.scaleTargetRef) || !(${celHas('source.redis.library')})`,
      holds: (spec) => Boolean(spec.scaleTargetRef) || !valueAt(spec, ['source', 'redis', 'library']),
      message: "is only for a group with scaleTargetRef, since Drover's worker cannot run a library's jobs",
      field: 'source.redis.library',
    },
    ...Object.entries(WORKER_FIELDS).map(([field, reason]) => ({
      cel: `!(has(self.scaleTargetRef) && ${celHas(field)})${field in defaults ? ` || ${celEquals(`self.${field}`, defaults[field])}` : ''}`,
      holds: (spec: Record<string, unknown>) =>
        !spec.scaleTargetRef || isDeepStrictEqual(valueAt(spec, field.split('.')), defaults[field]),
      message: `needs Drover's worker, and with scaleTargetRef ${reason}. Remove it`,
      field,
    })),
  ];
}

function celHas(field: string): string {
  const names = field.split('.');
  return names.map((_, index) => `has(self.${names.slice(0, index + 1).join('.')})`).join(' && ');
}

function celEquals(path: string, value: unknown): string {
  if (typeof value !== 'object' || !value) return `${path} == ${JSON.stringify(value)}`;
  return Object.entries(value)
    .map(([name, member]) => `has(${path}.${name}) && ${celEquals(`${path}.${name}`, member)}`)
    .join(' && ');
}
