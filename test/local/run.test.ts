import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { range, uniqueName, until } from '../support/basics.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { isRunning } from '../support/processes.ts';
import { rabbit } from '../support/rabbit.ts';
import { scratch } from '../support/scratch.ts';
import { sqliteClient } from '../support/sql-clients.ts';
import { tableIn } from '../support/sql.ts';
import { doneBy, handler } from '../support/worker.ts';

const object = (kind, name, fields) => ({
  apiVersion: kind === 'ConsumerGroup' ? 'drover.dev/v1' : 'v1',
  kind,
  metadata: { name },
  ...fields,
});
const group = (spec = {}, name = 'jobs') =>
  object('ConsumerGroup', name, {
    spec: {
      source: { sqlite: { path: 'jobs.db', table: name, declare: {} } },
      handler: { module: { inline: handler('await gate()') } },
      ...spec,
    },
  });

async function setUp(objects, files = {}) {
  const folder = scratch(files);
  const runner = startRunner(folder, manifestOf(...objects));
  await until(() => runner.status()?.waiting === 0);
  const db = sqliteClient(join(folder, 'jobs.db'));
  onTestFinished(() => db.close());
  return { folder, runner, table: tableIn(db, 'jobs') };
}

test('scales from no workers to many and back, with paths that are relative to the manifest', async () => {
  const spec = {
    handler: { module: { path: 'code/work.mjs' } },
    concurrency: 2,
    scaling: { maxReplicas: 3, idleTimeout: '1s' },
  };
  const { runner, table } = await setUp([group(spec)], { 'code/work.mjs': handler('await gate()') });
  expect(runner.status()).toMatchObject({
    replicas: 0,
    explanation: '0 workers: nothing is waiting or running',
  });
  await table.publish(range(50));
  await expect.poll(runner.status).toMatchObject({ readyReplicas: 3, running: 6, waiting: 44 });
  runner.open();
  await expect
    .poll(runner.status)
    .toMatchObject({ replicas: 0, handled: 50, failed: 0, waiting: 0, deadLetters: 0 });
  expect(runner.workerPids().map(isRunning)).toEqual([false, false, false]);
});

test('replaces a worker that dies, each time after a longer pause, and one that hangs', async () => {
  const { runner, table } = await setUp([group({ replicas: 1 })]);
  const restarts = () =>
    runner.lines.filter(({ reason, restartInMs }) => reason === 'WorkerCrashed' && restartInMs);
  for (const index of range(3)) process.kill(await until(() => runner.workerPids()[index]), 'SIGKILL');
  await expect.poll(() => restarts().map(({ restartInMs }) => restartInMs)).toEqual([250, 500, 1000]);

  await until(
    () =>
      runner.count('Subscribed') > 0 &&
      runner.logged('Subscribed').at(-1).workerId === runner.logged('Started')[3]?.workerId,
  );
  process.kill(runner.workerPids()[3], 'SIGSTOP');
  await table.publish(['a']);
  runner.open();
  await until(() => doneBy(runner).has('a'));
  expect(restarts()[3].msg).toContain('stopped answering');
});

test('applies edits live: settings, size, a new handler, and groups that come and go', async () => {
  const code = (version) => ({
    module: {
      inline: handler(`context.log.info({ ...context.config, version: ${version} }, 'seen'); await gate()`),
    },
  });
  const spec = { handler: code(1), replicas: 1, concurrency: 1, config: { colour: 'red' } };
  const { runner, table } = await setUp([group(spec)]);
  const seen = () => runner.logged('seen').map(({ colour, version }) => `${colour} ${version}`);
  await table.publish(range(3));
  await until(() => seen().length === 1);

  Object.assign(spec, { concurrency: 2, config: { colour: 'blue' } });
  await runner.edit(manifestOf(group(spec)));
  await expect.poll(seen).toEqual(['red 1', 'blue 1']);
  expect(runner.count('Started')).toBe(1);

  await runner.edit(
    manifestOf(group({ ...spec, handler: code(2), replicas: 2 }), group({ replicas: 1 }, 'more')),
  );
  await expect.poll(seen).toEqual(['red 1', 'blue 1', 'blue 2']);
  await expect.poll(runner.status).toMatchObject({ readyReplicas: 2, replicas: 3, running: 3 });
  await expect.poll(() => runner.statusOf('more')).toMatchObject({ readyReplicas: 1 });

  await runner.edit(manifestOf(group({ replicas: 1 }, 'more')));
  runner.open();
  await expect.poll(() => runner.workerPids().filter(isRunning)).toHaveLength(1);
  expect([runner.count('start'), await table.rows()]).toEqual([3, []]);
});

test('reports a broken edit with its file and line, and goes on with the last good version', async () => {
  const { folder, runner, table } = await setUp([group()]);
  const text = `${manifestOf(group())}  timeout: soon\n`;
  runner.save(text);
  const { msg } = await until(() => runner.lines.find(({ reason }) => reason === 'InvalidManifest'));
  expect(msg).toContain(
    `${join(folder, 'drover.yaml')}:${text.split('\n').length - 1}: spec.timeout: must be a duration`,
  );
  runner.open();
  await table.publish(['a']);
  await until(() => doneBy(runner).has('a'));
  await runner.edit(manifestOf(group({ paused: true })));
  await expect
    .poll(runner.status)
    .toMatchObject({ explanation: '0 workers: the group is paused', replicas: 0 });
});

