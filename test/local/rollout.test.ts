import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { rolloutRequest } from '../../src/api/rollout.ts';
import { planOf } from '../../src/files/plan.ts';
import { readSnapshot } from '../../src/files/snapshot.ts';
import { StateFile } from '../../src/local/state-file.ts';
import { until } from '../support/basics.ts';
import { jsonOf, onTerminal, projectOn } from '../support/command.ts';
import { isRunning } from '../support/processes.ts';
import { startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';
import { IS_FULL } from '../support/size.ts';
import { sqliteClient } from '../support/sql-clients.ts';
import { tableIn } from '../support/sql.ts';

const good = (version, first = '') => `export default (message, { log, config }) => {
  ${first};
  log.info({ version: '${version}', text: message.text(), attempt: message.attempt, config }, 'done');
}`;
const THROWS = `export default () => { throw Object.assign(new Error('No such column'), { permanent: true }) }`;

const manifest = (spec = {}) =>
  projectOn(
    { source: { sqlite: { path: 'jobs.db', table: 'jobs', declare: {} } } },
    { handler: { module: { path: 'handler.mjs' } }, replicas: 1, rollout: { canary: {} }, ...spec },
  ).text;

function tableOf(folder) {
  const db = sqliteClient(join(folder, 'jobs.db'));
  onTestFinished(() => db.close());
  return tableIn(db, 'jobs');
}

async function stateFileOf(folder) {
  const [plan] = planOf(await readSnapshot([folder])).groups.values();
  vi.stubEnv('TMPDIR', folder);
  const stateFile = new StateFile(plan);
  vi.unstubAllEnvs();
  return stateFile;
}

async function setUp(spec = {}, files: object = { 'handler.mjs': good('one') }) {
  const folder = scratch(files);
  const runner = startRunner(folder, manifest(spec));
  await until(() => runner.status()?.readyReplicas);
  const table = tableOf(folder);
  const events = (name) => runner.lines.filter(({ reason }) => reason === name);
  const stateFile = await stateFileOf(folder);
  let sent = 0;
  const send = () => table.publish([`message ${++sent}`]);
  const isPaused = ({ workerId }) =>
    runner.logged('Settings changed').findLast((line) => line.workerId === workerId)?.paused;
  const firstWorker = () => runner.logged('Started')[0];

  return {
    folder,
    runner,
    table,
    events,
    stateFile,
    firstWorker,
    send,
    save: (text, file = 'handler.mjs') => writeFileSync(join(folder, file), text),
    /** Until the new code has taken over for the nth time, from the first worker. */
    onProbation: (nth) => until(() => events('OnProbation').length === nth && isPaused(firstWorker())),
    /** Gives the log line of the handler that has succeeded with it. */
    sendOne: async () => {
      const text = `message ${sent + 1}`;
      await send();
      return until(() => runner.logged('done').find((line) => line.text === text));
    },
    underTraffic: async (action) => {
      const timer = setInterval(() => void send(), 25);
      await until(() => runner.count('done') > 0)
        .then(action)
        .finally(() => clearInterval(timer));
    },
    sent: () => sent,
  };
}

test('under traffic, a save that throws is rolled back at no cost, and a good one is promoted', async () => {
  const group = await setUp({ rollout: { canary: { messages: 5 } } });
  const { runner, table, events, save, stateFile } = group;
  const first = runner.status().revision;
  await group.underTraffic(async () => {
    save(THROWS);
    await until(() => runner.status().problem?.reason === 'RolledBack');
    await expect
      .poll(() => events('RolledBack'))
      .toMatchObject([{ msg: expect.stringContaining('No such column') }]);
    await expect
      .poll(() => stateFile.read())
      .toMatchObject({
        revision: first,
        rollout: { phase: 'RolledBack', stable: first },
        workers: [{ state: 'Ready', revision: first }],
      });

    save(good('two'));
    await until(() => events('RolloutComplete').length === 1);
    await until(() => !isRunning(group.firstWorker().pid));
  });
  await expect.poll(table.rows).toEqual([]);
  await expect
    .poll(() => runner.logged('done').map(({ attempt }) => attempt))
    .toEqual(Array(group.sent()).fill(1));
  expect(await group.sendOne()).toMatchObject({ version: 'two' });
  await expect.poll(() => runner.status().revision).not.toBe(first);
  await expect.poll(runner.status).not.toHaveProperty('problem');
  // The canary has stayed, as the main worker.
  expect(runner.count('Started')).toBe(3);
});

test('with no traffic, the next message goes to the new code, and to the old if that fails', async () => {
  const { runner, table, events, save, sendOne, onProbation, stateFile, firstWorker } = await setUp();
  const first = runner.status().revision;

  save('a mistake (');
  await until(() => events('HandlerLoadFailed').length > 0);
  expect(await sendOne()).toMatchObject({ version: 'one' });

  save(THROWS);
  await onProbation(1);
  await expect.poll(runner.status).toMatchObject({ replicas: 1, rollout: { phase: 'Probation' } });
  await expect.poll(() => stateFile.read()?.workers[0]).toMatchObject({ state: 'Paused', revision: first });
  expect(await sendOne()).toMatchObject({ version: 'one', attempt: 1 });
  expect(runner.lines.find(({ error }) => error === 'No such column').stack).toContain('handler.mjs:1');
  expect((await until(() => events('HandedBack')[0])).msg).toContain(
    `The stable revision ${first} has handled 1 message that failed on the new revision`,
  );

  save(good('one'));
  await until(() => events('RolloutComplete').length === 1);
  await expect.poll(runner.status).toMatchObject({ revision: first, replicas: 1 });
  expect(await sendOne()).toMatchObject({ workerId: firstWorker().workerId });

  save(good('two'));
  await onProbation(2);
  expect(await sendOne()).toMatchObject({ version: 'two' });
  await expect.poll(table.rows).toEqual([]);
});

test('drover rollout status right after a save is about that save', async () => {
  const { folder, runner, save } = await setUp({ rollout: undefined });
  const look = () => jsonOf(['rollout', 'status', '.'], { cwd: folder, env: { TMPDIR: folder } });
  const before = runner.status().revision;
  save(good('two'));
  expect(await look()).toMatchObject({ rollout: { latest: expect.not.stringContaining(before) } });
});

test('without a canary, a save that fails is stopped', async () => {
  const { runner, events, save, sendOne, underTraffic } = await setUp({ rollout: undefined });
  await underTraffic(async () => {
    save(THROWS);
    await until(() => events('RolledBack').length > 0);
  });
  await until(() => !isRunning(runner.workerPids()[1]));
  expect(await sendOne()).toMatchObject({ version: 'one' });
  expect([runner.count('Started'), events('CanaryStarted')]).toEqual([2, []]);
});

test('after an undo, messages wait if the last stable worker dies, until the next save', async () => {
  const { runner, events, save, send, onProbation, stateFile, firstWorker } = await setUp();
  save(good('two'));
  await onProbation(1);
  stateFile.request('rollout', rolloutRequest('undo', await until(() => runner.status().rollout?.latest)));
  await until(() => events('RolledBack').length > 0 && !isRunning(runner.workerPids()[1]));

  process.kill(firstWorker().pid, 'SIGKILL');
  await until(() => events('StableRevisionLost').length > 0);
  expect(events('WorkerCrashed')[0].msg).toContain('It cannot be replaced');
  await send();
  await runner.edit(manifest({ replicas: 2 }));
  await expect.poll(runner.status).toMatchObject({ waiting: 1, replicas: 0, desiredReplicas: 2 });

  save(good('two'));
  expect(await until(() => runner.logged('done')[0])).toMatchObject({ version: 'two' });
  await expect
    .poll(() => events('RolloutComplete'))
    .toMatchObject([{ msg: expect.stringContaining('without a trial') }]);
});

test.runIf(IS_FULL)('a save with no change restarts the workers, and is no new revision', async () => {
  const { runner, events, save, sendOne, firstWorker } = await setUp();
  const { revision } = runner.status();
  save(good('one'));
  await until(() => !isRunning(firstWorker().pid));
  expect(await sendOne()).toMatchObject({ version: 'one' });
  expect([runner.status().revision, events('CanaryStarted')]).toEqual([revision, []]);
});

test.runIf(IS_FULL)(
  'a stable worker whose handler restarts does not pass the new code off as the old',
  async () => {
    const crashes = `if (message.text() === 'message 1' ) process.exit(1)`;
    const group = await setUp({}, { 'handler.mjs': good('one', crashes) });
    group.save(THROWS);
    await group.onProbation(1);
    await group.send();
    await until(() => group.events('RolloutComplete').length > 0 && !isRunning(group.firstWorker().pid));
    expect(group.events('RolloutComplete')[0].msg).toContain('the old code has not been kept');
  },
);

test.runIf(IS_FULL)(
  'a change of config can be undone once it is promoted, and even at no workers',
  async () => {
    const { runner, events, sendOne, stateFile } = await setUp({ config: { colour: 'red' } });
    await runner.edit(
      manifest({ config: { colour: 'blue' }, replicas: undefined, scaling: { idleTimeout: '1s' } }),
    );
    const latest = await until(() => runner.status().rollout?.latest);
    stateFile.request('rollout', rolloutRequest('promote', latest));
    await until(() => events('RolloutComplete').length > 0 && runner.status().replicas === 0);
    expect(await sendOne()).toMatchObject({ config: { colour: 'blue' } });

    stateFile.request('rollout', rolloutRequest('undo', latest));
    await until(() => events('RolledBack').length > 0 && runner.status().replicas === 0);
    expect(await sendOne()).toMatchObject({ config: { colour: 'red' } });
  },
);

test.runIf(IS_FULL)(
  'at no workers, the stable one stays paused, and the next message starts the new code',
  async () => {
    const { runner, events, save, sendOne, onProbation, firstWorker } = await setUp();
    save(good('two'));
    await onProbation(1);
    await runner.edit(manifest({ replicas: undefined, scaling: { idleTimeout: '1s' } }));
    const isAtZero = () => runner.status().replicas === 0 && runner.status().desiredReplicas === 0;
    await until(isAtZero);
    expect(runner.workerPids().filter(isRunning)).toContain(firstWorker().pid);
    expect(await sendOne()).toMatchObject({ version: 'two' });

    // That has served, so it is the one to fall back on.
    await until(() => runner.status().rollout.counts.handled === 1 && isAtZero());
    save(good('three'));
    await until(() => events('OnProbation').length === 2 && !isRunning(firstWorker().pid));
    expect(await sendOne()).toMatchObject({ version: 'three' });
  },
);

test.runIf(IS_FULL)("a save of an exec handler's script has no trial", async () => {
  const handler = { exec: { command: ['sh', 'work.sh'] } };
  const { runner, events, save, send } = await setUp({ handler }, { 'work.sh': 'echo one' });
  save('echo two', 'work.sh');
  await until(() => events('RolloutComplete').length > 0);
  await send();
  await until(() => runner.count('two'));
  expect(events('CanaryStarted')).toEqual([]);
});

test('a terminal shows the trial, and the stack of what fails in it', async () => {
  const cwd = scratch({ 'drover.yaml': manifest(), 'handler.mjs': good('one') });
  const terminal = onTerminal(['run', '.'], { cwd, env: { TMPDIR: cwd } });
  await terminal.shows(/jobs +0 +0 +1\/1/);
  writeFileSync(join(cwd, 'handler.mjs'), THROWS);
  await terminal.shows(
    /paused=true[^]*Probation: Revision \w+ serves|Probation: Revision \w+ serves[^]*paused=true/,
  );
  await tableOf(cwd).publish(['a']);
  await terminal.shows(
    /No such column[^]*\n +at .*handler\.mjs:1[^]*The stable revision \w+ has handled 1 message/,
  );
  terminal.type('\x03');
  expect((await terminal.ended).code).toBe(0);
});

test('a save after the group has scaled to zero still has the old code to fall back on', async () => {
  const folder = scratch({ 'handler.mjs': good('one') });
  const runner = startRunner(folder, manifest({ replicas: undefined, scaling: { idleTimeout: '0s' } }));
  await until(() => runner.status()?.waiting === 0);
  const table = tableOf(folder);
  await table.publish(['first']);
  await until(() => runner.count('done') === 1 && runner.status().desiredReplicas === 0);
  await until(() => runner.logged('Settings changed').at(-1)?.paused);
  // It says when it has loaded the code, a moment after its first message.
  await until(() => stateFileOf(folder).then((file) => file.read()?.workers[0].report?.handled));

  writeFileSync(join(folder, 'handler.mjs'), THROWS);
  await until(() => runner.lines.some(({ reason }) => reason === 'OnProbation'));
  await table.publish(['second']);
  await expect
    .poll(() => runner.logged('done').at(-1))
    .toMatchObject({ text: 'second', version: 'one', attempt: 1 });
});
