import { durationMs } from '../api/duration.ts';
import type { ScheduleEntry } from '../api/schedule.ts';
import { isScaleOnly, type Spec } from '../api/spec.ts';
import { isLimited, maxWorkersOf, slotsOf } from '../api/worker-config.ts';

/** For a group with `rateLimit` or `tenants`. */
export interface LimitsPolicy {
  hasRate: boolean;
  /** Undefined if it is learnt, or there is none. */
  perSecond: number | undefined;
  /** The starts in each `per` of the smaller rate that is given, rounded down. 0 if none is. */
  wholeStarts: number;
  tenantConcurrency: number | undefined;
  maxWorkers: number;
}

export interface Policy {
  minReplicas: number;
  schedule?: ScheduleEntry[] | undefined;
  /** Set while the schedule has raised `minReplicas`. It is the end of a sentence. */
  raisedBecause?: string | undefined;
  maxReplicas: number;
  /** Set to scale on depth rather than on work. */
  messagesPerReplica: number | undefined;
  /** The messages that one worker runs at once, in all of its batches. */
  concurrency: number;
  limits?: LimitsPolicy | undefined;
  drainTimeMs: number;
  idleTimeoutMs: number;
  timeoutMs: number;
  paused: boolean;
  fixedReplicas: number | undefined;
  /** A Celery app knows its queue's settings, so a worker has to start before the queue can exist. */
  workersDeclareQueue: boolean;
  /** The workers are not Drover's, so all that is known of their work comes from the broker. */
  isScaleOnly?: boolean | undefined;
}

export function policyOf(spec: Spec): Policy {
  const { scaling, timeout, paused, replicas, handler } = spec;
  return {
    minReplicas: scaling.minReplicas,
    schedule: scaling.schedule,
    maxReplicas: scaling.maxReplicas,
    messagesPerReplica: scaling.messagesPerReplica,
    concurrency: slotsOf(spec),
    limits: isLimited(spec) ? limitsOf(spec) : undefined,
    drainTimeMs: durationMs(scaling.drainTime),
    idleTimeoutMs: durationMs(scaling.idleTimeout),
    timeoutMs: durationMs(timeout),
    paused,
    fixedReplicas: replicas,
    workersDeclareQueue: handler?.python?.celery !== undefined,
    isScaleOnly: isScaleOnly(spec),
  };
}

function limitsOf(spec: Spec): LimitsPolicy {
  const { rateLimit, tenants } = spec;
  const rates = [rateLimit?.rate, tenants?.rateLimit?.rate].filter((rate) => rate !== undefined);
  return {
    hasRate: rateLimit !== undefined,
    perSecond: rateLimit?.rate && (rateLimit.rate * 1000) / durationMs(rateLimit.per),
    wholeStarts: rates.length > 0 ? Math.floor(Math.min(...rates)) : 0,
    tenantConcurrency: tenants?.concurrency,
    maxWorkers: maxWorkersOf(spec),
  };
}
