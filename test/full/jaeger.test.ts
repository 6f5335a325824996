import { SpanKind } from '@opentelemetry/api';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import { resourceFromAttributes } from '@opentelemetry/resources';
import { BatchSpanProcessor, TracerProvider } from '@opentelemetry/sdk-trace';
import { expect, test } from 'vitest';
import { until } from '../support/basics.ts';
import { drover } from '../support/command.ts';
import { startJaeger } from '../support/jaeger.ts';
import { rabbit } from '../support/rabbit.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';
import { handler } from '../support/worker.ts';

const group = (name, queue, inline) => ({
  apiVersion: 'drover.dev/v1',
  kind: 'ConsumerGroup',
  metadata: { name },
  spec: {
    source: { rabbitmq: { secretName: 'broker', queue } },
    handler: { module: { inline } },
    retry: { backoff: '100ms' },
    replicas: 1,
  },
});

async function publishInSpan(jaeger, queue) {
  const exporter = new OTLPTraceExporter({ url: `${jaeger.otlpUrl}/v1/traces` });
  const provider = new TracerProvider({
    resource: resourceFromAttributes({ 'service.name': 'shop' }),
    spanProcessors: [new BatchSpanProcessor({ exporter })],
  });
  const span = provider.getTracer('shop').startSpan('checkout', { kind: SpanKind.PRODUCER });
  const { traceId, spanId } = span.spanContext();
  await rabbit.publish(queue, ['traced'], { headers: { traceparent: `00-${traceId}-${spanId}-01` } });
  span.end();
  await provider.shutdown();
  return traceId;
}

/** One line for each span, under its parent. */
function treeOf(spans, parent?, indent = '') {
  return spans
    .filter((span) => span.parent === parent)
    .flatMap(({ id, service, name, tags }) => [
      indent +
        [service, name.split(' ')[0], tags['drover.attempt'], tags['drover.outcome'], tags.error && 'error']
          .filter(Boolean)
          .join(' '),
      ...treeOf(spans, id, `${indent}  `),
    ]);
}

test.each(['http/protobuf', 'http/json'])(
  'over %s, Jaeger has one trace across a producer, two groups, a retry and a replayed dead letter',
  async (protocol) => {
    const [jaeger, orders, invoices] = [await startJaeger(), await rabbit.createQueue(), await rabbit.createQueue()];
    const folder = scratch();
    const runner = startRunner(
      folder,
      manifestOf(
        { apiVersion: 'v1', kind: 'Secret', metadata: { name: 'broker' }, stringData: { url: rabbit.url } },
        group(
          'orders',
          orders,
          handler(`if (message.attempt === 1) throw new Error('Once more'); await context.send('${invoices}', text)`),
        ),
        group('invoices', invoices, handler("if (!existsSync('mended')) throw { message: 'Bad', permanent: true }")),
      ),
      undefined,
      { OTEL_EXPORTER_OTLP_ENDPOINT: jaeger.otlpUrl, OTEL_EXPORTER_OTLP_PROTOCOL: protocol },
    );
    const traceId = await publishInSpan(jaeger, orders);
    await rabbit.publish(orders, ['untraced']);
    await until(() => runner.count('Dead-lettered') === 2);
    runner.open('mended');
    expect(await drover(['dead', 'retry', 'invoices', '-f', folder])).toMatchObject({ code: 0 });
    await until(() => runner.count('done') === 4);
    runner.signal('SIGINT');
    await runner.exited;

    const work = [
      'orders process 1 retry error',
      'orders process 2 done',
      '  orders send',
      '    invoices process 1 dead_letter error',
      '    invoices process 1 done',
    ];
    await expect
      .poll(async () => treeOf(await jaeger.spansOf(traceId)))
      .toEqual(['shop checkout', ...work.map((line) => `  ${line}`)]);
    const untraced = runner.logged('done').find(({ text }) => text === 'untraced');
    await expect.poll(async () => treeOf(await jaeger.spansOf(untraced.traceId))).toEqual(work);
    expect(new Set(await jaeger.get('services'))).toEqual(new Set(['shop', 'orders', 'invoices']));
  },
);
