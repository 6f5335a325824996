// A scale-only group has scaleTargetRef in place of a handler. Drover then sizes a workload that consumes by itself.
import * as z from 'zod';
import { isRecord, valueAt } from '../common/objects.ts';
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

type SpecRule = Rule<Record<string, unknown>>;

const MODE_RULES: SpecRule[] = [
  {
    cel: 'has(self.handler) || has(self.scaleTargetRef)',
    holds: ({ handler, scaleTargetRef }) => handler !== undefined || scaleTargetRef !== undefined,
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
    cel: `!(has(self.handler) && ${celHas('source.redis.library')})`,
    holds: (spec) => !(spec.handler && valueAt(spec, ['source', 'redis', 'library'])),
    message: "is only for a group with scaleTargetRef, since Drover's worker cannot run a library's jobs",
    field: 'source.redis.library',
  },
  refusing('source.sqlite', 'is for drover run only, which has no workload to scale. Use postgres or mysql'),
];

/** The API server fills in `defaults` before it applies a rule, so a field at its default counts as left out. */
export function scaleTargetRules(defaults: Record<string, unknown>): SpecRule[] {
  const ofWorker = Object.entries(WORKER_FIELDS).map(([field, reason]) =>
    refusing(field, `needs Drover's worker, and with scaleTargetRef ${reason}. Remove it`, defaults[field]),
  );
  return [...MODE_RULES, ...ofWorker].map((rule) => ({ ...rule, isIndependent: true }));
}

/** In a group that also has a handler, that is the one fault. */
function refusing(field: string, message: string, usual?: unknown): SpecRule {
  const isUsual = usual === undefined ? '' : ` || ${celIsDefault(`self.${field}`, usual)}`;
  return {
    cel: `has(self.handler) || !(has(self.scaleTargetRef) && ${celHas(field)})${isUsual}`,
    holds: (spec) =>
      Boolean(spec.handler) || !spec.scaleTargetRef || isDefault(valueAt(spec, field.split('.')), usual),
    message,
    field,
  };
}

/** A member may be missing: a group that an earlier release stored has a `retry` with no `outage`. */
function isDefault(value: unknown, usual: unknown): boolean {
  if (!isRecord(value) || !isRecord(usual)) return value === undefined || value === usual;
  return Object.entries(usual).every(([name, member]) => isDefault(value[name], member));
}

function celIsDefault(path: string, usual: unknown): string {
  if (!isRecord(usual)) return `${path} == ${JSON.stringify(usual)}`;
  return Object.entries(usual)
    .map(([name, member]) => `(!has(${path}.${name}) || ${celIsDefault(`${path}.${name}`, member)})`)
    .join(' && ');
}

function celHas(field: string): string {
  const names = field.split('.');
  return names.map((_, index) => `has(self.${names.slice(0, index + 1).join('.')})`).join(' && ');
}

/** As in "Deployment mail". */
export function describeTarget({ kind, name }: ScaleTarget): string {
  return `${kind} "${name}"`;
}
