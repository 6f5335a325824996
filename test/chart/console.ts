import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { GROUPS, pathOf } from '../../src/kube/resources.ts';
import { ClusterClient } from '../../src/tools/cluster/client.ts';
import { manifest } from '../cluster/objects.ts';
import { range, until } from '../support/basics.ts';
import { startConsole } from '../support/console.ts';
import { run } from '../support/programs.ts';
import { startProxy } from '../support/proxy.ts';
import { scratch } from '../support/scratch.ts';
import { IS_FULL, sized } from '../support/size.ts';

const MAIL = 'groups/default/mail';
const consoleAs = (kubeconfig, ...flags) => startConsole(['--kubeconfig', kubeconfig, ...flags]);
const namesIn = ({ groups }) => groups.map(({ name }) => name).toSorted();

/** The console's server, on an API server that has the chart. The tests write the status, as the operator would. */
export function consoleTests(api) {
  const { kube } = new ClusterClient({ kubeconfig: api.kubeconfig });

  async function createGroup(namespace, name, spec = {}) {
    await kube.post(pathOf(GROUPS, { namespace }), manifest(name, spec));
    await report(namespace, name);
  }

  function report(namespace, name, figures = {}) {
    const ready = { type: 'Ready', status: 'True', reason: 'Idle', message: '', observedGeneration: 1 };
    const conditions = [{ ...ready, lastTransitionTime: '2026-01-01T00:00:00Z' }];
    const status = { observedGeneration: 1, conditions, waiting: 0, running: 0, ...figures };
    return kube.patch(GROUPS, { namespace, name }, { status }, '/status');
  }

  /** By the API server's own count. */
  async function requestsFor(resource, verb) {
    const lines = (await api.kubectl('get', '--raw', '/metrics')).split('\n');
    const labels = ['apiserver_request_total{', `resource="${resource}"`, `verb="${verb}"`];
    const counts = lines.filter((line) => labels.every((label) => line.includes(label)));
    return counts.reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
  }

  beforeAll(async () => {
    await run(process.execPath, ['scripts/build.ts']);
    await createGroup('default', 'mail', { connection: [{ key: 'username', value: 'ada-of-the-broker' }] });
  });

  test('each role gets what it may, and is told what it lacks', async () => {
    const [toView, toEdit] = await Promise.all(
      ['drover-view', 'drover-edit'].map((role) => api.kubeconfigWith(role)),
    );
    const [viewer, editor] = await Promise.all([consoleAs(toView), consoleAs(toEdit)]);
    expect(await viewer.get('session')).toEqual({
      isInCluster: true,
      place: 'test',
      namespace: 'default',
      isReadOnly: false,
    });
    const detail = await viewer.get(MAIL);
    const noPatch = expect.stringMatching(/right to patch consumergroups in namespace default.*drover-edit/);
    const noPod = expect.stringMatching(/right to create pods in namespace default.*edit role/);
    expect(detail.refusals).toMatchObject({
      pause: noPatch,
      rollout: noPatch,
      send: noPod,
      readDead: noPod,
      settleDead: noPod,
    });
    expect(detail.report.blindSpots).toContainEqual(expect.stringContaining('cannot list resource "pods"'));
    expect(JSON.stringify(detail)).not.toContain('ada-of-the-broker');
    expect(await viewer.call(`${MAIL}/pause`, { isPaused: true })).toMatchObject({
      status: 403,
      json: { problem: { message: noPatch } },
    });

    await editor.post(`${MAIL}/pause`, { isPaused: true });
    expect(await api.kubectl('get', 'cg', 'mail', '-o', 'jsonpath={.spec.paused}')).toBe('true');
    await expect.poll(() => viewer.get(MAIL)).toMatchObject({ isPaused: true, health: 'paused' });
    await expect(consoleAs(toView, '-A')).rejects.toThrow(/forbidden/);
  });

  test('many groups in many tabs take no request for each, and trouble comes first', async () => {
    const size = sized({ short: 20, full: 1000 });
    await api.createNamespace('shop');
    const ui = await consoleAs(api.kubeconfig);
    const rows = async () => (await ui.get('groups')).groups.filter(({ namespace }) => namespace === 'shop');
    const [gets, lists] = [await requestsFor('consumergroups', 'GET'), await requestsFor('pods', 'LIST')];
    for (const index of range(size)) await createGroup('shop', `group-${index}`);
    const figures = { waiting: 70, running: 5, readyReplicas: 1, desiredReplicas: 1, handledPerSecond: 2 };
    await report('shop', 'group-7', { ...figures, failedPerSecond: 9 });
    await expect
      .poll(async () => (await rows())[0])
      .toMatchObject({
        ...figures,
        name: 'group-7',
        health: 'trouble',
        state: { reason: 'Failing' },
      });
    await expect.poll(rows).toHaveLength(size);
    expect([await requestsFor('consumergroups', 'GET'), await requestsFor('pods', 'LIST')]).toEqual([
      gets,
      lists,
    ]);

    const [openedAt, tabs] = [Date.now(), 50];
    const [{ history }] = await Promise.all(range(tabs).map(() => ui.get('groups/shop/group-7')));
    expect(history.filter(({ at }) => at <= openedAt)).not.toEqual([]);
    expect((await requestsFor('pods', 'LIST')) - lists).toBeLessThan(tabs / 2);
  });

  test('it outlasts a lost API server and a login that expires, and says so', async () => {
    const config = parse(readFileSync(api.kubeconfig, 'utf8'));
    const [{ cluster }] = config.clusters;
    const proxy = await startProxy({ host: '127.0.0.1', port: Number(new URL(cluster.server).port) });
    cluster.server = `https://127.0.0.1:${proxy.port}`;
    const kubeconfig = join(scratch(), 'kubeconfig');
    const save = (changes = {}) => writeFileSync(kubeconfig, JSON.stringify({ ...config, ...changes }));
    save();
    await api.createNamespace('far');
    for (const name of ['leaving', 'mail']) await createGroup('far', name);
    const ui = await consoleAs(kubeconfig, '-n', 'far');
    const list = () => ui.get('groups');
    const staleFor = (cause) =>
      until(async () => cause.test((await list()).stale?.problem.message ?? ''), 60_000);
    expect(namesIn(await list())).toEqual(['leaving', 'mail']);

    // A silence takes a timeout to notice.
    if (IS_FULL) proxy.silence();
    else proxy.close();
    await staleFor(/Cannot use the cluster at/);
    await api.kubectl('delete', 'cg', 'leaving', '-n', 'far');
    await createGroup('far', 'new');
    expect(namesIn(await list())).toEqual(['leaving', 'mail']);
    await until(async () => (await ui.get('groups/far/mail')).history.at(-1).waiting === undefined);
    expect(await ui.get('groups/far/mail')).toMatchObject({
      report: { waiting: 0 },
      stale: { since: expect.any(String) },
      refusals: { pause: expect.stringContaining('Cannot use the cluster') },
    });

    config.clusters = parse(readFileSync(api.kubeconfig, 'utf8')).clusters;
    save({ users: [{ name: 'admin', user: { token: 'expired' } }] });
    await staleFor(/Unauthorized/);
    save({ 'current-context': 'another' });
    await until(async () => !(await list()).stale);
    expect(namesIn(await list())).toEqual(['mail', 'new']);
  });
}
