import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { run } from '../support/programs.ts';
import { scratch } from '../support/scratch.ts';
import { render } from './helm.ts';

const { version } = JSON.parse(readFileSync('package.json', 'utf8'));

test("a release has the command, and a chart that names the release's image", async () => {
  const folder = scratch();
  await run('scripts/package', [version, 'registry.example/team/drover', folder]);
  expect(readdirSync(folder).toSorted()).toEqual([`drover-${version}.tgz`, `drover-chart-${version}.tgz`]);
  const objects = await render({}, join(folder, `drover-chart-${version}.tgz`));
  expect(objects['Deployment ops/drover'].spec.template.spec.containers[0].image).toBe(
    `registry.example/team/drover:${version}`,
  );
});

test('a tag that is not the stated version is refused', async () => {
  await expect(run('scripts/package', ['9.9.9', 'drover', scratch()])).rejects.toThrow(
    'package.json is not at version 9.9.9',
  );
});
