import type { Spec, WorkerSpec } from './spec.ts';
import type { TrialRole } from './trial.ts';

/** The part of a spec that a running worker follows without a restart. */
export const LIVE_FIELDS = [
  'config',
  'concurrency',
  'batch',
  'rateLimit',
  'tenants',
  'maxBytesInFlight',
  'timeout',
  'expireAfter',
  'retry',
  'deadLetter',
  'paused',
] as const;

type LiveFields = Pick<Spec, (typeof LIVE_FIELDS)[number]>;

export interface LiveSettings extends LiveFields {
  /** In a group with limits: the most workers that share them. */
  maxWorkers?: number;
  /** While a canary is on trial. */
  trial?: TrialRole;
}

/** A worker's part of the limits that hold over all workers. */
export interface Grant {
  /** Of each rate, from 0 to 1. */
  share: number;
  /** The share to keep to if no more grants come. It leaves room for workers that start meanwhile. */
  fallback: number;
  /** Of a tenant's `concurrency`. */
  tenantSlots: number;
  /** No other worker has had a share lately, so none of the burst has been used. */
  isFirst: boolean;
}

/** Carries a grant, with the group's `uid`, on a request for a worker's /status. */
export const GRANT_HEADER = 'drover-grant';

/**
 * The file that tells a worker what to do. A user's own image may hold an older worker than the
 * operator's, so fields are only ever added; anything else needs a new `format`.
 */
export interface WorkerConfig extends Pick<WorkerSpec, 'source' | 'handler'> {
  format: (typeof WORKER_CONFIG_FORMATS)[number];
  name: string;
  namespace: string;
  settings: LiveSettings;
  /** The offsets at which the group starts, as the supervisor has noted them. */
  bookmark?: string;
  /** The group's, in a cluster. A grant must name it, since anything on the network can reach a worker. */
  uid?: string;
}

/** Format 2 is format 1 with fields that a worker may not ignore. It is used only where they are. */
export const WORKER_CONFIG_FORMATS = [1, 2] as const;

/** An attempt is told to stop at its timeout, and made to within seconds. This much later, nothing will end it. */
export const MAX_OVERDUE_MS = 15_000;

export function workerConfig(
  name: string,
  namespace: string,
  spec: WorkerSpec,
  { startOffsets, role }: { startOffsets?: string | undefined; role?: TrialRole | undefined } = {},
): WorkerConfig {
  const { source, handler } = spec;
  const live = Object.fromEntries(LIVE_FIELDS.map((field) => [field, spec[field]])) as LiveFields;
  const settings = {
    ...live,
    ...(isLimited(spec) && { maxWorkers: maxWorkersOf(spec) }),
    ...(role && { trial: role }),
  };
  const hasQueues = Object.values(source).some((fields) => fields && 'queues' in fields);
  const format = isLimited(spec) || spec.batch || hasQueues || (role && role !== 'stable') ? 2 : 1;
  return { format, name, namespace, source, handler, settings, bookmark: startOffsets };
}

export function isLimited({ rateLimit, tenants }: Pick<Spec, 'rateLimit' | 'tenants'>): boolean {
  return rateLimit !== undefined || tenants !== undefined;
}

/** What a worker cannot follow without a restart. With `batch`, a handler is called in another way. */
export function fixedAtStart({
  source,
  handler,
  batch,
}: Pick<WorkerSpec, 'source' | 'handler' | 'batch'>): unknown[] {
  return batch ? [source, handler, 'batch'] : [source, handler];
}

/** How many messages one worker runs at once. With more, RabbitMQ's prefetch count would have no room for the rest. */
export function slotsOf({ concurrency, batch }: Pick<Spec, 'concurrency' | 'batch'>): number {
  return Math.min(concurrency * (batch?.size ?? 1), 50_000);
}

export function maxWorkersOf({ replicas, scaling }: Spec): number {
  return Math.max(1, replicas ?? scaling.maxReplicas);
}
