// How a message becomes a request, in CloudEvents' binary mode, and a response an outcome.
import { traceIn } from '../../brokers/trace.ts';
import { asciiJson } from '../../common/json.ts';
import { DONE, taskOf, type Attempt, type Outcome, type RunnerHost } from './runner.ts';

const RETRIED_BELOW_500 = new Set([404, 408, 409, 429]);

const CALLER_REFUSED = new Set([401, 403, 405]);

export interface Response {
  status: number;
  retryAfter: string | undefined;
  /** The start of the body. */
  text: string;
}

/** Gives the maker of each request's headers: names and values by turns, which Node writes with the least work. */
export function requestHeaders(
  { host }: URL,
  { group, workerId }: Pick<RunnerHost, 'group' | 'workerId'>,
): (attempt: Omit<Attempt, 'stop'>) => string[] {
  const constant = Object.entries({
    host,
    'ce-specversion': '1.0',
    'ce-source': percentEncode(`/drover/${group}`),
    'ce-type': 'dev.drover.message',
    'drover-worker-id': percentEncode(workerId),
  }).flat();
  const configJson = memoizeLast(asciiJson);
  const isoTime = memoizeLast((ms: number) => new Date(ms).toISOString());
  return ({ message, number, config }) => {
    const headers = [...constant];
    function add(name: string, value: string | undefined, encode = (text: string): string => text): void {
      if (value) headers.push(name, encode(value));
    }
    const { traceparent, tracestate } = traceIn(message.headers);
    add('ce-id', message.id, percentEncode);
    add('ce-time', isoTime(message.timestamp));
    add('ce-subject', message.key, percentEncode);
    add('drover-attempt', String(number));
    add('drover-tombstone', message.body ? undefined : 'true');
    add('drover-task', taskOf(message), percentEncode);
    add('drover-correlation-id', message.correlationId, percentEncode);
    add('drover-reply-to', message.replyTo, percentEncode);
    add('traceparent', traceparent);
    add('tracestate', tracestate);
    add('content-type', message.contentType?.match(/^[ -~]+$/)?.[0] ?? 'application/octet-stream');
    add('content-length', String(message.body?.length ?? 0));
    add('drover-headers', asciiJson(message.headers));
    add('drover-config', configJson(config));
    return headers;
  };
}

/** Keeps the result for the latest argument. */
function memoizeLast<T>(compute: (value: T) => string): (value: T) => string {
  let last: { value: T; result: string } | undefined;
  return (value) => (last?.value === value ? last : (last = { value, result: compute(value) })).result;
}

/** CloudEvents encodes the space, the double quote, the percent sign, and all but printable ASCII. */
function percentEncode(value: string): string {
  return value.toWellFormed().replace(/[^!#$&-~]/gu, encodeURIComponent);
}

export function outcomeOf({ status, retryAfter, text }: Response, now: number): Outcome {
  if (status >= 200 && status < 300) return DONE;
  const error = [`HTTP ${status}`, text.trim()].filter(Boolean).join(': ');
  if (status < 500 && !RETRIED_BELOW_500.has(status))
    return { kind: 'failed', error, permanent: true, mayBeOutage: CALLER_REFUSED.has(status) };
  return { kind: 'failed', error, retryAfterMs: retryAfterMs(retryAfter ?? '', now) };
}

function retryAfterMs(header: string, now: number): number | undefined {
  if (/^\d+(?:\.\d+)?$/.test(header)) return Number(header) * 1000;
  const date = header.endsWith('GMT') ? Date.parse(header) : Number.NaN;
  return Number.isNaN(date) ? undefined : Math.max(0, date - now);
}
