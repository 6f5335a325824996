// What a spec allows, in words. The page gets nothing else of a spec, which may hold a login. Pure.
import type { RateLimitSpec, TenantsSpec } from '../api/flow.ts';
import type { Spec } from '../api/spec.ts';
import { count } from '../common/text.ts';
import type { GroupDetail } from './api.ts';

export function limitsOf(spec: Spec): GroupDetail['limits'] {
  const { replicas, scaling } = spec;
  const limits = {
    Workers:
      replicas === undefined
        ? `${scaling.minReplicas} to ${scaling.maxReplicas}`
        : `${replicas}, fixed by spec.replicas`,
    Schedule: scaling.schedule
      ?.map(
        ({ minReplicas, duration, start, timeZone }) =>
          `at least ${minReplicas} for ${duration} from "${start}" (${timeZone})`,
      )
      .join('; '),
    ...(!spec.scaleTargetRef && ofHandler(spec)),
  };
  return Object.entries(limits).flatMap(([name, value]) => (value ? [{ name, value }] : []));
}

function ofHandler({
  concurrency,
  batch,
  timeout,
  retry,
  expireAfter,
  rateLimit,
  tenants,
}: Spec): Record<string, string | undefined> {
  const backoff = retry.attempts > 1 ? `, with a backoff from ${retry.backoff} to ${retry.maxBackoff}` : '';
  return {
    Concurrency: `${concurrency} for each worker`,
    Batch: batch && `up to ${count(batch.size, 'message')}, filled for ${batch.wait}`,
    Timeout: timeout,
    Retry: `${count(retry.attempts, 'attempt')}${backoff}`,
    Outage: retry.outage && `waited out for up to ${retry.outage}`,
    Expiry: expireAfter && `after ${expireAfter}`,
    'Rate limit': rateLimit && describeRate(rateLimit),
    Tenants: tenants && describeTenants(tenants),
  };
}

function describeRate({ rate, per, burst }: RateLimitSpec): string {
  if (rate === undefined) return "learnt from the handler's 429s";
  return `${rate} per ${per}${burst ? `, in bursts of ${burst}` : ''}`;
}

function describeTenants({ header, json, concurrency, rateLimit }: TenantsSpec): string {
  const parts = [
    header ? `by header ${header}` : `by ${json ? `field ${json}` : 'key'}`,
    concurrency && `each ${concurrency} at once`,
    rateLimit && `each at a rate ${rateLimit.rate === undefined ? '' : 'of '}${describeRate(rateLimit)}`,
  ];
  return parts.filter(Boolean).join(', ');
}
