// How a message becomes a request, in CloudEvents' binary mode, and a response an outcome.
import { traceIn } from '../../brokers/trace.ts';
import { asciiJson } from './ascii-json.ts';
import { taskOf, type Attempt, type Outcome, type RunnerHost } from './runner.ts';

const RETRIED_BELOW_500 = new Set([404, 408, 409, 429]);

const ABOUT_THE_CALLER = new Set([401, 403, 405]);

export interface Response {
  status: number;
  retryAfter: string | undefined;
  /** The start of the body. */
  text: string;
}

export function requestHeaders(
  { message, number, config }: Omit<Attempt, 'signal'>,
  { group, workerId }: Pick<RunnerHost, 'group' | 'workerId'>,
): Record<string, string> {
  const attributes = {
    'ce-specversion': '1.0',
    'ce-id': message.id,
    'ce-source': `/drover/${group}`,
    'ce-type': 'dev.drover.message',
    'ce-time': new Date(message.timestamp).toISOString(),
    'ce-subject': message.key,
    'drover-attempt': String(number),
    'drover-tombstone': message.body ? undefined : 'true',
    'drover-task': taskOf(message),
    'drover-correlation-id': message.correlationId,
    'drover-reply-to': message.replyTo,
    'drover-worker-id': workerId,
  };
  const given = Object.entries(attributes).flatMap(([name, value]) =>
    value ? [[name, percentEncode(value)] as const] : [],
  );
  const { traceparent, tracestate } = traceIn(message.headers);
  return {
    ...Object.fromEntries(given),
    ...(traceparent && { traceparent }),
    ...(tracestate && { tracestate }),
    'content-type': message.contentType?.match(/^[ -~]+$/)?.[0] ?? 'application/octet-stream',
    'content-length': String(message.body?.length ?? 0),
    'drover-headers': asciiJson(message.headers),
    'drover-config': asciiJson(config),
  };
}

/** CloudEvents encodes the space, the double quote, the percent sign, and all but printable ASCII. */
function percentEncode(value: string): string {
  return value.toWellFormed().replace(/[^!#$&-~]/gu, encodeURIComponent);
}

export function outcomeOf({ status, retryAfter, text }: Response, now: number): Outcome {
  if (status >= 200 && status < 300) return { kind: 'done' };
  const error = [`HTTP ${status}`, text.trim()].filter(Boolean).join(': ');
  if (status < 500 && !RETRIED_BELOW_500.has(status))
    return { kind: 'failed', error, permanent: true, mayBeOutage: ABOUT_THE_CALLER.has(status) };
  return { kind: 'failed', error, retryAfterMs: retryAfterMs(retryAfter ?? '', now) };
}

function retryAfterMs(header: string, now: number): number | undefined {
  if (/^\d+(?:\.\d+)?$/.test(header)) return Number(header) * 1000;
  const date = header.endsWith('GMT') ? Date.parse(header) : Number.NaN;
  return Number.isNaN(date) ? undefined : Math.max(0, date - now);
}
