import { readFileSync } from 'node:fs';
import { Ajv } from 'ajv';
import { expect, test } from 'vitest';
import { BAD_SPECS, GOOD_SPECS, SCALE_ONLY_SPECS } from '../support/specs.ts';

const accepts = new Ajv({ strict: false }).compile(
  JSON.parse(readFileSync('docs/consumergroup.schema.json', 'utf8')),
);
const isAccepted = (spec) =>
  accepts({ apiVersion: 'drover.dev/v1', kind: 'ConsumerGroup', metadata: { name: 'mail' }, spec });

test.each([...GOOD_SPECS, ...SCALE_ONLY_SPECS])('an editor accepts $title', ({ spec }) => {
  expect(isAccepted(spec)).toBe(true);
});

test.each([
  'no source',
  'no handler',
  'a handler and a workload',
  'two sources',
  'a duration in words',
  'a misspelt field',
  'a stream with a dot',
  'a URL with a login',
])('an editor marks %s', (title) => {
  expect(isAccepted(BAD_SPECS.find((bad) => bad.title === title)!.spec)).toBe(false);
});
