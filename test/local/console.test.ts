// The console's server over HTTP, on files and a real run.
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { until } from '../support/basics.ts';
import { drover, jsonOf, projectOn, start } from '../support/command.ts';
import { consoleOn, startConsole } from '../support/console.ts';
import { freePort } from '../support/ports.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';
import { IS_FULL } from '../support/size.ts';

const JOBS = 'groups/default/jobs';
const source = { sqlite: { path: 'jobs.db', table: 'jobs', declare: {} } };
const inline = `import { existsSync } from 'node:fs';
export default async (message, { log }) => {
  log.info({ text: message.text(), key: message.key, headers: message.headers }, 'got');
  while (!existsSync('gate')) await new Promise((resolve) => setTimeout(resolve, 20));
}`;
const project = (spec = {}) => projectOn({ source }, { handler: { module: { inline } }, ...spec });
const problem = (status, reason, message = /./) => ({
  status,
  json: { problem: { reason, message: expect.stringMatching(message) } },
});

/** Unlike fetch, it sends any header. */
async function ask(address, headers = {}, body?) {
  const [response] = await once(
    request(address, { method: body ? 'POST' : 'GET', headers }).end(body),
    'response',
  );
  return { status: response.statusCode, headers: response.headers, text: await text(response) };
}

test("only the user's own page gets an answer, and a read-only console changes nothing", async () => {
  const { folder } = project();
  const ui = await consoleOn(folder, '--read-only');
  const { origin, port } = new URL(ui.address);
  expect(ui.address).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/\w{32}\/$/);
  const page = await ask(ui.address);
  expect(page).toMatchObject({
    status: 200,
    text: expect.stringContaining('main.js'),
    headers: {
      'content-security-policy': expect.stringMatching(/^default-src 'none';.*frame-ancestors 'none'/),
      'referrer-policy': 'no-referrer',
      'x-content-type-options': 'nosniff',
      'cache-control': 'no-store',
    },
  });
  const local = `localhost:${port}`;
  const link = { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'document' };
  for (const [address, headers, status] of [
    [`${ui.address}main.js`, {}, 200],
    [
      `${ui.address}api/session`,
      { host: local, origin: `http://${local}`, 'sec-fetch-site': 'same-origin' },
      200,
    ],
    [ui.address, link, 200],
    [ui.address.slice(0, -1), {}, 302],
    [`${ui.address}..%2Fdrover.js`, {}, 404],
    [`${ui.address}api/groups/default/other`, {}, 404],
    [`${ui.address}api/${JOBS}/send`, {}, 404],
    [`${origin}/main.js`, {}, 401],
    [`${origin}/${'0'.repeat(32)}/api/groups`, {}, 401],
    [`${ui.address}api/groups`, link, 403],
    [ui.address, { host: `localhost.example:${port}` }, 403],
    [ui.address, { origin: 'http://127.0.0.1:1' }, 403],
    [ui.address, { origin: 'null' }, 403],
    [ui.address, { 'sec-fetch-site': 'same-site', 'sec-fetch-dest': 'iframe' }, 403],
  ] as const)
    expect([address, headers, (await ask(address, headers)).status]).toEqual([address, headers, status]);
  expect(await ask(origin)).toMatchObject({
    headers: { 'content-type': 'text/plain; charset=utf-8' },
    text: expect.stringContaining('Open the whole address that drover ui printed'),
  });

  const post = async (type, body) =>
    (await ask(`${ui.address}api/${JOBS}/send`, { 'content-type': type }, body)).status;
  expect(await post('text/plain', '{}')).toBe(415);
  expect(await post('application/json', '{')).toBe(400);
  expect(await post('application/json', JSON.stringify({ body: 'x'.repeat(3_000_000) }))).toBe(413);
  for (const action of ['send', 'pause', 'rollout'])
    expect(await ui.call(`${JOBS}/${action}`, {})).toEqual(problem(403, 'Refused', /read-only/));
  const { refusals, report } = await ui.get(JOBS);
  expect([refusals.settleDead, refusals.readDead]).toEqual([expect.stringMatching(/read-only/), undefined]);
  await ui.post(`${JOBS}/dead/scan`);
  await until(async () => !(await ui.get(`${JOBS}/dead`)).activity);
  expect((await ui.get(`${JOBS}/dead`)).problem).toBeUndefined();
  expect([report.verdict.reason, readdirSync(folder)]).toEqual(['NotRunning', ['drover.yaml']]);

  expect(await drover(['ui', folder, '--port', port])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`Port ${port} is in use`),
  });
  expect(await ui.stop()).toMatchObject({ code: 0, stdout: `${ui.address}\n` });
});

