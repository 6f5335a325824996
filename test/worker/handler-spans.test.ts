// A handler's own spans nest under the attempt. Modules and Python use their real SDKs, with no code for the parent.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/basics.ts';
import { idsIn, startCollector } from '../support/collector.ts';
import { dedent, OLDEST_PYTHON, PYTHON_WITH_PACKAGES } from '../support/python.ts';
import { rabbit } from '../support/rabbit.ts';
import { IS_FULL } from '../support/size.ts';
import { startWorker } from '../support/worker.ts';

const TRACE_ID = '0af7651916cd43dd8448eb211c80319c';

// Each handler prints "parent TRACEPARENT SERVICE".
const MODULE = `
  import { createRequire } from 'node:module';
  const require = createRequire(${JSON.stringify(resolve('package.json'))});
  const { context, trace } = require('@opentelemetry/api');
  const { AsyncLocalStorageContextManager } = require('@opentelemetry/context-async-hooks');
  const { TracerProvider } = require('@opentelemetry/sdk-trace');
  if (!context.setGlobalContextManager(new AsyncLocalStorageContextManager())) throw new Error('Taken');
  if (!trace.setGlobalTracerProvider(new TracerProvider())) throw new Error('Taken');
  export default async function () {
    await new Promise(setImmediate);
    const { traceId, spanId } = trace.getTracer('shop').startSpan('query').parentSpanContext;
    console.log('parent', ['00', traceId, spanId, '01'].join('-'), process.env.OTEL_SERVICE_NAME);
  }`;

const PYTHON_SDK = dedent(`
  from opentelemetry import trace
  from opentelemetry.sdk.trace import TracerProvider
  trace.set_tracer_provider(TracerProvider())
  def show(span):
      print(f"parent 00-{span.parent.trace_id:032x}-{span.parent.span_id:016x}-01", span.resource.attributes["service.name"])
  def query():
      show(trace.get_tracer("shop").start_span("query"))
`);

const python = (definition) => ({
  handler: { python: { inline: `${PYTHON_SDK}${definition} handle(message, context):\n    query()` } },
  env: PYTHON_WITH_PACKAGES,
});

const celery = (setup, statement) => ({
  handler: { python: { celery: 'shop' } },
  env: PYTHON_WITH_PACKAGES,
  files: {
    'shop.py': `${PYTHON_SDK}${setup}\nimport celery\napp = celery.Celery("shop", broker="${rabbit.url}")\n@app.task(name="work")\ndef work():\n    ${statement}`,
  },
});

const PROCESS = dedent(`
  import json, os, sys
  print(json.dumps({"type": "ready", "protocol": 1, "batch": True}), flush=True)
  for line in map(json.loads, sys.stdin):
      if "tag" in line:
          print("parent", line["traceparent"], os.environ["OTEL_SERVICE_NAME"], file=sys.stderr, flush=True)
          print(json.dumps({"type": "done", "tag": line["tag"]}), flush=True)`);

async function http() {
  const printed: string[] = [];
  const server = createServer((request, response) => {
    printed.push(`parent ${String(request.headers.traceparent)} test`);
    request.resume().on('end', () => response.end());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { handler: { http: { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/` } }, printed };
}

const HANDLERS: Record<string, () => any> = {
  module: () => ({ code: MODULE }),
  Python: () => python('def'),
  'async Python': () => python('async def'),
  Celery: () => celery('', 'query()'),
  'instrumented Celery': () =>
    celery(
      'from opentelemetry.instrumentation.celery import CeleryInstrumentor\nCeleryInstrumentor().instrument()',
      'show(trace.get_current_span())',
    ),
  'Python with no SDK': () => ({
    handler: { python: { inline: 'def handle(message, context):\n    print("parent", message.traceparent, "test")' } },
    env: OLDEST_PYTHON,
  }),
  process: () => ({ handler: { process: { command: ['python3', '-c', PROCESS] } } }),
  HTTP: http,
  exec: () => ({ handler: { exec: { command: ['sh', '-c', 'echo parent $TRACEPARENT $OTEL_SERVICE_NAME'] } } }),
};

const CASES = IS_FULL
  ? Object.keys(HANDLERS).flatMap((kind) => [[kind, 'message'], ...(/Celery|no SDK/.test(kind) ? [] : [[kind, 'batch']])])
  : [
      ['module', 'message'],
      ['Python', 'batch'],
    ];

test.each(CASES)("a %s handler's span is a child of the attempt at its %s", async (kind, unit) => {
  const [queue, collector] = [await rabbit.createQueue(), await startCollector()];
  const { env, printed, ...fields } = await HANDLERS[kind]();
  const batch = unit === 'batch' ? { size: 1 } : undefined;
  const worker = startWorker({ queue, batch, ...fields, env: { ...env, ...collector.env } });
  const headers = { traceparent: `00-${TRACE_ID}-b7ad6b7169203331-01`, task: 'work', id: 'task' };
  await rabbit.publish(queue, ['[[], {}, {}]', '[[], {}, {}]'], { headers, contentType: 'application/json' });

  const parents = () => (printed ?? worker.lines.map(({ msg }) => msg)).filter((line) => line.startsWith('parent'));
  await until(() => parents().length === 2 && collector.withOutcome('done').length === 2);
  expect(new Set(parents())).toEqual(
    new Set(collector.spans.map(({ traceId, spanId }) => `parent 00-${traceId}-${spanId}-01 test`)),
  );
  expect(idsIn(parents()[0].split(' ')[1]).traceId === TRACE_ID).toBe(unit === 'message');
});
