import { TraceIdRatioBasedSampler } from '@opentelemetry/sdk-trace';
import { expect, test } from 'vitest';
import { withParent } from '../../src/brokers/trace.ts';
import { nameService, tracingSettings } from '../../src/worker/tracing/settings.ts';
import { isInShare, traceIdsFor } from '../../src/brokers/trace-id.ts';
import { range } from '../support/basics.ts';

function read(env) {
  const warnings: string[] = [];
  const all = { OTEL_EXPORTER_OTLP_ENDPOINT: 'http://collector:4318', ...env };
  return { settings: tracingSettings(all, (text) => warnings.push(text)), warnings };
}

test.each([
  { OTEL_EXPORTER_OTLP_ENDPOINT: undefined, OTEL_TRACES_SAMPLER: 'bad' },
  { OTEL_EXPORTER_OTLP_ENDPOINT: ' ' },
  { OTEL_SDK_DISABLED: 'TRUE' },
  { DROVER_TRACING: 'off' },
  { OTEL_TRACES_EXPORTER: 'none', OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' },
])('tracing is off, without a word, with %o', (env) => {
  expect(read(env)).toEqual({ settings: undefined, warnings: [] });
});

test.each([
  [{ OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' }, /OTEL_EXPORTER_OTLP_PROTOCOL to http\/protobuf.*4318/],
  [{ OTEL_EXPORTER_OTLP_ENDPOINT: 'http://collector:4317' }, /does not speak gRPC/],
  [{ OTEL_TRACES_EXPORTER: 'zipkin' }, /otlp.*OTEL_TRACES_EXPORTER/],
  [{ OTEL_EXPORTER_OTLP_ENDPOINT: 'user:hunter2@collector:4318' }, /OTEL_EXPORTER_OTLP_ENDPOINT to an http/],
  [{ OTEL_EXPORTER_OTLP_TRACES_CLIENT_KEY: '-----BEGIN hunter2' }, /TRACES_CLIENT_KEY to the path/],
])('tracing is off, with the cure, with %o', (env, cure) => {
  const { settings, warnings } = read(env);
  expect([settings, warnings]).toEqual([undefined, [expect.stringMatching(cure)]]);
  expect(warnings[0]).not.toContain('hunter2');
});

test.each([
  ['OTEL_SDK_DISABLED', 'yes'],
  ['OTEL_EXPORTER_OTLP_PROTOCOL', 'http'],
  ['OTEL_EXPORTER_OTLP_TRACES_TIMEOUT', '10s'],
  ['OTEL_EXPORTER_OTLP_COMPRESSION', 'zstd'],
  ['OTEL_TRACES_SAMPLER', 'xray'],
  ['OTEL_TRACES_SAMPLER_ARG', '10%'],
  ['OTEL_TRACES_SAMPLER_ARG', '2'],
  ['OTEL_BSP_MAX_EXPORT_BATCH_SIZE', '0'],
  ['OTEL_BSP_SCHEDULE_DELAY', '9999999999'],
])('%s=%s gets a warning, and the default', (name, value) => {
  const { settings, warnings } = read({ OTEL_TRACES_SAMPLER: 'parentbased_traceidratio', [name]: value });
  expect(settings).toEqual(read({}).settings);
  expect(warnings).toEqual([expect.stringContaining(`${name} is "${value}"`)]);
});

test('the variables for traces win over those for all signals', () => {
  const { settings } = read({
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: 'https://traces/in',
    OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc',
    OTEL_EXPORTER_OTLP_TRACES_PROTOCOL: 'http/json',
    OTEL_TRACES_EXPORTER: 'console, otlp',
  });
  expect([settings?.url.href, settings?.isJson]).toEqual(['https://traces/in', true]);
});

test.each([
  ['always_on', 1, false],
  ['always_off', 0, false],
  ['traceidratio', 0.25, false],
  ['parentbased_always_off', 0, true],
  ['parentbased_traceidratio', 0.25, true],
])('the sampler %s', (OTEL_TRACES_SAMPLER, ratio, isParentBased) => {
  const { settings } = read({ OTEL_TRACES_SAMPLER, OTEL_TRACES_SAMPLER_ARG: '0.25' });
  expect(settings).toMatchObject({ ratio, isParentBased });
});

test.each<any>([
  [{}, 'mail'],
  [{ OTEL_SERVICE_NAME: 'own' }, 'own'],
  [{ OTEL_RESOURCE_ATTRIBUTES: 'a=1, service.name=own' }, undefined],
])("the service has the group's name unless it has one: %o", (env, name) => {
  nameService(env, 'mail');
  expect(env.OTEL_SERVICE_NAME).toBe(name);
});

const traceIdOf = (fields, group = 'default/mail') =>
  traceIdsFor(group)({ id: '1', body: Buffer.from('hello'), ...fields });

test('a trace id is the same in every release, and whatever a replay changes', () => {
  expect(traceIdOf({ timestamp: 7, headers: { more: 1 } })).toBe('dd6f06a5ad448a2ff4e3b4dc6f6e25bb');
});

test('a trace id differs by group, queue, id and body', () => {
  const bodies = [null, Buffer.from('hellp'), Buffer.alloc(5000), Buffer.alloc(5001)];
  const others = [{}, { id: '' }, { properties: { queue: 'low' } }, ...bodies.map((body) => ({ body }))];
  expect(new Set([...others.map((fields) => traceIdOf(fields)), traceIdOf({}, 'shop/mail')]).size).toBe(8);
});

test.each([
  (n) => `${n}`,
  (n) => `orders:${n % 8}:${n >> 3}`,
  (n) => `${1798000000000 + (n >> 4)}-${n % 16}`,
])('ids that count up give distinct trace ids, of which the right share is sampled: %#', (idOf) => {
  const ids = range(20_000).map((n) => traceIdOf({ id: idOf(n) }));
  expect(new Set(ids.map((id) => id.slice(16))).size).toBe(20_000);
  const sampler = new TraceIdRatioBasedSampler(0.05);
  const share = (isChosen) => ids.filter(isChosen).length / ids.length;
  expect(share((id) => isInShare(id, 0.05))).toBeCloseTo(0.05, 2);
  expect(share((id) => isInShare(id, 0.05) === Boolean(sampler.shouldSample(undefined, id).decision))).toBe(
    1,
  );
  // Other languages' samplers read the end of the id.
  expect(share((id) => Number.parseInt(id.slice(18), 16) < 0.05 * 2 ** 56)).toBeCloseTo(0.05, 2);
});

test('a new parent replaces the trace headers in any case, and leaves the rest', () => {
  const headers = JSON.parse('{"Traceparent": "bad", "TraceState": "a=1", "__proto__": "own"}');
  expect(Object.entries(withParent(headers, 'new', undefined))).toEqual([
    ['__proto__', 'own'],
    ['traceparent', 'new'],
  ]);
});