test('it sees a run come and go, shows its work, and pauses it without touching the file', async () => {
  const { folder, text: manifest } = project({ concurrency: 1, scaling: { maxReplicas: 1 } });
  const ui = await consoleOn(folder);
  const detail = () => ui.get(JOBS);
  expect(await ui.call(`${JOBS}/pause`, { isPaused: true })).toEqual(
    problem(403, 'Refused', /No drover run/),
  );
  expect(await ui.call(`${JOBS}/send`, { body: '', headers: { 'a b': 'c' } })).toEqual(
    problem(400, 'InvalidRequest', /^headers: /),
  );
  expect(await ui.post(`${JOBS}/send`, { body: 'first', key: 'ada', headers: { shop: 'north' } })).toEqual({
    message: expect.stringMatching(/^Sent 1 message to .*jobs/),
  });
  await expect.poll(detail).toMatchObject({ health: 'unknown', report: { waiting: 1 } });

  const runner = startRunner(folder, manifest);
  await expect.poll(detail).toMatchObject({
    report: {
      workers: [{ running: 1, longestRunningMessageId: '1', longestRunningSeconds: expect.any(Number) }],
    },
  });
  expect(await until(() => runner.logged('got')[0])).toMatchObject({
    text: 'first',
    key: 'ada',
    headers: { shop: 'north' },
  });
  runner.open();
  await until(async () => (await detail()).history.some(({ handledPerSecond }) => handledPerSecond > 0));
  expect((await detail()).history[0]).toMatchObject({ readyReplicas: 0 });

  await ui.post(`${JOBS}/pause`, { isPaused: true });
  expect(await detail()).toMatchObject({ isPaused: true, health: 'paused' });
  await until(() => runner.status().replicas === 0);
  await ui.post(`${JOBS}/send`, { body: 'second' });
  await runner.edit(project({ concurrency: 2 }).text);
  await expect.poll(detail).toMatchObject({
    isPaused: true,
    report: { waiting: 1, desiredReplicas: 0, handledPerSecond: 0, failedPerSecond: 0 },
    limits: expect.arrayContaining([{ name: 'Concurrency', value: '2 for each worker' }]),
  });
  expect((await jsonOf(['status', folder], { env: { TMPDIR: folder } })).verdict.message).toMatch(
    /Resume it in drover ui/,
  );

  // An edit of the field ends the request, and a resume can then overrule the file.
  const paused = project({ paused: true }).text;
  await runner.edit(paused);
  await expect.poll(async () => (await detail()).report.verdict.message).toMatch(/Set spec.paused to false/);
  await ui.post(`${JOBS}/pause`, { isPaused: false });
  await until(() => runner.count('got') === 2);
  expect(readFileSync(join(folder, 'drover.yaml'), 'utf8')).toBe(paused);

  runner.signal('SIGINT');
  await expect.poll(detail).toMatchObject({ isPaused: true, report: { verdict: { reason: 'NotRunning' } } });
});

