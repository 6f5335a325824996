import type { Context } from '@opentelemetry/api';
import { ExportResultCode } from '@opentelemetry/core';
import { OTLPTraceExporter as JsonExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { OTLPTraceExporter as ProtobufExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import {
  BatchSpanProcessor,
  type ReadableSpan,
  type Span,
  type SpanExporter,
  type SpanProcessor,
} from '@opentelemetry/sdk-trace';
import type { Logger } from '../../common/log.ts';
import { codeOf, messageOf } from '../../common/problem.ts';
import { oneLine } from '../../common/text.ts';
import { succeedsWithin } from '../../common/time.ts';
import type { TracingSettings } from './settings.ts';

/** How long a drain waits for the collector. */
const FLUSH_MS = { usually: 6000, whileFailing: 1000 };
/** A collector that comes and goes is warned of no more often. */
const WARNING_GAP_MS = 60_000;

const CHECK_HEADERS = 'Check OTEL_EXPORTER_OTLP_HEADERS, which has the form name=value,name=value';
const TOO_SLOW =
  'They come faster than the collector takes them. Sample fewer with OTEL_TRACES_SAMPLER, or raise OTEL_BSP_MAX_QUEUE_SIZE and OTEL_BSP_MAX_EXPORT_BATCH_SIZE';

type ExporterOptions = NonNullable<ConstructorParameters<typeof ProtobufExporter>[0]>;

/** The SDK's bounded queue and exporter. They report a loss only to a global logger, which may be another's. */
export class ExportQueue implements SpanProcessor {
  /** All that were lost. */
  dropped = 0;
  private readonly processor: BatchSpanProcessor;
  private readonly settings: TracingSettings;
  private readonly log: Logger;
  private waiting = 0;
  /** Since the last recovery that was logged. */
  private lostSpans = 0;
  private isWarned = false;
  private warnedAt = -Infinity;
  private isFailing = false;

  constructor(settings: TracingSettings, log: Logger) {
    this.settings = settings;
    // The rest of the address may hold a credential.
    this.log = log.child({ collector: settings.url.origin });
    // It reads its headers and certificates from the environment.
    const exporter = new (settings.isJson ? JsonExporter : ProtobufExporter)({
      url: settings.url.href,
      timeoutMillis: settings.timeoutMillis,
      compression: (settings.isCompressed ? 'gzip' : 'none') as ExporterOptions['compression'],
    });
    this.processor = new BatchSpanProcessor({ ...settings.queue, exporter: this.watched(exporter) });
  }

  onStart(span: Span, context: Context): void {
    this.processor.onStart(span, context);
  }

  onEnd(span: ReadableSpan): void {
    if (this.waiting >= this.settings.queue.maxQueueSize) return this.noteLoss(1, TOO_SLOW);
    this.waiting++;
    this.processor.onEnd(span);
  }

  forceFlush(): Promise<void> {
    return this.processor.forceFlush();
  }

  async shutdown(): Promise<void> {
    const ms = this.isFailing ? FLUSH_MS.whileFailing : FLUSH_MS.usually;
    if (!(await succeedsWithin(this.processor.shutdown(), ms)))
      this.noteLoss(0, 'The collector did not take the last ones in time. Check that it runs');
  }

  private watched(exporter: SpanExporter): SpanExporter {
    return {
      export: (spans, done) => {
        this.waiting -= spans.length;
        const lostBefore = this.lostSpans;
        exporter.export(spans, ({ code, error }) => {
          this.isFailing = code !== ExportResultCode.SUCCESS;
          if (this.isFailing) this.noteLoss(spans.length, explain(error));
          else if (this.lostSpans === lostBefore) this.noteRecovery();
          // After a failure, the processor would begin a second export beside the next.
          done({ code: ExportResultCode.SUCCESS });
        });
      },
      shutdown: () => exporter.shutdown(),
    };
  }

  private noteLoss(spans: number, cause: string): void {
    this.dropped += spans;
    this.lostSpans += spans;
    if (this.isWarned || performance.now() - this.warnedAt < WARNING_GAP_MS) return;
    this.isWarned = true;
    this.warnedAt = performance.now();
    this.log.warn({ cause }, 'Spans are being lost. Messages are not affected');
  }

  private noteRecovery(): void {
    if (!this.isWarned) return;
    this.log.info({ lostSpans: this.lostSpans }, 'Spans are exported again');
    this.isWarned = false;
    this.lostSpans = 0;
  }
}

/** Never with the collector's own words, or Node's about a header: either may quote a credential. */
function explain(error: Error | undefined): string {
  const code = codeOf(error);
  if (code === 'ERR_INVALID_HTTP_TOKEN' || code === 'ERR_INVALID_CHAR')
    return `A header is malformed. ${CHECK_HEADERS}`;
  if (code === 401 || code === 403) return `The collector answers HTTP ${code}. ${CHECK_HEADERS}`;
  if (code === 413) return 'The collector answers HTTP 413. Lower OTEL_BSP_MAX_EXPORT_BATCH_SIZE';
  const detail = typeof code === 'string' ? code : oneLine(messageOf(error), 200);
  const what =
    typeof code === 'number' ? `The collector answers HTTP ${code}` : `The export failed: ${detail}`;
  const cure = /CERT|TLS|SSL|SIGNATURE/.test(what)
    ? 'Check the scheme of the address, and OTEL_EXPORTER_OTLP_CERTIFICATE'
    : 'Check that the collector runs, and that the address has its port for OTLP over HTTP, which is usually 4318';
  return `${what}. ${cure}`;
}