test('runs a RabbitMQ group with its Secret and ConfigMap, and says what is for Kubernetes only', async () => {
  const queue = uniqueName('queue');
  const spec = {
    source: { rabbitmq: { secretName: 'broker', queue, declare: {} } },
    handler: { module: { configMap: { name: 'code', key: 'main.mjs' } } },
    template: { spec: { nodeSelector: { disk: 'ssd' } } },
  };
  const code = object('ConfigMap', 'code', {
    data: { 'main.mjs': "export { default } from './other.mjs'", 'other.mjs': handler() },
  });
  const { runner } = await setUp([
    group(spec),
    code,
    object('Secret', 'broker', { data: { url: btoa(rabbit.url) } }),
  ]);
  await rabbit.publish(queue, ['a']);
  await until(() => doneBy(runner).has('a'));
  expect(runner.lines.find(({ reason }) => reason === 'KubernetesOnly').msg).toMatch(
    /drover.yaml:\d+: spec.template: is for Kubernetes only/,
  );
  expect(JSON.stringify(runner.lines)).not.toContain('guest:guest');
});

test.each(['SIGTERM', 'SIGINT'])('%s drains', async (signal) => {
  const { runner, table } = await setUp([group({ concurrency: 1, replicas: 1 })]);
  await table.publish(['started', 'unstarted']);
  await until(() => runner.count('start') === 1);
  runner.signal(signal);
  await until(() => runner.count('Draining') === 1);
  runner.open();
  expect([await runner.exited, await table.rows()]).toMatchObject([
    0,
    [{ id: 2, drover_state: 'waiting', drover_lease: null }],
  ]);
});

test("a second signal stops at once, with the handler's programs, and loses no row", async () => {
  const command = ['sh', '-c', 'echo $$ >pid; echo started; exec sleep 600'];
  const { folder, runner, table } = await setUp([group({ handler: { exec: { command } } })]);
  await table.publish(['a']);
  await until(() => runner.count('started') === 1);
  runner.signal('SIGINT');
  const firstAt = Date.now();
  await until(() => runner.count('Draining') === 1 && Date.now() - firstAt > 1000);
  runner.signal('SIGINT');
  expect(await runner.exited).toBe(1);
  await expect
    .poll(() => [...runner.workerPids(), readFileSync(join(folder, 'pid'), 'utf8').trim()].map(isRunning))
    .toEqual([false, false]);
  expect(await table.rows()).toHaveLength(1);
});

test('if the runner is killed, its workers drain and exit', async () => {
  const { runner, table } = await setUp([group()]);
  await table.publish(['a']);
  await until(() => runner.count('start') === 1);
  runner.signal('SIGKILL');
  await runner.exited;
  runner.open();
  await expect.poll(() => runner.workerPids().map(isRunning)).toEqual([false]);
  expect(await table.rows()).toEqual([]);
});

test('does not start on a manifest whose Secret is missing, and creates nothing', async () => {
  const folder = scratch();
  const runner = startRunner(
    folder,
    manifestOf(group(), group({ source: { mysql: { secretName: 'db', table: 'jobs' } } }, 'other')),
  );
  expect([await runner.exited, existsSync(join(folder, 'jobs.db'))]).toEqual([1, false]);
  expect(runner.stderr()).toMatch(
    /drover.yaml:\d+: spec.source.mysql.secretName: Secret "db" of namespace default is in none of the files/,
  );
});

test("on a terminal it shows a table, which a message's escapes cannot touch", async () => {
  const folder = scratch();
  const code = "export default (message, { log }) => log.info('Got ' + message.text())";
  writeFileSync(join(folder, 'drover.yaml'), manifestOf(group({ handler: { module: { inline: code } } })));
  const onTerminal = 'import pty, sys; pty.spawn(sys.argv[1:])';
  const terminal = spawn('python3', ['-c', onTerminal, process.execPath, 'dist/drover.js', 'run', folder], {
    env: { ...process.env, TERM: 'xterm' },
  });
  const closed = once(terminal, 'close');
  let screen = '';
  terminal.stdout.on('data', (chunk) => (screen += chunk));
  const db = sqliteClient(join(folder, 'jobs.db'));
  onTestFinished(async () => {
    terminal.stdin.write('\x03');
    await Promise.all([closed, db.close()]);
  });
  const text = () => stripVTControlCharacters(screen);
  await until(() => text().includes('0 workers: nothing is waiting or running'));
  await tableIn(db, 'jobs').publish(['\x1b]0;title\x07']);
  await expect
    .poll(text)
    .toMatch(
      /GROUP +WAITING +RUNNING +WORKERS +RATE\/S +DONE +FAILED +DEAD\s+jobs +0 +0 +1\/1 +[\d.]+ +1 +0 +0\s+1 worker: /,
    );
  expect([text().includes('Got  ]0;title'), screen.includes('\x1b]')]).toEqual([true, false]);
});

test('npm start takes a burst through many workers, a retry and a dead letter', () => {
  const { status, stdout } = spawnSync(process.execPath, ['examples/laptop/tour.ts'], {
    encoding: 'utf8',
    timeout: 200_000,
  });
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(
      /http:\/\/127\.0\.0\.1:\d+\/\w+\/\n[^]* 0 workers[^]* 4 workers[^]* 0 workers[^]*#{5}[^]*24 handled, 1 retried, 1 dead-lettered/,
    ),
  ]);
});

test('a manifest from a pipe stays in force', async () => {
  const folder = scratch();
  const pipe = join(folder, 'pipe');
  spawnSync('mkfifo', [pipe]);
  const runner = startRunner(folder, '', [pipe, join(folder, 'drover.yaml')]);
  await writeFile(pipe, manifestOf(group()));
  await until(runner.status);
  await runner.edit(manifestOf(group({}, 'more')));
  expect(runner.count('Applied the edit: 2 groups')).toBe(1);
});
