import { TraceFlags, type SpanContext } from '@opentelemetry/api';
import { TraceState } from '@opentelemetry/core';
import { traceIdOf, type Trace } from '../../brokers/trace.ts';

export function isSampled(traceparent: string): boolean {
  return (flagsOf(traceparent) & TraceFlags.SAMPLED) !== 0;
}

/** As OpenTelemetry's API takes it. */
export function spanContextOf(trace: Trace): SpanContext | undefined {
  const { traceparent, tracestate } = trace;
  if (traceparent === undefined) return undefined;
  return {
    traceId: traceIdOf(trace) ?? '',
    spanId: traceparent.slice(36, 52),
    traceFlags: flagsOf(traceparent),
    traceState: tracestate === undefined ? undefined : new TraceState(tracestate),
    isRemote: true,
  };
}

export function traceparentOf({ traceId, spanId, traceFlags }: SpanContext): string {
  return `00-${traceId}-${spanId}-0${traceFlags & TraceFlags.SAMPLED}`;
}

function flagsOf(traceparent: string): number {
  return Number.parseInt(traceparent.slice(53, 55), 16);
}
