// A worker's spans. This file, and the SDK with it, is loaded only when tracing is on.
import { ROOT_CONTEXT, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import type { Link, Span, SpanContext, SpanOptions, Tracer } from '@opentelemetry/api';
import {
  defaultResource,
  detectResources,
  envDetector,
  resourceFromAttributes,
} from '@opentelemetry/resources';
import { AlwaysOnSampler, RandomIdGenerator, TracerProvider } from '@opentelemetry/sdk-trace';
import type { WorkerConfig } from '../../api/worker-config.ts';
import type { Envelope, SendRequest } from '../../brokers/contract.ts';
import { isInShare, traceIdsFor } from '../../brokers/trace-id.ts';
import { traceIdOf, traceIn, withParent, type Trace } from '../../brokers/trace.ts';
import type { Logger } from '../../common/log.ts';
import { problemOf } from '../../common/problem.ts';
import { oneLine, withoutLogins } from '../../common/text.ts';
import type { Disposition } from '../disposition.ts';
import { MAX_STACK_LENGTH, type Outcome } from '../handlers/runner.ts';
import type { Job } from '../job.ts';
import {
  describeBatch,
  describeMessage,
  describeSend,
  messageAttributes,
  outcomeAttributes,
  type Description,
  type WorkerIdentity,
} from './attributes.ts';
import { ExportQueue } from './export-queue.ts';
import type { TracingSettings } from './settings.ts';
import { isSampled, spanContextOf, traceparentOf } from './span-context.ts';

export type { Span };

/** One call of a batch handler. */
export interface TracedBatch {
  trace: Trace;
  end(outcome: Outcome): void;
}

/** It samples before it asks the SDK for a span, since most of the cost of one comes before the SDK's own decision. */
export class Tracing {
  private readonly settings: TracingSettings;
  private readonly worker: WorkerIdentity;
  private readonly derivedTraceId: (message: Envelope) => string;
  private readonly random = new RandomIdGenerator();
  private readonly queue: ExportQueue;
  private readonly tracer: Tracer;
  /** The `traceparent` of each sampled attempt that runs. */
  private readonly running = new Set<string>();
  /** The only way to tell the SDK the trace of a span that has no parent. */
  private nextTraceId = '';

  constructor(
    settings: TracingSettings,
    { name, namespace, source }: WorkerConfig,
    workerId: string,
    log: Logger,
  ) {
    this.settings = settings;
    this.worker = { workerId, group: `${namespace}/${name}`, source };
    this.derivedTraceId = traceIdsFor(this.worker.group);
    this.queue = new ExportQueue(settings, log);
    const service = { 'service.name': name, 'service.namespace': namespace, 'service.instance.id': workerId };
    const chosen = detectResources({ detectors: [envDetector] });
    const wanted = process.env.OTEL_RESOURCE_ATTRIBUTES?.trim();
    if (
      wanted &&
      Object.keys(chosen.attributes).every((key) => key === 'service.name' && !wanted.includes(key))
    )
      log.warn(
        'OTEL_RESOURCE_ATTRIBUTES is ignored. Write it as key=value,key=value, with any other , or = percent-encoded',
      );
    // It is not registered as the global one, so it never meets an SDK that NODE_OPTIONS has loaded.
    this.tracer = new TracerProvider({
      resource: defaultResource().merge(resourceFromAttributes(service)).merge(chosen),
      sampler: new AlwaysOnSampler(),
      idGenerator: {
        generateTraceId: () => this.nextTraceId,
        generateSpanId: () => this.random.generateSpanId(),
      },
      spanLimits: { linkCountLimit: settings.maxLinks },
      spanProcessors: [this.queue],
    }).getTracer('drover');
  }

  /** For a log line: the message's own trace, or else the one that its attempts begin. */
  traceOf(message: Envelope): Trace {
    const own = traceIn(message.headers);
    return own.traceparent ? own : unsampledTrace(this.derivedTraceId(message));
  }

  /** Gives the message as the handler is to see it. `conclude` ends the attempt's span. */
  startAttempt(job: Job): Envelope {
    const { message } = job.delivery;
    const parent = traceIn(message.headers);
    const traceId = traceIdOf(parent) ?? this.derivedTraceId(message);
    let { traceparent } = parent;
    if (this.samples(traceId, parent)) {
      const description = describeMessage('process', job, this.worker);
      job.span = this.start(description, spanContextOf(parent) ?? traceId, { kind: SpanKind.CONSUMER });
      traceparent = traceparentOf(job.span.spanContext());
      this.running.add(traceparent);
    } else if (traceparent === undefined || isSampled(traceparent))
      ({ traceparent } = unsampledTrace(traceId));
    else return message;
    return { ...message, headers: withParent(message.headers, traceparent, parent.tracestate) };
  }

  /** A batch begins a trace, and links to those of its messages. */
  startBatch(jobs: Job[]): TracedBatch {
    const traceId = this.random.generateTraceId();
    for (const job of jobs) job.batchSpan = undefined;
    if (!isInShare(traceId, this.settings.ratio)) return { trace: unsampledTrace(traceId), end() {} };
    const messages = jobs.map(({ delivery }) => delivery.message);
    const options = { kind: SpanKind.CONSUMER, links: this.linksTo(jobs) };
    const span = this.start(describeBatch(messages, this.worker), traceId, options);
    const traceparent = traceparentOf(span.spanContext());
    this.running.add(traceparent);
    for (const job of jobs) job.batchSpan = span;
    return {
      trace: { traceparent, tracestate: undefined },
      end: (outcome) => {
        span.setAttribute('drover.outcome', outcome.kind === 'unstarted' ? 'returned' : outcome.kind);
        if (outcome.kind === 'done')
          span.setAttribute('drover.batch.failed_count', outcome.failures?.size ?? 0);
        if ('error' in outcome) markFailed(span, outcome.kind, outcome);
        this.end(span);
      },
    };
  }

  /**
   * Records what becomes of the message. One that fails in a batch, or is dead-lettered with no attempt, has no span
   * in its own trace yet, and gets one of no length.
   */
  conclude(job: Job, outcome: Outcome | undefined, disposition: Disposition): void {
    const isNotable = outcome
      ? outcome.kind !== 'done' && outcome.kind !== 'unstarted'
      : disposition.action === 'deadLetter';
    const span = job.span ?? (isNotable ? this.startSettlement(job) : undefined);
    if (!span) return;
    job.span = undefined;
    span.setAttributes(outcomeAttributes(outcome, disposition));
    if (outcome && 'error' in outcome) markFailed(span, outcome.kind, outcome);
    else if (disposition.action === 'deadLetter') markFailed(span, disposition.reason, disposition);
    this.end(span);
  }

  /** The request has its attempt's `traceparent`, unless the handler has named another, which then stays. */
  async send(request: SendRequest, deliver: (request: SendRequest) => Promise<void>): Promise<void> {
    const { headers = {} } = request;
    const parent = traceIn(headers);
    const context = spanContextOf(parent);
    const isOurs = this.running.has(parent.traceparent ?? '');
    if (!context || !(isOurs || this.samples(context.traceId, parent))) return deliver(request);
    const options = isOurs ? { kind: SpanKind.PRODUCER } : { kind: SpanKind.CLIENT, links: [{ context }] };
    const span = this.start(describeSend(request, this.worker), context, options);
    const traceparent = traceparentOf(span.spanContext());
    try {
      await deliver(
        isOurs ? { ...request, headers: withParent(headers, traceparent, parent.tracestate) } : request,
      );
    } catch (error) {
      const { reason, message } = problemOf(error, '_OTHER');
      markFailed(span, reason, { error: message });
      throw error;
    } finally {
      span.end();
    }
  }

  get droppedSpans(): number {
    return this.queue.dropped;
  }

  /** Exports what is left, for a few seconds at most. */
  close(): Promise<void> {
    return this.queue.shutdown();
  }

  private samples(traceId: string, { traceparent }: Trace): boolean {
    return this.settings.isParentBased && traceparent
      ? isSampled(traceparent)
      : isInShare(traceId, this.settings.ratio);
  }

  private startSettlement(job: Job): Span | undefined {
    const { message } = job.delivery;
    const parent = traceIn(message.headers);
    const traceId = traceIdOf(parent) ?? this.derivedTraceId(message);
    if (!this.samples(traceId, parent)) return undefined;
    const links = job.batchSpan ? [{ context: job.batchSpan.spanContext() }] : [];
    const description = describeMessage('settle', job, this.worker);
    return this.start(description, spanContextOf(parent) ?? traceId, { kind: SpanKind.CLIENT, links });
  }

  /** Only to traces that were sampled, since a link to any other leads nowhere. */
  private linksTo(jobs: Job[]): Link[] {
    const links: Link[] = [];
    for (const job of jobs) {
      if (links.length >= this.settings.maxLinks) break;
      const parent = traceIn(job.delivery.message.headers);
      const context = parent.traceparent && isSampled(parent.traceparent) && spanContextOf(parent);
      if (context) links.push({ context, attributes: messageAttributes(job) });
    }
    return links;
  }

  /** `within` is its parent, or the id of the trace in which it has none. */
  private start({ name, attributes }: Description, within: SpanContext | string, options: SpanOptions): Span {
    if (typeof within === 'string') this.nextTraceId = within;
    const context = typeof within === 'string' ? ROOT_CONTEXT : trace.setSpanContext(ROOT_CONTEXT, within);
    return this.tracer.startSpan(name, { ...options, attributes }, context);
  }

  private end(span: Span): void {
    this.running.delete(traceparentOf(span.spanContext()));
    span.end();
  }
}

/** It tells all that come after not to sample either. No span has its id, so any will do. */
function unsampledTrace(traceId: string): Trace & { traceparent: string } {
  return { traceparent: `00-${traceId}-0000000000000001-00`, tracestate: undefined };
}

function markFailed(
  span: Span,
  type: string,
  { error, stack }: { error: string; stack?: string | undefined },
): void {
  const message = oneLine(error);
  span.setAttribute('error.type', type).setStatus({ code: SpanStatusCode.ERROR, message });
  span.recordException({ message, stack: stack && withoutLogins(stack, MAX_STACK_LENGTH) });
}
