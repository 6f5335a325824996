// W3C Trace Context in a message's headers.
type Headers = Record<string, unknown>;

export interface Trace {
  traceparent: string | undefined;
  tracestate: string | undefined;
}

// In any case of letters, since a client that treats headers as HTTP's writes Traceparent.
const PARENT_NAME = 'traceparent';
const STATE_NAME = 'tracestate';

const PARENT_LENGTH = 55;
const FURTHER_FIELDS = /^-[!-~]{0,200}$/;
/** By character code, and -1 for any other character. Each message is read, and a pattern takes several times as long. */
const HEX_DIGITS = Int8Array.from({ length: 128 }, (_, code) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(code)),
);
/** What the standard asks everyone to carry. */
const MAX_STATE_LENGTH = 512;

export const NO_TRACE: Trace = { traceparent: undefined, tracestate: undefined };

export function isTraceHeader(name: string): boolean {
  return isNamed(name, PARENT_NAME) || isNamed(name, STATE_NAME);
}

/** Only what is well formed, and so safe in an HTTP header, a variable, and any broker's headers. */
export function traceIn(headers: Headers): Trace {
  // Kafka's clients add a header rather than replace it, so the last is the nearest parent.
  const traceparent = textsOf(headers, PARENT_NAME)?.at(-1);
  if (traceparent === undefined || !isWellFormed(traceparent)) return NO_TRACE;
  const states = textsOf(headers, STATE_NAME);
  return { traceparent, tracestate: states && stateOf(states.join(',')) };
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

export function hexDigitAt(text: string, index: number): number {
  return HEX_DIGITS[text.charCodeAt(index)] ?? -1;
}

/** Neither id is all zeros, and only a version after 00 may have further fields. */
function isWellFormed(text: string): boolean {
  const version = (hexDigitAt(text, 0) << 4) | hexDigitAt(text, 1);
  const endsWell =
    text.length === PARENT_LENGTH || (version > 0 && FURTHER_FIELDS.test(text.slice(PARENT_LENGTH)));
  const hasDashes = text[2] === '-' && text[35] === '-' && text[52] === '-';
  if (version < 0 || version === 0xff || !endsWell || !hasDashes) return false;
  return bitsIn(text, 3, 35) > 0 && bitsIn(text, 36, 52) > 0 && bitsIn(text, 53, 55) >= 0;
}

/** 0 for zeros, and negative unless all are hexadecimal digits. */
function bitsIn(text: string, start: number, end: number): number {
  let bits = 0;
  for (let index = start; index < end; index++) bits |= hexDigitAt(text, index);
  return bits;
}

function isNamed(name: string, wanted: string): boolean {
  return name === wanted || (name.length === wanted.length && name.toLowerCase() === wanted);
}

/** Undefined if there is no such header. A value that is not text reads as empty. */
function textsOf(headers: Headers, wanted: string): string[] | undefined {
  for (const name in headers) {
    if (!isNamed(name, wanted) || headers[name] === undefined) continue;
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
