import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { onTestFinished } from 'vitest';
import { until } from './basics.ts';

/** As OTLP numbers them. */
export const KIND = { client: 3, producer: 4, consumer: 5 };
export const ERROR = 2;

const byKey = (attributes: any[] = []) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

function spansIn({ resourceSpans }) {
  return resourceSpans.flatMap(({ resource, scopeSpans }) =>
    scopeSpans
      .flatMap(({ spans }) => spans)
      .map((span) => ({
        ...span,
        resource: byKey(resource.attributes),
        attributes: byKey(span.attributes),
        events: span.events.map((event) => byKey(event.attributes)),
        links: span.links.map((link) => ({ ...link, attributes: byKey(link.attributes) })),
      })),
  );
}

/** Takes OTLP over HTTP until the test ends, and reads it if it is JSON. With a `status` of 0 it never answers. */
export async function startCollector(tls?) {
  async function receive(request, response) {
    const sent = await buffer(request);
    const body = request.headers['content-encoding'] === 'gzip' ? gunzipSync(sent) : sent;
    const { status } = collector;
    collector.requests.push({ path: request.url, headers: request.headers, body });
    if (status === 200 && request.headers['content-type'] === 'application/json')
      collector.spans.push(...spansIn(JSON.parse(body.toString())));
    // Some quote the login that they refuse.
    if (status) response.writeHead(status).end(status === 200 ? '' : request.headers.authorization);
  }
  const listener = (request, response) => void receive(request, response).catch(() => response.destroy());
  const server = tls ? createTlsServer(tls, listener) : createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const url = `${tls ? 'https' : 'http'}://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const collector = {
    url,
    status: 200,
    requests: [] as any[],
    spans: [] as any[],
    /** For a worker. */
    env: {
      OTEL_EXPORTER_OTLP_ENDPOINT: url,
      OTEL_EXPORTER_OTLP_PROTOCOL: 'http/json',
      OTEL_BSP_SCHEDULE_DELAY: '20',
      OTEL_EXPORTER_OTLP_TIMEOUT: '60000',
    },
    withOutcome: (outcome) => collector.spans.filter(({ attributes }) => attributes['drover.outcome'] === outcome),
    withId: (id) => until(() => collector.spans.find(({ spanId }) => spanId === id)),
  };
  return collector;
}

export function idsIn(traceparent) {
  const [, traceId, spanId, flags] = traceparent.split('-');
  return { traceId, spanId, flags };
}
