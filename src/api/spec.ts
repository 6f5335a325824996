import * as z from 'zod';
import { ProblemError } from '../common/problem.ts';
import { connectionSchema } from './connection.ts';
import { disruptionBudgetSchema } from './disruption-budget.ts';
import { DAY_MS, MAX_DELAY_MS } from './duration.ts';
import { bytesAtMost, duration, matching, withRules, type Rule } from './fields.ts';
import { batchSchema, rateLimitSchema, tenantsSchema } from './flow.ts';
import { handlerSchema, type HandlerSpec } from './handler.ts';
import { rolloutSchema } from './rollout.ts';
import { scaleTargetRules, scaleTargetSchema, type ScaleTarget } from './scale-target.ts';
import { scheduleSchema } from './schedule.ts';
import { DEFAULT_BYTES_IN_FLIGHT, SIZE } from './size.ts';
import { sourceSchema } from './source.ts';
import { limitRules } from './sources/limits.ts';
import { secretRules } from './sources/secret.ts';

const replicaCount = z.int().min(0).max(10_000);
const delay = duration({ minMs: 1, maxDays: MAX_DELAY_MS / DAY_MS });

/** Not a default of the field, since a manifest that sets `retry` without it keeps the meaning that it had. */
export const DEFAULT_OUTAGE = '15m';

const retry = z.strictObject({
  attempts: z.int().min(1).max(1_000_000).default(5).describe('Attempts at a message, counting the first.'),
  backoff: delay
    .default('1s')
    .describe('The wait after the first failure. It doubles after each further one.'),
  maxBackoff: delay.default('5m').describe('Where the doubling stops. It never shortens backoff itself.'),
  outage: duration({ minMs: 0, maxDays: MAX_DELAY_MS / DAY_MS })
    .optional()
    .describe(
      `How long a message may wait out an outage before its last attempt. It is ${DEFAULT_OUTAGE} where the spec has no retry at all.`,
    ),
});

const scaling = withRules(
  z.strictObject({
    minReplicas: replicaCount.default(0).describe('The fewest workers.'),
    maxReplicas: replicaCount.min(1).default(10).describe('The most workers.'),
    drainTime: duration({ minMs: 1, maxDays: 365 })
      .default('10s')
      .describe(
        'Add workers to clear a backlog in about this time. Longer is cheaper, and shorter is quicker.',
      ),
    idleTimeout: duration({ minMs: 0, maxDays: 365 })
      .default('60s')
      .describe('How long nothing must wait or run before the last worker goes.'),
    messagesPerReplica: z
      .int()
      .min(1)
      .max(1_000_000_000)
      .optional()
      .describe('Scale on depth rather than on work: one worker for this many waiting and running messages.'),
    schedule: scheduleSchema,
  }),
  {
    // The API server tries the rule on the empty default too, before it fills that in.
    cel: '!has(self.minReplicas) || self.minReplicas <= self.maxReplicas',
    holds: ({ minReplicas, maxReplicas }) => minReplicas <= maxReplicas,
    message: 'must not be above maxReplicas, which is 10 unless you set it',
    field: 'minReplicas',
  },
  {
    cel: '!has(self.schedule) || self.schedule.all(window, window.minReplicas <= self.maxReplicas)',
    holds: ({ schedule = [], maxReplicas }) =>
      schedule.every(({ minReplicas }) => minReplicas <= maxReplicas),
    message: 'must have no minReplicas above maxReplicas, which is 10 unless you set it',
    field: 'schedule',
  },
);

