import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { durationMs, formatDuration } from '../../src/api/duration.ts';
import { parseSpec, specSchema } from '../../src/api/spec.ts';
import { describeSource } from '../../src/brokers/index.ts';
import { BAD_SPECS, GOOD_SPECS, SCALE_ONLY_SPECS } from '../support/specs.ts';

const least = GOOD_SPECS[0].spec;

test('fills in the defaults', () => {
  expect(parseSpec(least)).toEqual({
    ...least,
    concurrency: 10,
    timeout: '5m',
    retry: { attempts: 5, backoff: '1s', maxBackoff: '5m', outage: '15m' },
    scaling: { minReplicas: 0, maxReplicas: 10, drainTime: '10s', idleTimeout: '60s' },
    paused: false,
  });
});

test.each([...GOOD_SPECS, ...SCALE_ONLY_SPECS])('accepts $title', ({ spec }) => {
  expect(parseSpec(spec)).toMatchObject(JSON.parse(JSON.stringify(spec)));
});

test.each(BAD_SPECS)('refuses $title, and names the field', ({ spec, field }) => {
  expect(() => parseSpec(spec)).toThrow(field);
});

test.each([
  [{ handler: undefined, timeout: 'soon', paused: 'no' }, ['timeout', 'paused', 'handler']],
  [
    { ...SCALE_ONLY_SPECS[0].spec, paused: 'no', image: 'shop', concurrency: 2, retry: { attempts: 1 } },
    ['paused', 'image', 'concurrency', 'retry'],
  ],
  [{ scaleTargetRef: { name: 'mailer' }, concurrency: 2 }, ['scaleTargetRef']],
  [{ handler: null }, ['handler']],
])('names all the faults of %j at once, and no others', (changes, fields) => {
  const { error } = specSchema.safeParse({ ...least, ...changes });
  expect(error?.issues.map(({ path }) => path.join('.'))).toEqual(fields);
});

test('refuses a config that its handler could not be given', () => {
  const config = (size) => ({ text: 'x'.repeat(size) });
  expect(parseSpec({ ...least, config: config(60_000) }).config).toEqual(config(60_000));
  expect(() => parseSpec({ ...least, config: config(70_000) })).toThrow(
    'spec.config: must be at most 64 KiB',
  );
  expect(() => parseSpec({ ...least, handler: { http: { url: 'http://a' } }, config: config(5000) })).toThrow(
    'at most 4 KiB',
  );
});

test.each([
  { ['x'.repeat(256)]: 'a' },
  Object.fromEntries('abcdefghi'.split('').map((name) => [name, 'v'.repeat(255)])),
])("refuses a binding's arguments that AMQP might not carry (%#)", (table) => {
  const rabbitmq = { secretName: 'a', queue: 'a', bindings: [{ exchange: 'a', arguments: table }] };
  expect(() => parseSpec({ ...least, source: { rabbitmq } })).toThrow(
    /bindings.0.arguments: must be at most 2 KiB/,
  );
});

test('reads durations', () => {
  expect(['250ms', '10s', '5m', '1h30m', '1.5s', '2d'].map(durationMs)).toEqual([
    250, 10_000, 300_000, 5_400_000, 1500, 172_800_000,
  ]);
  for (const text of ['', '5', '-1s', '1 s', '1S', '1e3s', '1s\n'])
    expect(() => durationMs(text)).toThrow('not a duration');
});

test('reads back any duration that it writes', async () => {
  await fc.assert(
    fc.property(fc.nat(), (ms) => {
      expect(durationMs(formatDuration(ms))).toBe(ms);
    }),
  );
});

test('a source of a type that a later release adds is described by its name', () => {
  expect(describeSource({ acme: { queue: 'jobs' } } as any)).toBe('acme');
});

test('a spec that sets retry has no outage until it says so', () => {
  expect(parseSpec({ ...least, retry: {} }).retry).toEqual({ attempts: 5, backoff: '1s', maxBackoff: '5m' });
});
