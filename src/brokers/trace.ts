// W3C Trace Context in a message's headers.
type Headers = Record<string, unknown>;

export interface Trace {
  traceparent: string | undefined;
  tracestate: string | undefined;
}

// In any case of letters, since a client that treats headers as HTTP's writes Traceparent.
const PARENT_NAME = /^traceparent$/i;
const STATE_NAME = /^tracestate$/i;

/** No id is all zeros, and only a version after 00 may have further fields. */
const PARENT =
  /^(?!ff|00.{53}.)[\da-f]{2}-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}(?:-[!-~]{0,200})?$/;
/** What the standard asks everyone to carry. */
const MAX_STATE_LENGTH = 512;

export const NO_TRACE: Trace = { traceparent: undefined, tracestate: undefined };

export function isTraceHeader(name: string): boolean {
  return PARENT_NAME.test(name) || STATE_NAME.test(name);
}

/** Only what is well formed, and so safe in an HTTP header, a variable, and any broker's headers. */
export function traceIn(headers: Headers): Trace {
  // Kafka's clients add a header rather than replace it, so the last is the nearest parent.
  const traceparent = textsOf(headers, PARENT_NAME)?.at(-1);
  if (traceparent === undefined || !PARENT.test(traceparent)) return NO_TRACE;
  return { traceparent, tracestate: stateOf(textsOf(headers, STATE_NAME)?.join(',') ?? '') };
}

export function traceIdOf({ traceparent }: Trace): string | undefined {
  return traceparent?.slice(3, 35);
}

/** The headers of a message that continues `trace`, unless they name a parent of their own. */
export function withTrace(
  headers: Headers | undefined,
  { traceparent, tracestate }: Trace,
): Headers | undefined {
  const own = headers ?? {};
  if (traceparent === undefined || textsOf(own, PARENT_NAME)) return headers;
  const addsState = tracestate !== undefined && !textsOf(own, STATE_NAME);
  return { ...own, traceparent, ...(addsState && { tracestate }) };
}

/** The headers, with this trace in place of any that they have. */
export function withParent(headers: Headers, traceparent: string, tracestate: string | undefined): Headers {
  const kept: [string, unknown][] = [];
  for (const name in headers) if (!isTraceHeader(name)) kept.push([name, headers[name]]);
  const trace = tracestate === undefined ? { traceparent } : { traceparent, tracestate };
  return kept.length === 0 ? trace : { ...Object.fromEntries(kept), ...trace };
}

/** Undefined if there is no such header. A value that is not text reads as empty. */
function textsOf(headers: Headers, wanted: RegExp): string[] | undefined {
  for (const name in headers) {
    if (!wanted.test(name) || headers[name] === undefined) continue;
    if (typeof headers[name] === 'string') return [headers[name].trim()];
    return [headers[name]]
      .flat()
      .map((value) => (typeof value === 'string' || Buffer.isBuffer(value) ? value.toString().trim() : ''));
  }
  return undefined;
}

/** A long list loses whole entries from its end, where the oldest are. */
function stateOf(text: string): string | undefined {
  const end = text.length > MAX_STATE_LENGTH ? text.lastIndexOf(',', MAX_STATE_LENGTH) : text.length;
  const state = text.slice(0, Math.max(0, end));
  return /^[\t -~]+$/.test(state) ? state : undefined;
}
