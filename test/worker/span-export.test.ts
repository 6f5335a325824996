// How spans reach a collector, and what a worker does when they cannot.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { makeCertificates } from '../support/certificates.ts';
import { startCollector } from '../support/collector.ts';
import { projectOn } from '../support/command.ts';
import { freePort } from '../support/ports.ts';
import { rabbit } from '../support/rabbit.ts';
import { startRunner } from '../support/runner.ts';
import { IS_FULL } from '../support/size.ts';
import { handler, startWorker } from '../support/worker.ts';

const LOST = 'Spans are being lost. Messages are not affected';
const RECOVERED = 'Spans are exported again';

const certificates = IS_FULL ? makeCertificates({ serverName: 'IP:127.0.0.1' }) : undefined;

async function handleSome(env, count = 1) {
  const queue = await rabbit.createQueue();
  const worker = startWorker({ queue, code: handler(), env });
  await rabbit.publish(queue, range(count));
  await until(() => worker.count('done') === count);
  return { queue, worker };
}

test('the end of drover run flushes, as protobuf, with the standard variables', async () => {
  const [queue, collector] = [await rabbit.createQueue(), await startCollector()];
  const settings = { source: { rabbitmq: { secretName: 'broker', queue } }, secret: { url: rabbit.url } };
  const { folder, text } = projectOn(settings, { handler: { module: { inline: handler() } }, replicas: 1 });
  const runner = startRunner(folder, text, undefined, {
    OTEL_EXPORTER_OTLP_ENDPOINT: `${collector.url}/otlp/`,
    OTEL_EXPORTER_OTLP_HEADERS: 'authorization=Bearer%20hunter2',
    OTEL_EXPORTER_OTLP_COMPRESSION: 'gzip',
    OTEL_RESOURCE_ATTRIBUTES: 'service.name=billing,team=payments',
    OTEL_BSP_SCHEDULE_DELAY: '3600000',
  });
  await rabbit.publish(queue, ['one']);
  const { traceId } = await until(() => runner.logged('done')[0]);
  runner.signal('SIGINT');
  await runner.exited;
  await until(() => collector.requests.length);

  const [{ path, headers, body }] = collector.requests;
  expect(path).toBe('/otlp/v1/traces');
  expect(headers).toMatchObject({
    authorization: 'Bearer hunter2',
    'content-type': 'application/x-protobuf',
    'content-encoding': 'gzip',
  });
  expect(body.toString('hex')).toContain(traceId);
  expect(body.toString()).toMatch(/billing.*payments/s);
  expect(body.toString()).not.toMatch(/hunter2|amqp:/);
});

test('a collector that refuses is logged once, with no credential, and so is its recovery', async () => {
  const collector = await startCollector();
  collector.status = 401;
  const env = {
    ...collector.env,
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${collector.url.replace('//', '//user:hunter2@')}/?key=hunter2`,
    OTEL_EXPORTER_OTLP_HEADERS: 'authorization=hunter2',
    OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '1',
  };
  const { queue, worker } = await handleSome(env, 3);
  await until(() => collector.requests.length === 3);
  collector.status = 200;
  await rabbit.publish(queue, range(3));
  await until(() => collector.spans.length === 3);
  await worker.stop();
  expect(worker.logged(LOST)).toMatchObject([
    { collector: collector.url, cause: expect.stringMatching(/HTTP 401.*OTEL_EXPORTER_OTLP_HEADERS/) },
  ]);
  expect(worker.logged(RECOVERED)).toMatchObject([{ lostSpans: 3 }]);
  expect(JSON.stringify(worker.lines)).not.toContain('hunter2');
});

test('a collector that never answers holds up neither messages nor the drain, and the queue of spans is bounded', async () => {
  const collector = await startCollector();
  collector.status = 0;
  const hour = '3600000';
  const limits = { OTEL_BSP_MAX_QUEUE_SIZE: '10', OTEL_BSP_EXPORT_TIMEOUT: hour, OTEL_EXPORTER_OTLP_TIMEOUT: hour };
  const { worker } = await handleSome({ ...collector.env, ...limits }, 200);
  await worker.stop();
  expect(worker.count('Drained')).toBe(1);
  expect(worker.logged(LOST)).toMatchObject([{ cause: expect.stringContaining('OTEL_BSP_MAX_QUEUE_SIZE') }]);
  // One on its way, and the queue at the drain.
  expect(collector.requests.length).toBeLessThanOrEqual(2);
});

test.runIf(IS_FULL).each([
  ['no collector', { OTEL_EXPORTER_OTLP_TIMEOUT: '500' }, /ECONNREFUSED.*4318/],
  ['a malformed header', { OTEL_EXPORTER_OTLP_HEADERS: 'Authorization: Basic hunter2==x' }, /malformed/],
  ['gRPC', { OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' }, /http\/protobuf/],
  ['malformed attributes', { OTEL_RESOURCE_ATTRIBUTES: 'team', OTEL_BSP_SCHEDULE_DELAY: '3600000' }, /key=value/],
])('with %s, a worker warns and goes on', async (_, env, cure) => {
  const OTEL_EXPORTER_OTLP_ENDPOINT = `http://127.0.0.1:${await freePort()}`;
  const { worker } = await handleSome({ OTEL_EXPORTER_OTLP_ENDPOINT, OTEL_BSP_SCHEDULE_DELAY: '0', ...env });
  const warnings = () => worker.lines.filter(({ level }) => level === 'warn').map((line) => JSON.stringify(line));
  await expect.poll(warnings).toEqual([expect.stringMatching(cure)]);
  expect(warnings()[0]).not.toContain('hunter2');
});

test.runIf(IS_FULL)('a collector with a CA of its own, which asks for a certificate', async () => {
  const { pem, folder } = certificates!;
  const tls = { key: pem('server.key'), cert: pem('server.crt'), ca: pem('ca.crt'), requestCert: true };
  const collector = await startCollector(tls);
  const { worker } = await handleSome(collector.env);
  await expect.poll(() => worker.logged(LOST)[0]?.cause).toContain('OTEL_EXPORTER_OTLP_CERTIFICATE');
  await handleSome({
    ...collector.env,
    OTEL_EXPORTER_OTLP_CERTIFICATE: join(folder, 'ca.crt'),
    OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE: join(folder, 'client.crt'),
    OTEL_EXPORTER_OTLP_CLIENT_KEY: join(folder, 'client.key'),
  });
  await expect.poll(() => collector.spans).toHaveLength(1);
});
