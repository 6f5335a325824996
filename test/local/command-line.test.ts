import { globSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { SOURCE_NAMES } from '../../src/brokers/source-types.ts';
import { drover, DROVER, projectOn, start } from '../support/command.ts';
import { scratch } from '../support/scratch.ts';

const source = { sqlite: { path: 'jobs.db', table: 'jobs' } };

test('every command for people has help with examples', async () => {
  const dead = ['', ' list', ' show', ' retry', ' purge'].map((verb) => `dead${verb}`);
  for (const command of [
    'init',
    'import',
    'validate',
    'run',
    'status',
    'ui',
    'send',
    'completion',
    'schema',
    ...dead,
    'rollout',
    'rollout undo',
  ]) {
    const { code, stdout } = await drover([...command.split(' '), '--help']);
    expect([code, stdout]).toEqual([0, expect.stringMatching(new RegExp(`Examples:[^]*drover ${command}`))]);
  }
});

test.each([
  [['rollout', 'undo'], /Name a group/],
  [['rollout', 'status', 'mail', '--timeout', 'soon'], /Use a duration/],
  [['ui', 'mail'], /mail: Cannot be read/],
  [['stauts'], /Did you mean status\?/],
  [['status', 'mail'], /No cluster is configured/],
  [['status', '--kubeconfig', 'README.md'], /Cannot read the kubeconfig \(it is malformed\)/],
  [['status', '-o', 'xml'], /json, yaml/],
  [['dead', 'list'], /Name a group/],
  [['dead', 'purge', 'mail', '--body', ''], /would match every letter/],
  [['send', 'examples/hello', 'hi'], /Secret "broker" .* is in none of the files/],
  [['send', 'examples/publishers', 'hi'], /There are several groups/],
  [['send', '-f', 'examples/hello', 'hi'], /no group "hi" in the files, which have default\/hello/],
  [['send', '-'], /both the manifest and the messages/],
  [['validate', 'examples/missing.yaml'], /Cannot be read \(ENOENT\)/],
  [['validate', '/dev/zero'], /larger than 1 MiB/],
])('%j fails, and says why', async (args, cause) => {
  expect(await drover(args)).toMatchObject({ code: 1, stdout: '', stderr: expect.stringMatching(cause) });
});

test('validate accepts every example', async () => {
  const folders = globSync('examples/*', { exclude: ['examples/argocd'] });
  expect(await drover(['validate', ...folders])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^19 valid groups/),
  });
});

test('validate reads standard input, and gives a program each fault and warning', async () => {
  const rabbitmq = { secretName: 'broker', queue: 'mail' };
  const { text } = projectOn(
    { source: { rabbitmq }, secret: { url: 'http://a:hunter2@b' } },
    { template: { containers: [] } },
  );
  const { code, stdout } = await drover(['-o=json', 'validate', '-'], { input: text });
  expect([code, JSON.parse(stdout)]).toMatchObject([
    1,
    {
      valid: false,
      faults: [
        {
          file: '<stdin>',
          line: 14,
          field: 'spec.template.containers',
          message: expect.stringContaining('spec.template.spec.containers'),
        },
      ],
      warnings: [{ line: 8, message: expect.stringMatching(/^(?!.*hunter2).*amqp:/) }],
    },
  ]);
});

test('bash completes commands, flags, their values and groups, and so does kubectl', async () => {
  const bin = scratch();
  for (const name of ['drover', 'kubectl_complete-drover']) symlinkSync(DROVER, join(bin, name));
  const env = { PATH: `${bin}:${process.env.PATH}` };
  const script =
    'source <(drover completion bash); COMP_WORDS=(drover "$@"); COMP_CWORD=$#; _drover; echo "${COMPREPLY[*]}"';
  const complete = async (...words) =>
    (await start('bash', ['-c', script, 'bash', ...words], { env }).ended).stdout.trim();
  expect(await complete('s')).toBe('status send schema');
  expect(await complete('dead', '')).toBe('list show retry purge help');
  expect(await complete('dead', 'purge', '--y')).toBe('--yes');
  const sources = await complete('init', '--source', '');
  expect(sources).toBe(SOURCE_NAMES.join(' '));
  expect(sources).toMatch(/^sqlite rabbitmq kafka nats mysql\b/);
  const { folder } = projectOn({ source });
  // Completion gives up on a slow look-up, so that no shell hangs.
  await expect.poll(() => complete('status', '-f', folder, '')).toBe('jobs');
  await expect
    .poll(() => complete('rollout', 'status', '--watch', '=', 'false', '-f', folder, ''))
    .toBe('jobs');
  expect(await complete('status', '')).toBe('');
  expect((await start('kubectl_complete-drover', ['dead', 'r'], { env }).ended).stdout).toBe('retry\n:4\n');
});

test.each([
  ['nodeSelecter', 1, /^<stdin>:\d+: spec.template.spec.nodeSelecter: .*Did you mean nodeSelector\?/],
  ['fieldOfTheFuture', 0, /^Warning: <stdin>:\d+: spec.template.spec.fieldOfTheFuture: /],
])('validate names %s in a template, and exits with %i', async (key, code, message) => {
  const source = { sqlite: { path: 'jobs.db', table: 'jobs' } };
  const { text } = projectOn({ source }, { template: { spec: { [key]: {} } } });
  expect(await drover(['validate', '-'], { input: text })).toMatchObject({
    code,
    stderr: expect.stringMatching(message),
  });
});
