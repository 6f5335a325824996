// The `rollout` commands and the console against an API server. The tests write the status, as the operator would.
import { afterAll, describe, expect, test } from 'vitest';
import { digestOfCode } from '../../src/kube/stored-rollout.ts';
import { groupsInCluster } from '../../src/tools/cluster/cluster-group.ts';
import { manifest } from '../cluster/objects.ts';
import { ApiServer } from '../support/api-server.ts';
import { uniqueName, until } from '../support/basics.ts';
import { start } from '../support/command.ts';
import { IS_FULL } from '../support/size.ts';
import { consoleTests } from './console.ts';

const api = await ApiServer.start();
afterAll(() => api.remove());
await api.installChart({ watchNamespaces: ['default'] });

const rollout = (args, kubeconfig = api.kubeconfig) =>
  start(process.execPath, ['src/cli/drover.ts', 'rollout', ...args], {
    env: { KUBECONFIG: kubeconfig },
    input: '',
  });
const failure = (pattern) => ({ code: 1, stderr: expect.stringMatching(pattern) });
const READY = {
  Canary: { status: 'Unknown', reason: 'Canary' },
  RolledBack: { status: 'False', reason: 'RolledBack' },
};

async function createGroup(phase, spec = {}) {
  const name = uniqueName('mail');
  const patch = (body, ...flags) =>
    api.kubectl('patch', 'cg', name, '--type=merge', '-p', JSON.stringify(body), ...flags);
  function report(next, { latest = 'new', observedGeneration = 1, code, ...rest }: any = {}) {
    const since = '2026-01-01T00:00:00Z';
    const stable = next === 'Complete' ? latest : 'old';
    const ready = READY[next] ?? { status: 'True', reason: 'Idle' };
    const counts = { handled: 12, failed: 5, failedOnlyHere: 4, failedOnBoth: 1, needed: 50 };
    const status = {
      observedGeneration,
      conditions: [{ type: 'Ready', ...ready, message: '', observedGeneration, lastTransitionTime: since }],
      revision: next === 'Probation' ? latest : stable,
      rollout: { phase: next, latest, stable, since, counts, code, message: `It is \u001b[0m${next}.` },
      ...rest,
    };
    return patch({ status }, '--subresource=status');
  }
  const metadata = async () => JSON.parse(await api.kubectl('get', 'cg', name, '-o', 'json')).metadata;
  await api.apply([manifest(name, spec)]);
  await report(phase);
  const group = async () => (await groupsInCluster({ kubeconfig: api.kubeconfig }, name))[0];
  const request = async () => (await metadata()).annotations['drover.dev/rollout'];
  return { name, patch, report, metadata, request, group };
}

const templateOf = (name, revision) => ({
  metadata: {
    labels: { 'drover.dev/group': name, 'app.kubernetes.io/managed-by': 'drover' },
    annotations: { 'drover.dev/revision': revision },
  },
  spec: { containers: [{ name: 'worker', image: revision }] },
});

function deploymentOf(name, template) {
  const { labels } = template.metadata;
  const spec = { selector: { matchLabels: labels }, template };
  return { apiVersion: 'apps/v1', kind: 'Deployment', metadata: { name, labels }, spec };
}

test('status waits for the edit to be seen and for the canary, and fails with its rollback', async () => {
  const { name, patch, report } = await createGroup('Complete');
  await patch({ spec: { image: 'next' } });
  const running = rollout(['status', name]);
  await expect.poll(running.stdout).toContain('Waiting for the operator to read the latest edit.');
  await report('Canary', { observedGeneration: 2 });
  await expect.poll(running.stdout).toContain('Canary.');
  await report('RolledBack', { observedGeneration: 2 });
  expect(await running.ended).toMatchObject(failure(/The group runs revision old.*RolledBack\./));
  expect(running.stdout()).toMatch(
    /Phase +RolledBack.*\nLatest +new\nStable +old\nMessages +12 handled of 50 needed, 5 failed/,
  );
  expect(running.stdout()).not.toContain('\u001b');
});

test('status can look once or time out, and succeeds on probation once the old workers have gone', async () => {
  const { name, report, group } = await createGroup('Probation');
  const { metadata, spec } = templateOf(name, 'old');
  await api.apply([{ apiVersion: 'v1', kind: 'Pod', metadata: { ...metadata, name }, spec }]);
  expect(await (await group()).readState(true)).toMatchObject({
    revision: 'new',
    rollout: { phase: 'Probation' },
    workers: [{ revision: 'old' }],
  });
  const look = await rollout(['status', '--watch=false', name, '-o', 'json']).ended;
  expect([look.code, JSON.parse(look.stdout)]).toMatchObject([
    0,
    { outcome: 'Waiting', rollout: { latest: 'new' } },
  ]);
  expect(await rollout(['status', name, '--timeout=1ms']).ended).toMatchObject(
    failure(/Timed out.*1 older worker/),
  );
  await api.kubectl('delete', 'pod', name);
  expect(await rollout(['status', '-w', `cg/${name}`]).ended).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('rolled out, on probation'),
  });
  await report('Probation', { operatorLease: 'drover/gone' });
  expect(await (await group()).readRollout()).toMatchObject({ supervisor: 'stopped' });
});

test("an edit to the handler's ConfigMap is waited for too", async () => {
  const code = { apiVersion: 'v1', kind: 'ConfigMap', metadata: { name: 'code' }, data: { 'a.js': '1' } };
  const handler = { module: { configMap: { name: 'code', key: 'a.js' } } };
  const { report, group } = await createGroup('Complete', { handler });
  const supervisor = async () => (await (await group()).readRollout()).supervisor;
  await api.apply([code]);
  await report('Complete', { code: digestOfCode(code) });
  expect(await supervisor()).toBe('current');
  const edited = { ...code, data: { 'a.js': '2' } };
  await api.apply([edited]);
  expect(await supervisor()).toBe('behind');
  await report('Probation', { latest: 'newer', code: digestOfCode(edited) });
  expect(await supervisor()).toBe('current');
});

