import { expect, test } from 'vitest';
import { traceIn, withTrace } from '../../src/brokers/trace.ts';

const [TRACE_ID, SPAN_ID] = ['0af7651916cd43dd8448eb211c80319c', 'b7ad6b7169203331'];
const PARENT = `00-${TRACE_ID}-${SPAN_ID}-01`;
const OTHER = `00-${TRACE_ID}-00f067aa0ba902b7-00`;

test.each([
  ['as text', { traceparent: PARENT }],
  ['as bytes', { traceparent: Buffer.from(PARENT) }],
  ['under a name with capitals', { Traceparent: PARENT }],
  ['with spaces around it', { traceparent: ` ${PARENT}\t` }],
  ['as the last of several', { traceparent: [OTHER, PARENT] }],
])('reads a traceparent %s', (_, headers) => {
  expect(traceIn(headers)).toEqual({ traceparent: PARENT });
});

test('a later version may have more fields', () => {
  const traceparent = `01-${TRACE_ID}-${SPAN_ID}-01-more`;
  expect(traceIn({ traceparent })).toEqual({ traceparent });
});

test.each([
  ['version ff', `ff-${TRACE_ID}-${SPAN_ID}-01`],
  ['a trace id of zeros', `00-${'0'.repeat(32)}-${SPAN_ID}-01`],
  ['a span id of zeros', `00-${TRACE_ID}-${'0'.repeat(16)}-01`],
  ['capitals', PARENT.toUpperCase()],
  ['a digit too few', PARENT.slice(0, -1)],
  ['more fields in version 00', `${PARENT}-more`],
  ['a line break', `01-${TRACE_ID}-${SPAN_ID}-01-a\r\nb`],
  ['a number for a value', 7],
  ['no value', null],
])('a traceparent with %s is left out, and its state too', (_, traceparent) => {
  expect(traceIn({ traceparent, tracestate: 'a=1' })).toEqual({});
});

test('a state is joined, cut between entries at 512 characters, and left out if it is not printable', () => {
  const stateOf = (tracestate) => traceIn({ traceparent: PARENT, tracestate }).tracestate;
  const full = `a=${'x'.repeat(506)},b=2`;
  expect([['a=1', 'b=2'], full, `${full},c=3`, `${full}2`].map(stateOf)).toEqual([
    'a=1,b=2',
    full,
    full,
    full.slice(0, -4),
  ]);
  expect(['', 'a=1\nb', 'a=é', 'x'.repeat(513)].map(stateOf)).toEqual(Array(4).fill(undefined));
});

test('a send continues the trace, but for what the handler sets itself', () => {
  const trace = { traceparent: PARENT, tracestate: 'a=1' };
  expect(withTrace(undefined, trace)).toEqual(trace);
  expect(withTrace({ tenant: 'a', traceparent: undefined }, trace)).toEqual({ tenant: 'a', ...trace });
  expect(withTrace({ Traceparent: OTHER }, trace)).toEqual({ Traceparent: OTHER });
  expect(withTrace({ tracestate: 'b=2' }, trace)).toEqual({ traceparent: PARENT, tracestate: 'b=2' });
  expect(withTrace(undefined, traceIn({}))).toBeUndefined();
});

test('a traceparent with any one character changed is read only if the standard allows it', () => {
  const standard = /^(?!ff|00.{54})[\da-f]{2}-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}(?:-.*)?$/;
  for (const valid of [PARENT, `f0-${'0'.repeat(31)}1-${'0'.repeat(15)}1-00-more`])
    for (let index = 0; index <= valid.length; index++)
      for (const character of ['', '0', 'f', 'F', 'g', '-', ...(index < 55 ? ['é'] : [])]) {
        const traceparent = valid.slice(0, index) + character + valid.slice(index + 1);
        expect(traceIn({ traceparent }).traceparent !== undefined, traceparent).toBe(
          standard.test(traceparent),
        );
      }
});
