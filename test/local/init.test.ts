import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { uniqueName, until } from '../support/basics.ts';
import { drover, jsonOf, startDrover } from '../support/command.ts';
import { kafka } from '../support/kafka.ts';
import { natsForFile } from '../support/nats.ts';
import { rabbit } from '../support/rabbit.ts';
import { scratch } from '../support/scratch.ts';
import { mysql } from '../support/sql.ts';

const nats = await natsForFile();

test.each([
  ['sqlite', 'typescript', undefined],
  ['sqlite', 'shell', undefined],
  ['rabbitmq', 'typescript', rabbit.url],
  ['kafka', 'python', kafka.url],
  ['nats', 'javascript', nats.url],
  ['mysql', 'shell', mysql.secret.url],
])('a new project on %s in %s works, by the steps that init prints', async (source, language, url) => {
  const name = uniqueName('My Project');
  const cwd = join(scratch(), name);
  const made = await drover(['init', cwd, '--source', source, '--language', language]);
  expect(made).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('  drover send . world\n  drover run .\n'),
  });
  const secret = join(cwd, 'secret.yaml');
  if (url) writeFileSync(secret, readFileSync(secret, 'utf8').replace(/url: .*/, `url: ${url}`));
  expect(await drover(['validate', '.'], { cwd })).toMatchObject({ code: 0, stderr: '' });

  await jsonOf(['send', '.', 'world', ''], { cwd });
  const running = startDrover(['run', '.'], { cwd });
  await until(() => running.stdout().includes('Hello, world') && running.stdout().includes('Dead-lettered'));
  running.child.kill();
  expect((await running.ended).code).toBe(0);
  expect((await jsonOf(['dead', 'list', '.'], { cwd })).items).toMatchObject([
    { error: expect.stringContaining('The body is empty') },
  ]);
});

test('init overwrites nothing', async () => {
  const cwd = scratch({ 'handler.ts': 'mine' });
  expect(await drover(['init'], { cwd })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('already has handler.ts'),
  });
  expect(readFileSync(join(cwd, 'handler.ts'), 'utf8')).toBe('mine');
});
