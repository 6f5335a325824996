// The commands on a scale-only group in files. composition.test.ts sends to each source, and reads it.
import { expect, test } from 'vitest';
import { uniqueName } from '../support/basics.ts';
import { drover, jsonOf, projectOn } from '../support/command.ts';
import { isRunning } from '../support/processes.ts';
import { rabbit } from '../support/rabbit.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';

const groupOf = (name, spec) => ({
  apiVersion: 'drover.dev/v1',
  kind: 'ConsumerGroup',
  metadata: { name },
  spec,
});
const rabbitmq = { secretName: 'broker', queue: 'mail' };
const SCALE_ONLY = { source: { rabbitmq }, scaleTargetRef: { name: 'mailer' } };
const WITH_HANDLER = {
  source: { sqlite: { path: 'jobs.db', table: 'jobs', declare: {} } },
  handler: { module: { inline: 'export default () => {}' } },
};
const failure = (pattern) => ({ code: 1, stderr: expect.stringMatching(pattern) });

test('validate names the workload, and warns that it has not opted in', async () => {
  const workload = { apiVersion: 'apps/v1', kind: 'Deployment', metadata: { name: 'mailer' } };
  const input = manifestOf(groupOf('mail', { ...SCALE_ONLY, retry: {} }), workload);
  const { code, stdout, stderr } = await drover(['validate', '-'], { input });
  expect([code, stdout]).toEqual([0, '1 valid group: default/mail (scales Deployment "mailer")\n']);
  expect(stderr).toContain('Set the label drover.dev/scaled-by: mail');
  expect(stderr).not.toContain('outage');
});

test.each([
  [
    ['run', '.'],
    /spec.scaleTargetRef: is for Kubernetes only. There is no Deployment "mailer" to scale here/,
  ],
  [['dead', 'list', '.'], /"mail" only scales Deployment "mailer", so Drover keeps no dead letters/],
  [['rollout', 'undo', '.'], /"mail" only scales Deployment "mailer", so it has no revisions/],
  [['send', '.', 'hello', '--delay', '1m'], /--delay needs Drover's worker/],
])('%j is refused, with the reason', async (args, reason) => {
  const cwd = scratch({ 'drover.yaml': manifestOf(groupOf('mail', SCALE_ONLY)) });
  expect(await drover(args, { cwd })).toMatchObject(failure(reason));
});

test('status creates nothing, and send only the queue that is declared', async () => {
  const queue = uniqueName('mail');
  const { folder: cwd } = projectOn(
    { source: { rabbitmq: { ...rabbitmq, queue, declare: {} } }, secret: { url: rabbit.url } },
    { handler: undefined, scaleTargetRef: { name: 'mailer' } },
  );
  expect(await jsonOf(['status', '.'], { cwd })).toMatchObject({ verdict: { reason: 'QueueNotFound' } });
  await jsonOf(['send', '.', 'one', 'two'], { cwd });
  const { stdout } = await drover(['status', '.'], { cwd });
  expect(stdout).toMatch(/, scaling Deployment "mailer"\nBrokerOnly: [^]*\n\nWaiting +2\s*$/);
});

test('run passes over it and says so once, needs no Secret for it, and follows a change of mode', async () => {
  const folder = scratch();
  const [mail, jobs] = [groupOf('mail', SCALE_ONLY), groupOf('jobs', WITH_HANDLER)];
  const runner = startRunner(folder, manifestOf(mail, jobs));
  const notices = () =>
    runner.lines.filter(({ reason }) => reason === 'KubernetesOnly').map(({ msg }) => msg);
  const here = { cwd: folder, env: { TMPDIR: folder } };
  await expect.poll(runner.status).toMatchObject({ waiting: 0 });
  expect(await jsonOf(['dead', 'list', '.'], here)).toEqual({ items: [] });
  expect((await jsonOf(['status', '.'], here)).items).toMatchObject([
    { name: 'mail', verdict: { reason: 'SecretNotFound' } },
    { name: 'jobs', verdict: { isWell: true } },
  ]);

  await runner.edit(manifestOf(groupOf('jobs', { ...WITH_HANDLER, replicas: 1 }), mail));
  await expect.poll(runner.status).toMatchObject({ readyReplicas: 1 });
  expect(notices()).toEqual([expect.stringContaining('group "mail" is not run')]);

  await runner.edit(manifestOf(groupOf('jobs', SCALE_ONLY), groupOf('mail', WITH_HANDLER)));
  expect(notices().slice(1)).toEqual([expect.stringContaining('group "jobs" is not run')]);
  await expect.poll(() => runner.statusOf('mail')).toMatchObject({ waiting: 0 });
  const [pid] = runner.workerPids();
  await expect.poll(() => isRunning(pid)).toBe(false);
});