test('it follows the files through a broken save, puts trouble first, and shows no login', async () => {
  const password = 'hunter2-of-the-broker';
  const url = `amqp://ada:${password}@127.0.0.1:${await freePort()}`;
  const group = (name, spec) => ({
    apiVersion: 'drover.dev/v1',
    kind: 'ConsumerGroup',
    metadata: { name },
    spec,
  });
  const handler = { module: { inline } };
  const onRabbit = (value) => ({
    source: { rabbitmq: { queue: 'mail' } },
    connection: [{ key: 'url', value }],
  });
  const secret = (stringData) => ({
    apiVersion: 'v1',
    kind: 'Secret',
    metadata: { name: 'broker' },
    stringData,
  });
  const rabbitmq = { secretName: 'broker', queue: 'mail' };
  const jobs = group('jobs', { source, handler });
  const folder = scratch({ 'drover.yaml': manifestOf(jobs) });
  const save = (content) => writeFileSync(join(folder, 'drover.yaml'), content);
  const ui = await consoleOn(folder);
  const rows = async () =>
    (await ui.get('groups')).groups.map(({ name, health, state }) => `${name} ${health} ${state.reason}`);
  await expect.poll(rows).toEqual(['jobs unknown NotRunning']);

  const good = manifestOf(
    jobs,
    group('mail', { source: { rabbitmq }, handler, config: { password } }),
    group('theirs', { ...onRabbit('http://127.0.0.1'), scaleTargetRef: { name: 'mailer' } }),
    secret({ url }),
  );
  save(good);
  const all = ['mail trouble BrokerUnreachable', 'theirs trouble SecretInvalid', 'jobs unknown NotRunning'];
  await expect.poll(rows).toEqual(all);
  const answers = [
    await ui.get('groups/default/mail'),
    await ui.call('groups/default/mail/send', { body: 'hi' }),
  ];
  expect(answers[1]).toEqual(problem(500, 'BrokerUnreachable'));
  expect((await ui.get('groups/default/theirs')).refusals).toMatchObject({
    pause: expect.stringContaining('only scales'),
    rollout: expect.stringContaining('no revisions'),
    readDead: expect.stringContaining('no dead letters'),
  });

  save(good.replace(url, `"${url}`));
  answers.push(await until(async () => ((list) => list.stale && list)(await ui.get('groups'))));
  expect([answers[2].stale.problem, await rows()]).toEqual([
    { reason: 'InvalidManifest', message: expect.stringMatching(/drover.yaml:\d+/) },
    all,
  ]);
  expect(JSON.stringify(answers)).not.toContain(password);

  save(manifestOf(group('other', { source, handler })));
  await expect.poll(rows).toEqual(['other unknown NotRunning']);
  expect([(await ui.get('groups')).stale, await ui.call(JOBS)]).toEqual([
    undefined,
    problem(404, 'GroupNotFound'),
  ]);
});

test('it promotes and undoes only the revision that the user saw', async () => {
  const manifest = (colour) => project({ rollout: { canary: {} }, config: { colour } }).text;
  const folder = scratch();
  const runner = startRunner(folder, manifest('red'));
  await until(runner.status);
  // With no argument, it finds the run of its folder.
  const ui = await startConsole([], { cwd: folder, env: { TMPDIR: folder } });
  const rolloutOf = async () => (await ui.get(JOBS)).report.rollout;
  const { latest: red } = await until(rolloutOf);
  expect(await ui.call(`${JOBS}/rollout`, { verb: 'undo', latest: red })).toEqual(
    problem(403, 'Refused', /No rollout is under way/),
  );

  await runner.edit(manifest('blue'));
  const { latest } = await until(async () =>
    ((rollout) => rollout.latest !== red && rollout)(await rolloutOf()),
  );
  expect(await ui.call(`${JOBS}/rollout`, { verb: 'promote', latest: red })).toEqual(
    problem(500, 'Superseded', /Nothing was changed/),
  );
  expect((await ui.post(`${JOBS}/rollout`, { verb: 'promote', latest })).message).toMatch(/is promoted/);
  expect(Object.keys((await ui.get(JOBS)).refusals)).toEqual(['promote']);
  await ui.post(`${JOBS}/rollout`, { verb: 'undo', latest });
  expect(await rolloutOf()).toMatchObject({ phase: 'RolledBack', stable: red });
});

test.runIf(IS_FULL)('in a terminal, npm start keeps its run and its console until Ctrl-C', async () => {
  const tour = start('script', ['-qefc', `exec ${process.execPath} examples/laptop/tour.ts`, '/dev/null']);
  const [, address] = await until(() => /Ctrl-C ends the tour.\s+(\S+)\s/.exec(tour.stdout()));
  const groups = async () => ((await (await fetch(`${address}api/groups`)).json()) as any).groups;
  await expect.poll(groups).toMatchObject([{ name: 'fractal', deadLetters: 1, waiting: 0 }]);
  tour.child.stdin.write('\x03');
  expect((await tour.ended).code).toBe(0);
  await expect.poll(() => groups().catch(() => 'ended')).toBe('ended');
});
