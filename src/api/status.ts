import * as z from 'zod';
import { durationMs, isDuration } from './duration.ts';
import { rolloutStatusSchema } from './rollout.ts';

const time = z.string().meta({ format: 'date-time' });

const condition = z.strictObject({
  type: z.string().describe('Ready; and Reconciling, Stalled or Degraded, while they are true.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether the condition holds.'),
  reason: z.string().describe('The cause, as one word.'),
  message: z.string().describe('The cause and the cure.'),
  observedGeneration: z.int().describe('The generation of the spec that this describes.'),
  lastTransitionTime: time.describe('When status last changed.'),
});

const failure = z.strictObject({
  worker: z.string().describe("The worker's name."),
  reason: z.string().describe('What happened, as one word.'),
  message: z.string().describe('What happened.'),
  time: time.describe('When it happened.'),
});

const ceiling = z.strictObject({
  replicas: z.int().describe('The size that the group is held to.'),
  triedReplicas: z.int().describe('The larger size that brought too little.'),
  perSecond: z.number().describe('The messages that the larger size handled in a second.'),
});

const warning = z.strictObject({
  reason: z.string().describe('The cause, as one word.'),
  message: z.string().describe('The cause and the cure.'),
});

const chain = z.strictObject({
  name: z.string().describe('The key or partition.'),
  length: z.int().describe('The messages that it holds back.'),
});

const tenant = z.strictObject({
  name: z.string().describe('Empty for the messages that name no tenant.'),
  running: z.int().describe('Its messages that run.'),
  waiting: z.int().describe('About how many of its messages workers hold or have moved aside.'),
});

const flow = z.strictObject({
  throttledBy: z
    .string()
    .optional()
    .describe(
      'The limit that is holding messages back: rateLimit, tenants.rateLimit or tenants.concurrency.',
    ),
  ratePerSecond: z.number().optional().describe('The rate of rateLimit. Absent until one has been learnt.'),
  busiestTenants: z.array(tenant).optional().describe('Up to five, the busiest first.'),
});

export const statusSchema = z.strictObject({
  observedGeneration: z.int().default(-1).describe('The generation of the spec that this status describes.'),
  operatorLease: z
    .string()
    .optional()
    .describe("The operator's Lease, as NAMESPACE/NAME. While it is renewed, this status is current."),
  observedShard: z
    .string()
    .optional()
    .describe("The group's label drover.dev/shard, as the operator that wrote this status saw it."),
  conditions: z
    .array(condition)
    .meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['type'] })
    .optional()
    .describe('Whether the group is well, and if not, why.'),
  warnings: z.array(warning).optional().describe('All that is amiss, besides what the Ready condition says.'),
  replicas: z.int().optional().describe('Workers that exist, not counting those that drain.'),
  readyReplicas: z.int().optional().describe('Workers that are subscribed and able to work.'),
  desiredReplicas: z.int().optional().describe('Workers that Drover has asked for.'),
  selector: z.string().optional().describe("The label selector of the group's pods."),
  waiting: z
    .int()
    .optional()
    .describe(
      'Messages ready in the source, or held back by a limit. Absent while it cannot be read. In a table, the count has a cap.',
    ),
  waitingCapped: z
    .boolean()
    .optional()
    .describe('Present while the count has stopped at its cap, so that more may wait.'),
  running: z
    .int()
    .optional()
    .describe('Messages that the workers hold. Absent while a worker does not answer.'),
  delayed: z
    .int()
    .optional()
    .describe('Retries and delayed sends that have not come back yet. Absent if unknown.'),
  blocked: z
    .int()
    .optional()
    .describe(
      'Messages that wait for an earlier one with their key or in their partition. Absent if unknown.',
    ),
  longestChain: chain.optional().describe('What blocks the most messages.'),
  oldestWaiting: z
    .string()
    .optional()
    .describe('How long the oldest message that is due has waited. Absent if unknown.'),
  longestRunning: z.string().optional().describe('How long the oldest attempt has run. Absent if unknown.'),
  handledPerSecond: z
    .number()
    .optional()
    .describe('About how many messages have lately been handled in a second. Absent if unknown.'),
  failedPerSecond: z
    .number()
    .optional()
    .describe('About how many attempts have lately failed in a second. Absent if unknown.'),
  lastError: z
    .string()
    .optional()
    .describe('The commonest recent error of the handler, or else why a delayed message failed.'),
  deadLetters: z
    .int()
    .optional()
    .describe('The number of dead letters. Absent if unknown. In a table, up to 10,000.'),
  explanation: z.string().optional().describe('Why the group has its size.'),
  handlingTime: z
    .string()
    .optional()
    .describe('How long a message has lately taken up a slot. It sizes the next burst from its start.'),
  startupTime: z
    .string()
    .optional()
    .describe('How long workers have lately taken to become ready. A schedule starts them ahead by it.'),
  ceiling: ceiling.optional().describe('Present while more workers would not help.'),
  flow: flow.optional().describe('Present in a group with rateLimit or tenants.'),
  revision: z.string().optional().describe("The revision that the group's workers run, but for a canary."),
  rollout: rolloutStatusSchema.optional().describe('How the latest revision is doing.'),
  bookmark: z
    .string()
    .optional()
    .describe(
      "With startFrom latest: where the group starts, until its workers have committed that. For Drover's own use.",
    ),
  earlierSources: z
    .array(z.string())
    .optional()
    .describe(
      "The sources that the group had before, while messages are left in them. For Drover's own use.",
    ),
  lastGoodSpecHash: z
    .string()
    .optional()
    .describe("The SHA-256 of the last good spec, which the group's ConfigMap keeps. For Drover's own use."),
  lastFailure: failure
    .optional()
    .describe('The latest worker to crash, hang, get stuck, or be killed, evicted or deleted.'),
});

export type Status = z.output<typeof statusSchema>;
export type Condition = z.output<typeof condition>;
export type FlowStatus = z.output<typeof flow>;
export type StoredCeiling = z.output<typeof ceiling>;
export type WorkerFailure = z.output<typeof failure>;

export function readyOf(status: Status | undefined): Condition | undefined {
  return status?.conditions?.find(({ type }) => type === 'Ready');
}

export function storedHandlingMs(status: Status | undefined): number | undefined {
  return storedMs(status?.handlingTime);
}

export function storedStartupMs(status: Status | undefined): number | undefined {
  return storedMs(status?.startupTime);
}

function storedMs(text = ''): number | undefined {
  return isDuration(text) ? Math.max(1, durationMs(text)) : undefined;
}
