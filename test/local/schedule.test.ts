import { expect, test } from 'vitest';
import { until } from '../support/basics.ts';
import { drover, projectOn } from '../support/command.ts';
import { startRunner } from '../support/runner.ts';

const source = { sqlite: { path: 'jobs.db', table: 'jobs', declare: {} } };
const handler = { module: { inline: 'export default () => {}' } };
const project = (...schedule) => projectOn({ source }, { handler, scaling: { idleTimeout: '0s', schedule } });
const ALWAYS_OPEN = { start: '@daily', duration: '2d', timeZone: 'Asia/Kolkata', minReplicas: 1 };

test('an open window has workers with nothing to do, and an edit of it replaces none', async () => {
  const { folder, text } = project(ALWAYS_OPEN);
  const runner = startRunner(folder, text);
  await expect.poll(runner.status).toMatchObject({
    replicas: 1,
    explanation: expect.stringMatching(
      /^1 worker: the schedule "@daily" .* until .* 00:00 \(Asia\/Kolkata\)$/,
    ),
  });
  await until(() => runner.workerPids().length > 0);
  const [first] = runner.workerPids();

  await runner.edit(project({ ...ALWAYS_OPEN, minReplicas: 2 }).text);
  await expect.poll(runner.status).toMatchObject({ replicas: 2 });
  await expect.poll(runner.workerPids).toEqual([first, expect.any(Number)]);
  expect(process.kill(first, 0)).toBe(true);

  await runner.edit(project().text);
  await expect.poll(runner.status).toMatchObject({ replicas: 0 });
});

test('validate shows the next three windows in their zone, and the line of a bad one', async () => {
  const validate = (window, ...flags) => drover(['validate', '-', ...flags], { input: project(window).text });
  const window = { ...ALWAYS_OPEN, start: '0 9 * * mon', duration: '2h' };
  expect((await validate(window)).stdout).toMatch(
    /^1 valid group: default\/jobs\n(default\/jobs: at least 1 worker from Mon \S+ 09:00 until 11:00 \(Asia\/Kolkata\)\n){3}$/,
  );
  expect(JSON.parse((await validate(window, '-o=json')).stdout).windows[2]).toMatchObject({
    group: 'default/jobs',
    start: expect.stringContaining('T03:30:00'),
    end: expect.stringContaining('T05:30:00'),
  });
  expect(await validate({ ...window, timeZone: 'Asia/Mumbai' })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/<stdin>:\d+: .*timeZone: must be UTC or a name from the tz database/),
  });
});
