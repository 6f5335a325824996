import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { range, uniqueName, until } from '../support/basics.ts';
import { drover, DROVER, jsonOf, start } from '../support/command.ts';
import { createTopic } from '../support/kafka.ts';
import { fromSecret, kedaApp, secretCommandIn } from '../support/keda.ts';
import { createStream, natsForTest } from '../support/nats.ts';
import { rabbit } from '../support/rabbit.ts';
import { scratch } from '../support/scratch.ts';
import { sized } from '../support/size.ts';
import { createTable, mysql } from '../support/sql.ts';
import { follow, ON_KUBERNETES } from '../support/tutorial.ts';
import { createGroup, createNamespace, groupNamed, groupOn, reporting } from './group.ts';
import { secret } from './objects.ts';
import { apply, get, kubectl } from './tools.ts';
import { defineKedaKinds } from './workloads.ts';

const picky = {
  module: {
    inline: reporting(`if (!config.mended) throw Object.assign(new Error('Not yet'), { permanent: true })`),
  },
};

/** A kubeconfig whose context "limited" has only the given rights in the namespace. */
async function userWith(rules, namespace) {
  const name = uniqueName('user');
  const [metadata, apiVersion] = [{ name, namespace }, 'rbac.authorization.k8s.io/v1'];
  await apply([
    { apiVersion: 'v1', kind: 'ServiceAccount', metadata },
    { apiVersion, kind: 'Role', metadata, rules },
    {
      apiVersion,
      kind: 'RoleBinding',
      metadata,
      roleRef: { kind: 'Role', name },
      subjects: [{ kind: 'ServiceAccount', ...metadata }],
    },
  ]);
  const config = JSON.parse(await kubectl('config', 'view', '--flatten', '-o', 'json'));
  config.users = [
    { name, user: { token: (await kubectl('create', 'token', name, '-n', namespace)).trim() } },
  ];
  config.contexts = [
    { name: 'limited', context: { cluster: config.clusters[0].name, user: name, namespace } },
  ];
  const flags = [
    '--kubeconfig',
    join(scratch({ config: JSON.stringify(config) }), 'config'),
    '--context',
    'limited',
  ];
  await until(() => kubectl('get', 'cg', ...flags));
  return flags;
}

