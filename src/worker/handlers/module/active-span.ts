// Makes the attempt's span the active one for a module's own OpenTelemetry SDK. It is loaded only if there is one.
import { trace, type ContextManager } from '@opentelemetry/api';
import type { Trace } from '../../../brokers/trace.ts';
import { spanContextOf } from '../../tracing/span-context.ts';

export type InSpan = <Result>(span: Trace, work: () => Result) => Result;

/** It goes straight to what the SDK has registered, since this copy of the API would ignore an older copy's. */
export function spanActivator(registered: unknown): InSpan {
  return (span, work) => {
    const { context } = registered as { context?: ContextManager };
    const parent = spanContextOf(span);
    return context && parent ? context.with(trace.setSpanContext(context.active(), parent), work) : work();
  };
}
