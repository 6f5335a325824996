"""Makes the attempt's span the current one, for a handler that has imported OpenTelemetry."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial

from .channel import Line

#: The W3C headers that name a span.
Trace = dict[str, str]


def trace_in(line: Line) -> Trace:
    return {name: line[name] for name in ("traceparent", "tracestate") if name in line}


def enter_span(trace: Trace | None) -> Callable[[], None] | None:
    """Gives the function that leaves it again."""
    if not trace or "opentelemetry.trace" not in sys.modules:
        return None
    from opentelemetry import context
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return partial(context.detach, context.attach(TraceContextTextMapPropagator().extract(trace)))
