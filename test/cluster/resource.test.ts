import { expect, test } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { BAD_SPECS, GOOD_SPECS } from '../support/specs.ts';
import { manifest } from './objects.ts';
import { apply, command } from './tools.ts';

const dryRun = (spec, name = 'trial') =>
  apply([{ ...manifest(name), spec }], '--dry-run=server', '-o', 'json');

test.each(BAD_SPECS)('kubectl apply refuses $title, and names the field', async ({ spec, field }) => {
  await expect(dryRun(spec)).rejects.toThrow(field);
});

test.each(GOOD_SPECS)('the API server and the operator read $title alike', async ({ spec }) => {
  expect(JSON.parse(await dryRun(spec)).spec).toEqual(parseSpec(spec));
});

test('refuses a name that is too long for a label', async () => {
  await expect(dryRun(GOOD_SPECS[0].spec, 'n'.repeat(64))).rejects.toThrow('at most 63 characters');
});

test('kubectl explain describes the fields', async () => {
  await expect
    .poll(() => command('kubectl explain cg.spec.scaling.idleTimeout'))
    .toContain('before the last worker goes');
});

test('refuses a SQLite source, and says what to use', async () => {
  const source = { sqlite: { path: 'jobs.db', table: 'jobs' } };
  await expect(dryRun({ ...GOOD_SPECS[0].spec, source })).rejects.toThrow(
    /spec.source.sqlite.*drover run only/,
  );
});
