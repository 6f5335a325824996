import { existsSync, globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { drover } from '../support/command.ts';
import { manifestOf } from '../support/runner.ts';
import { GOOD_SPECS } from '../support/specs.ts';
import { follow, ON_LAPTOP } from '../support/tutorial.ts';

const pages = globSync(['*.md', 'docs/**/*.md']).map((path) => ({ path, text: readFileSync(path, 'utf8') }));
const chartValues = parse(readFileSync('charts/drover/values.yaml', 'utf8'));

test('the tutorial works as it is written', async () => {
  expect(await follow(ON_LAPTOP)).toBe(9);
});

/** A page may show a whole group, some fields of a spec, or a choice of sources. */
function groupsFrom(block) {
  if (block.kind) return [block];
  if (block.rules || Object.keys(block).every((key) => key in chartValues)) return [];
  const { source = {}, ...rest } = (block.mysql ?? block.postgres) ? { source: block } : block;
  const sources = Object.entries(source).map((entry) => ({ source: Object.fromEntries([entry]) }));
  return (sources.length > 0 ? sources : [{}]).map((fields) => ({
    apiVersion: 'drover.dev/v1',
    kind: 'ConsumerGroup',
    spec: { ...GOOD_SPECS[0].spec, ...(rest.scaleTargetRef && { handler: undefined }), ...rest, ...fields },
  }));
}

test('every manifest in the manual is valid, and so is every part of one', async () => {
  const groups = pages.flatMap(({ path, text }) =>
    [...text.matchAll(/```yaml\n([^]*?)```/g)]
      .flatMap(([, block]) => groupsFrom(parse(block)))
      .map((group, index) => ({
        metadata: { name: `${path.replaceAll('/', '.').toLowerCase()}-${index}` },
        ...group,
      })),
  );
  const { stdout } = await drover(['validate', '-', '-o', 'json'], { input: manifestOf(...groups) });
  expect(JSON.parse(stdout).faults).toEqual([]);
  expect(JSON.parse(stdout).groups.length).toBeGreaterThan(10);
});

test('every link leads to a file, and to a heading in it', () => {
  const anchorsOf = (path) =>
    [...readFileSync(path, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = pages.flatMap(({ path, text }) =>
    [...text.replace(/`[^`\n]*`/g, 'code').matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].flatMap(
      ([link, file, anchor]) => {
        const target = file ? join(dirname(path), file) : path;
        return existsSync(target) && (!anchor || anchorsOf(target).includes(anchor))
          ? []
          : [`${path}: ${link}`];
      },
    ),
  );
  expect(broken).toEqual([]);
});
