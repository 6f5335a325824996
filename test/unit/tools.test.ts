import { Readable } from 'node:stream';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { parseSpec } from '../../src/api/spec.ts';
import { readCountQuery } from '../../src/tools/keda/query.ts';
import { serialize } from '../../src/tools/print.ts';
import { splitLines } from '../../src/tools/send/bodies.ts';
import { reportOn } from '../../src/tools/status/report.ts';
import { sparkline } from '../../src/tools/status/text.ts';
import { GOOD_SPECS } from '../support/specs.ts';

const linesIn = async (chunks) =>
  (await Array.fromAsync(splitLines(Readable.from(chunks)))).flat().map(({ bytes }) => bytes.toString());

test('lines are the same in any encoding, with any line ending, however the chunks fall', async () => {
  const line = fc.string({ unit: 'grapheme' }).filter((text) => /^\S/.test(text) && !/[\r\n]/.test(text));
  const encodings = [
    (text) => Buffer.from(text),
    (text) => Buffer.from(`\uFEFF${text}`),
    (text) => Buffer.from(`\uFEFF${text}`, 'utf16le'),
    (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(),
  ];
  await fc.assert(
    fc.asyncProperty(
      fc.array(line),
      fc.constantFrom('\n', '\r\n', '\r', '\n \n'),
      fc.constantFrom(...encodings),
      fc.integer({ min: 1, max: 40 }),
      async (lines, ending, encode, size) => {
        const bytes = encode(lines.join(ending));
        const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) =>
          bytes.subarray(index * size, (index + 1) * size),
        );
        expect(await linesIn(chunks)).toEqual(lines);
      },
    ),
  );
});

test('a lone CR stays in its line if the input has an LF', async () => {
  expect(await linesIn([Buffer.from('a\rb\nc\rd')])).toEqual(['a\rb', 'c\rd']);
});

test('a line that never ends is refused once it passes the limit', async () => {
  function* endless() {
    yield Buffer.from('first\n');
    for (let count = 0; count < 100; count++) yield Buffer.alloc(1024 * 1024, 'x');
    throw new Error('It read on');
  }
  await expect(linesIn(endless())).rejects.toThrow('Line 2 is larger than 16 MiB');
});

test('any text reads back from JSON and YAML, and holds nothing that a terminal obeys', async () => {
  const unit = fc.oneof(
    fc.constantFrom('\x1b', '\x9b', '\x85', '\x7f', '\r', '\n', '\u202e', '\u2028', '\\', '"'),
    fc.string({ maxLength: 3 }),
  );
  await fc.assert(
    fc.property(fc.string({ unit }), fc.constantFrom('json', 'yaml'), (text, format) => {
      const written = serialize({ [`key${text}`]: text }, format as any);
      expect((format === 'json' ? JSON.parse : parse)(written)).toEqual({ [`key${text}`]: text });
      expect(written.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\p{Bidi_Control}]/u);
    }),
  );
});

test.each([
  ['SELECT COUNT(*) FROM jobs;', { table: 'jobs', filter: undefined, isWhole: true }],
  [
    "select ceil(count(*) / 6)\n  from `shop`.`jobs`\n  where state='a  b' AND app = 7",
    { table: 'jobs', filter: { state: 'a  b', app: 7 }, isWhole: true },
  ],
  [
    "SELECT COUNT(*) FROM jobs WHERE state = 'a' OR state = 'b'",
    { table: 'jobs', filter: undefined, isWhole: false },
  ],
  ['SELECT COUNT(*) FROM jobs JOIN users USING (id)', { table: 'jobs', filter: undefined, isWhole: false }],
  ['CALL depth()', undefined],
])('the query %j', (query, read) => {
  expect(readCountQuery(query)).toEqual(read);
});

function look(second, waiting, handled, more = {}, failed = 0) {
  const workers = [
    { name: 'a', state: 'Ready', startedAt: 0, restarts: 0, report: { running: 10, handled, failed } },
  ];
  const sizes = { running: 10, readyReplicas: 1, desiredReplicas: 1 };
  return {
    at: second * 1000,
    isSupervised: true,
    waiting,
    workers,
    events: [],
    blindSpots: [],
    ...sizes,
    ...more,
  };
}

test.each([
  ['Draining', {}, look(2, 950, 100), { handledPerSecond: 50, drainSeconds: 39 }],
  ['Draining', {}, look(2, 1005, 100), { drainSeconds: 21 }],
  ['Draining', {}, look(2, 1000, 0, { workers: [], handlingMs: 500 }), { handledPerSecond: 20 }],
  ['FallingBehind', {}, look(2, 1200, 100), { drainSeconds: undefined }],
  ['Failing', {}, look(2, 990, 2, {}, 40), { failedPerSecond: 20 }],
  [
    'Draining',
    {},
    look(2, 1000, 0, { workers: [], handlingMs: 500, handledPerSecond: 7 }),
    { handledPerSecond: 7 },
  ],
  [
    'Failing',
    {},
    look(2, 1000, 0, { workers: [], isBrief: true, handledPerSecond: 1, failedPerSecond: 3 }),
    { failedPerSecond: 3 },
  ],
  ['Working', {}, look(2, 1000, 0), { handledPerSecond: 0, drainSeconds: undefined }],
  [
    'Working',
    {},
    look(2, 1000, 100, { waitingCapped: true }),
    { handledPerSecond: 50, drainSeconds: undefined },
  ],
  ['KeepingUp', {}, look(2, 0, 1000), {}],
  ['Idle', {}, look(2, 0, 1000, { running: 0 }), { drainSeconds: 0 }],
  ['Starting', {}, look(2, 1000, 0, { readyReplicas: 0 }), {}],
  ['NotScaling', {}, look(2, 1000, 0, { readyReplicas: 0, desiredReplicas: 0 }), {}],
  ['ScaledToZero', { replicas: 0 }, look(2, 1000, 0), {}],
  ['NotSeen', {}, look(2, undefined, 0, { isSupervised: false }), {}],
  [
    'LoginRefused',
    { paused: true },
    look(2, undefined, 0, { problem: { reason: 'LoginRefused', message: '' } }),
    {},
  ],
])('the verdict %s (%#)', (reason, fields, state, figures) => {
  const group = {
    name: 'a',
    namespace: 'b',
    isInCluster: true,
    spec: parseSpec({ ...GOOD_SPECS[0].spec, ...fields }),
  };
  expect(reportOn(group, state as any, [look(0, 1000, 0)] as any)).toMatchObject({
    verdict: { reason },
    ...figures,
  });
});

test('a graph tells a little from nothing', () => {
  expect([sparkline([0, 1, undefined, 500, 1000]), sparkline([0, 0])]).toEqual(['▁▂ ▅█', '▁▁']);
});