test("undo needs the chart's edit role, leaves the spec, and is asked anew over the same text", async () => {
  const { name, patch, report, metadata, request } = await createGroup('Canary');
  const [viewer, editor] = await Promise.all(
    ['drover-view', 'drover-edit'].map((role) => api.kubeconfigWith(role)),
  );
  expect(await rollout(['undo', name], viewer).ended).toMatchObject(failure(/right to patch consumergroups/));

  await patch({ metadata: { annotations: { 'drover.dev/rollout': 'undo new' } } });
  const { resourceVersion } = await metadata();
  const running = rollout(['undo', name], editor);
  await until(async () => (await metadata()).resourceVersion !== resourceVersion);
  await expect.poll(request).toBe('undo new');
  await report('RolledBack');
  expect(await running.ended).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/undone.*Revert or mend/),
  });
  expect((await metadata()).generation).toBe(1);
});

test.runIf(IS_FULL)(
  'a request stands if the wait ends, and is withdrawn if an edit overtakes it',
  async () => {
    const { name, report, request } = await createGroup('Canary');
    expect(await rollout(['undo', name, '--timeout', '1ms']).ended).toMatchObject(
      failure(/The request stands/),
    );
    expect(await request()).toBe('undo new');
    const running = rollout(['promote', name]);
    await expect.poll(request).toBe('promote new');
    await report('Canary', { latest: 'newer' });
    expect(await running.ended).toMatchObject(failure(/newer has followed new/));
    expect(await request()).toBeUndefined();
  },
);

test.runIf(IS_FULL)('nothing is asked of an operator that has stopped', async () => {
  const { name, report, request } = await createGroup('Canary');
  await report('Canary', { operatorLease: 'drover/gone' });
  expect(await rollout(['promote', name]).ended).toMatchObject(
    failure(/Nothing was changed\. No operator runs/),
  );
  expect(await request()).toBeUndefined();
});

test.each([
  ['Canary', 'old', 'new'],
  ['Probation', 'new', 'old'],
])(
  "in %s, the command's pod is made from the stable revision, and then from the new",
  async (phase, main, side) => {
    const { name, group } = await createGroup(phase);
    await api.apply([
      deploymentOf(name, templateOf(name, main)),
      deploymentOf(`${name}-drover-trial`, templateOf(name, side)),
    ]);
    const outcome = (await group()).openAdminSession(new AbortController().signal).catch(String);
    const pods = async () =>
      JSON.parse(await api.kubectl('get', 'pods', '-l', `drover.dev/group=${name}`, '-o', 'json')).items;
    for (const image of ['old', 'new']) {
      const pod = await until(async () =>
        (await pods()).find(({ spec }) => spec.containers[0].image === image),
      );
      await api.kubectl(
        'patch',
        'pod',
        pod.metadata.name,
        '--subresource=status',
        '-p',
        '{"status":{"phase":"Failed"}}',
      );
    }
    expect(await outcome).toContain('ended as it started');
  },
);

test('kubectl get shows a pinned size, and with -o wide the rollout', async () => {
  const { name } = await createGroup('Canary');
  await api.kubectl('scale', 'cg', name, '--replicas=7');
  expect(await api.kubectl('get', 'cg', name)).toMatch(/AGE +PINNED\n.* 7\n$/);
  expect(await api.kubectl('get', 'cg', name, '-o', 'wide')).toMatch(/REVISION +ROLLOUT.*\n.* old +Canary/);
});

test("a scale-only group has no rollout, and its command's pod has the operator's image and the workload's account", async () => {
  const { name, report } = await createGroup('Complete', {
    handler: undefined,
    scaleTargetRef: { name: 'mailer' },
  });
  const drover = (...args) =>
    start(process.execPath, ['src/cli/drover.ts', ...args], {
      env: { KUBECONFIG: api.kubeconfig },
      input: '',
    });
  expect(await rollout(['status', name]).ended).toMatchObject(failure(/only scales Deployment "mailer"/));
  expect(await drover('send', name, 'hello').ended).toMatchObject(failure(/no operator.*--image/));

  await api.installChart({
    watchNamespaces: ['default'],
    workerTemplate: { metadata: { annotations: { cost: '$5' } } },
  });
  await report('Complete', { operatorLease: 'drover/drover' });
  await api.kubectl('create', 'serviceaccount', 'mailer');
  const pod = { serviceAccountName: 'mailer', containers: [{ name: 'app', image: 'shop' }] };
  await api.apply([deploymentOf('mailer', { metadata: { labels: { app: 'mailer' } }, spec: pod })]);
  // No kubelet starts the pod, so the command waits until it is stopped.
  const sending = drover('send', name, 'hello');
  const pods = async () =>
    JSON.parse(await api.kubectl('get', 'pods', '-l', `drover.dev/group=${name}`, '-o', 'json')).items;
  await expect.poll(pods).toMatchObject([
    {
      metadata: { annotations: { cost: '$5' }, labels: expect.not.objectContaining({ app: 'mailer' }) },
      spec: { serviceAccountName: 'mailer', containers: [{ image: expect.stringMatching(/drover:/) }] },
    },
  ]);
  sending.child.kill('SIGINT');
  await sending.ended;
  expect(await pods()).toEqual([]);
});

// Here, since an API server of their own would cost more than they do.
describe('the console', () => consoleTests(api));