const documentedRules = () =>
  parse(/```yaml\n(rules:[^`]*)```/.exec(readFileSync('docs/commands.md', 'utf8'))![1]).rules;

test('with only the documented rights, and so no way to learn the address, a user works with a group at zero', async () => {
  const namespace = await createNamespace('commands');
  await kubectl('label', 'namespace', namespace, 'pod-security.kubernetes.io/enforce=restricted');
  const group = await createGroup('mail', { handler: picky, paused: true }, namespace);
  const as = await userWith(documentedRules(), namespace);
  const large = 'x'.repeat(3 * 1024 * 1024);
  expect(await jsonOf(['send', group.name, ...as], { input: `private one\n${large}\n` })).toEqual({
    sent: 2,
  });
  expect(await jsonOf(['status', group.name, '--probe', ...as])).toMatchObject({
    waiting: 2,
    verdict: { reason: 'Paused' },
  });

  await group.edit({ paused: false });
  await expect
    .poll(() => jsonOf(['status', `cg/${group.name}`, ...as]))
    .toMatchObject({
      deadLetters: 2,
      workers: [{ state: 'Ready', failed: 2, lastError: { message: 'Not yet' } }],
      events: expect.arrayContaining([expect.objectContaining({ reason: 'Scaled' })]),
      blindSpots: [],
    });
  await group.edit({ paused: true, config: { mended: true } });
  await expect.poll(group.pods).toEqual([]);
  const { items } = await jsonOf(['dead', 'list', group.name, ...as]);
  expect(items.map(({ body }) => body).toSorted()).toEqual(['private one', large]);
  expect(await jsonOf(['dead', 'purge', group.name, '--body', 'xxx', '--yes', ...as])).toEqual({ purged: 1 });
  expect(await jsonOf(['dead', 'retry', group.name, ...as])).toEqual({ retried: 1 });
  await expect.poll(group.pods).toEqual([]);
  await group.edit({ paused: false });
  await expect.poll(group.doneTexts).toEqual(new Set(['private one']));

  const onlooker = await userWith([documentedRules()[0]], namespace);
  expect(await jsonOf(['status', group.name, ...onlooker])).toMatchObject({
    readyReplicas: expect.any(Number),
    blindSpots: [expect.stringContaining('forbidden'), expect.stringContaining('forbidden')],
  });
  expect(await drover(['send', group.name, 'hi', ...onlooker])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('forbidden'),
  });
});

const SOURCES = {
  Kafka: () => createTopic(),
  NATS: async () => createStream(await natsForTest({ host: process.env.TEST_HOST })),
  MySQL: () => createTable(mysql),
};

test.each(sized({ short: ['Kafka'], full: Object.keys(SOURCES) }))(
  '%s: a message is sent, dies, and is retried',
  async (name) => {
    const group = await groupOn((await SOURCES[name]()).settings, { handler: picky });
    await jsonOf(['send', group.name, 'one']);
    await expect.poll(group.status).toMatchObject({ deadLetters: 1 });
    await group.edit({ paused: true, config: { mended: true } });
    await expect.poll(group.pods).toEqual([]);
    expect(await jsonOf(['dead', 'retry', group.name, '--error', 'Not yet'])).toEqual({ retried: 1 });
    await group.edit({ paused: false });
    await expect.poll(group.doneTexts).toEqual(new Set(['one']));
  },
);

test('as a kubectl plugin it runs a new project, lists every namespace, and completes names', async () => {
  const namespace = await createNamespace('plugin');
  const [bin, cwd, name] = [scratch(), scratch(), uniqueName('hello')];
  for (const link of ['kubectl-drover', 'kubectl_complete-drover']) symlinkSync(DROVER, join(bin, link));
  const env = { PATH: `${bin}:${process.env.PATH}` };
  const run = async (line) => (await start('kubectl', line.split(' '), { cwd, env, input: '' }).ended).stdout;
  const group = groupNamed(name, namespace);
  await run(`drover init --source rabbitmq --name ${name}`);
  await run(`-n ${namespace} create secret generic ${name}-broker --from-literal=url=${rabbit.url}`);
  await run(`-n ${namespace} apply -k .`);
  await expect.poll(() => run('drover status -A')).toMatch(new RegExp(`^${namespace} +${name} +Idle`, 'm'));
  expect(await run(`drover -n ${namespace} send ${name} ${range(3).join(' ')}`)).toContain('Sent 3 messages');
  await expect.poll(() => group.logOf(`deployment/${name}`)).toContain('Hello, 2');
  // Completion gives up on a slow cluster, so that no shell hangs.
  await expect.poll(() => run(`__complete drover status -n ${namespace} h`)).toContain(`${name}\n`);
});

test('an import from the cluster gives a Secret and a group that work', async () => {
  const namespace = await createNamespace('keda');
  await defineKedaKinds();
  const queue = await rabbit.createQueue();
  const objects: any[] = kedaApp([['rabbitmq', { queueName: queue }]], {
    authentication: fromSecret('host'),
  });
  const server = `require('node:http').createServer((request, response) => request.on('end', () => response.end()).pipe(process.stdout)).listen(3000);
    process.on('SIGTERM', () => process.exit());`;
  const { image } = (await get('deployment', 'drover', '-n', 'drover')).spec.template.spec.containers[0];
  Object.assign(objects[0].spec.template.spec.containers[0], { image, command: ['node', '-e', server] });
  for (const object of objects) object.metadata.namespace = namespace;
  await until(() => apply([...objects, secret('login', { host: rabbit.url })], '-n', namespace));

  const { stdout, stderr } = await drover(['import', 'mailer', '-n', namespace]);
  const file = join(scratch(), 'group.yaml');
  writeFileSync(file, stdout);
  const group = groupNamed('mailer-group', namespace);
  expect((await start('sh', ['-c', secretCommandIn(stderr)]).ended).code).toBe(0);
  await kubectl('apply', '-f', file);
  await rabbit.publish(queue, ['moved over\n']);
  await expect
    .poll(() => kubectl('logs', '-n', namespace, `deployment/${group.name}`, '-c', 'handler'))
    .toContain('moved over');
});

test("the tutorial's last part works as it is written", async () => {
  expect(await follow(ON_KUBERNETES, { AMQP_URL: rabbit.url })).toBe(4);
});