const fields = z.strictObject({
  source: sourceSchema.describe('Where the messages come from.'),
  connection: connectionSchema
    .optional()
    .describe("Keys that the source's Secret lacks or names otherwise. Each wins over the Secret's own."),
  handler: handlerSchema
    .optional()
    .describe('What does the work. A change rolls the pods. Set this or scaleTargetRef.'),
  scaleTargetRef: scaleTargetSchema,
  image: matching('^[^ \\t\\n]+$', 512, 'must name an image, such as registry.example/shop:1.4')
    .optional()
    .describe("An image in which the handler runs. It needs nothing of Drover's. A change rolls the pods."),
  config: z
    .record(z.string(), z.unknown())
    .optional()
    .describe(
      'Free-form settings for the handler. Changes without a restart, unless the group has a canary. Not for secrets.',
    ),
  concurrency: z
    .int()
    .min(1)
    .max(10_000)
    .default(10)
    .describe('Messages at once in one worker, or with batch, batches. Changes without a restart.'),
  batch: batchSchema,
  rateLimit: rateLimitSchema,
  tenants: tenantsSchema,
  maxBytesInFlight: matching(SIZE, 8, 'must be a size such as 512Ki, 32Mi or 1Gi')
    .optional()
    .describe(
      `A worker takes fewer messages than concurrency where their bodies would add up to more than this. If left out, ${DEFAULT_BYTES_IN_FLIGHT}.`,
    ),
  timeout: duration({ minMs: 1, maxDays: 7 }).default('5m').describe('The time allowed for one attempt.'),
  expireAfter: duration({ minMs: 1, maxDays: 365 })
    .optional()
    .describe('A message older than this is dead-lettered, not run.'),
  retry: retry.prefault({ outage: DEFAULT_OUTAGE }).describe('How failed messages are tried again.'),
  deadLetter: z
    .strictObject({
      name: bytesAtMost(255)
        .optional()
        .describe(
          "The queue, topic or stream for dead letters. If left out, the source's name plus .dead, on NATS _dead, and on SQS -dead. On Redis, a stream of Drover's own.",
        ),
    })
    .optional()
    .describe('Where messages go when Drover gives up on them.'),
  scaling: scaling.prefault({}).describe('How the number of workers follows the queue.'),
  replicas: replicaCount
    .optional()
    .describe('A fixed number of workers, which turns scaling off. kubectl scale sets it.'),
  paused: z
    .boolean()
    .default(false)
    .describe('Take no more messages, and drain to zero workers. Wins over replicas.'),
  template: z
    .record(z.string(), z.unknown())
    .optional()
    .describe("A pod template, merged over Drover's. The worker's container is named worker."),
  disruptionBudget: disruptionBudgetSchema,
  rollout: rolloutSchema,
});

/** Pairs of fields that cannot work together. */
const PAIR_RULES: Rule<z.output<typeof fields>>[] = [
  {
    cel: '!(has(self.handler) && has(self.handler.python) && has(self.handler.python.celery)) || has(self.source.rabbitmq)',
    holds: ({ handler, source }) => handler?.python?.celery === undefined || source.rabbitmq !== undefined,
    message: "must be rabbitmq for python.celery: name the queue that Celery's tasks are routed to",
    field: 'source',
  },
  {
    cel: '!(has(self.handler) && has(self.handler.python) && has(self.handler.python.celery) && has(self.batch))',
    holds: ({ handler, batch }) => handler?.python?.celery === undefined || batch === undefined,
    message: 'is not for python.celery, whose tasks take one message each: use python.function',
    field: 'batch',
  },
  {
    cel: '!(has(self.tenants) && !has(self.tenants.json) && has(self.source.redis) && !has(self.source.redis.group))',
    holds: ({ tenants, source: { redis } }) => !(tenants && !tenants.json && redis && !redis.group),
    message: 'must use json on a Redis list, whose elements have no header or key',
    field: 'tenants',
  },
  {
    cel: '!(has(self.image) && has(self.handler) && has(self.handler.http))',
    holds: ({ image, handler }) => image === undefined || handler?.http === undefined,
    message: "is not for an http handler: add the server's container under template.spec.containers",
    field: 'image',
  },
];

const DEFAULTS = fields.pick({ concurrency: true, timeout: true, retry: true }).parse({});

const RULES = [
  ...scaleTargetRules(DEFAULTS),
  ...limitRules(sourceSchema.shape),
  ...secretRules(Object.keys(sourceSchema.shape).filter((name) => name !== 'sqs' && name !== 'sqlite')),
  ...PAIR_RULES,
];

export const specSchema = withRules(fields, ...RULES).superRefine(({ config, handler }, context) => {
  // CEL cannot see into a free-form field. The config travels in a header, or else a variable.
  const limitKiB = handler?.http ? 4 : 64;
  if (Buffer.byteLength(JSON.stringify(config ?? {})) > limitKiB * 1024) {
    const message = `must be at most ${limitKiB} KiB as JSON for this kind of handler: mount larger data through template`;
    context.addIssue({ code: 'custom', path: ['config'], message });
  }
});

export type Spec = z.output<typeof specSchema>;
/** A valid spec is one of these two. */
export type WorkerSpec = Spec & { handler: HandlerSpec };
export type ScaleOnlySpec = Spec & { scaleTargetRef: ScaleTarget };

export function hasHandler(spec: Spec): spec is WorkerSpec {
  return spec.handler !== undefined;
}

export function isScaleOnly(spec: Spec): spec is ScaleOnlySpec {
  return spec.scaleTargetRef !== undefined;
}

/** Validates a spec and fills in its defaults. */
export function parseSpec(input: unknown): Spec {
  const result = specSchema.safeParse(input);
  if (result.success) return result.data;
  const faults = result.error.issues.map(({ path, message }) => `${['spec', ...path].join('.')}: ${message}`);
  throw new ProblemError('InvalidSpec', faults.join('; '));
}
