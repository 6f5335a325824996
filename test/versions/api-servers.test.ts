// What Drover gives to Kubernetes, on the oldest and the newest API server. No pod runs here.
import { spawnSync } from 'node:child_process';
import { globSync, readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { KIND } from '../../src/api/names.ts';
import { parseSpec, type WorkerSpec } from '../../src/api/spec.ts';
import { buildDeployment } from '../../src/kube/manifests/deployment.ts';
import { buildBudget } from '../../src/kube/manifests/disruption-budget.ts';
import { secretVolumeOf } from '../../src/kube/manifests/secret-volume.ts';
import { buildAdminPod } from '../../src/tools/cluster/admin-pod-manifest.ts';
import { ApiServer } from '../support/api-server.ts';
import { BAD_SPECS, GOOD_SPECS, SCALE_ONLY_SPECS } from '../support/specs.ts';

const ON = { enabled: true };
/** Each kind of object that the chart can make, but for those of the Prometheus Operator. */
const OPTIONS = {
  podDisruptionBudget: ON,
  dashboard: ON,
  networkPolicy: { ingress: ON, egress: ON, workerNamespaces: ['default'] },
  rbac: { leaseReaders: [{ kind: 'Group', name: 'system:authenticated' }] },
  topologySpreadConstraints: [{ maxSkew: 1, topologyKey: 'zone', whenUnsatisfiable: 'ScheduleAnyway' }],
};
const RESTRICTED = { 'pod-security.kubernetes.io/enforce': 'restricted' };
const LEAST = GOOD_SPECS[0].spec;
const IMAGE = { image: 'drover:1', pullPolicy: 'IfNotPresent', pullSecrets: [] };

const objectsIn = (text) => parseAllDocuments(text).map((document) => document.toJS());
const group = (name, spec) => ({ apiVersion: 'drover.dev/v1', kind: KIND, metadata: { name }, spec });

/** A group on SQLite is for a laptop, and the other files are settings of other tools. */
const runsOnCluster = ({ kind, spec }) => kind && kind !== 'Kustomization' && !spec?.source?.sqlite;

/** The objects of each example, and of each whole manifest in the README and the manual. */
const EXAMPLES = [
  ...globSync('examples/**/*.yaml', { exclude: ['examples/argocd'] }).map((file) => [
    file,
    readFileSync(file, 'utf8'),
  ]),
  ...globSync(['README.md', 'docs/*.md']).flatMap((file) =>
    [...readFileSync(file, 'utf8').matchAll(/```yaml\n(apiVersion: drover[^]*?)```/g)].map(([, text]) => [
      file,
      text,
    ]),
  ),
]
  .map(([file, text]) => ({ file, objects: objectsIn(text).filter(runsOnCluster) }))
  .filter(({ objects }) => objects.length > 0);

/** The Deployment of a group, its disruption budget, a pod of it, and the pod of the `drover` command. */
function workloadsOf({ spec: given, defaults }: any, index) {
  const spec = parseSpec(given) as WorkerSpec;
  const owner = { name: `group-${index}`, namespace: 'default', uid: 'none' };
  const deployment = buildDeployment(owner, 1, { spec, image: IMAGE, defaults, annotations: {} });
  const { template } = deployment.spec;
  const { pod } = buildAdminPod({
    owner,
    labels: {},
    template,
    secret: secretVolumeOf(spec),
    image: undefined,
  });
  const named = (name, object) => ({
    ...object,
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: { ...object.metadata, name },
  });
  const budget = buildBudget(owner, { maxUnavailable: 1 }, {});
  return [deployment, budget, named(owner.name, template), named(`${owner.name}-command`, pod)];
}

/** The server leaves out some fields that are false or empty. */
const unlessEmpty = (_, value) => (['false', '{}', '[]'].includes(JSON.stringify(value)) ? undefined : value);

const hasConda = !spawnSync('micromamba', ['--version']).error;
if (!hasConda) console.warn('LEFT OUT, as it needs micromamba: the oldest API server');

const VERSIONS = process.env.API_SERVERS?.split(' ') ?? (hasConda ? ['oldest', 'newest'] : ['newest']);

describe.each(VERSIONS)('the %s API server', (version) => {
  let api;
  beforeAll(async () => {
    api = await ApiServer.start({
      version,
      flags: version === 'newest' ? ['--feature-gates=ImageVolume=true'] : [],
    });
    await Promise.all(['default', 'drover', 'shop'].map((name) => api.createNamespace(name, RESTRICTED)));
    await api.installChart();
  }, 1_800_000); // The first run may have to build Kubernetes.
  afterAll(() => api?.remove());

  /** Gives the objects as the server would store them. An unknown field or a warning is a failure. */
  async function dryRun(objects) {
    const flags = ['--server-side', '--dry-run=server', '--warnings-as-errors', '-o', 'json'];
    const stored = JSON.parse(await api.apply(objects, ...flags));
    return stored.items ?? [stored];
  }

  /** Gives the error for each object that is refused, in their order. One kubectl for each would be slow. */
  async function refusalsOf(objects) {
    const { stderr = '' } = await api.apply(objects, '--dry-run=server').catch((error) => error);
    return stderr.split(/^Error from server/m).slice(1);
  }

  if (version === 'oldest')
    test('is the one that the chart claims', async () => {
      const { major, minor } = JSON.parse(await api.kubectl('get', '--raw', '/version'));
      expect(parse(readFileSync('charts/drover/Chart.yaml', 'utf8')).kubeVersion).toBe(
        `>=${major}.${minor}.0-0`,
      );
    });

  test("takes the chart's options, and a list of namespaces", async () => {
    await api.installChart(OPTIONS);
    await api.installChart({ watchNamespaces: ['default'] });
    expect(await api.kubectl('get', 'roles', '-o', 'name')).toContain('drover');
  });

  test('takes every example', async () => {
    expect(EXAMPLES.map(({ file }) => file)).toEqual(
      expect.arrayContaining(['README.md', 'examples/hello/group.yaml']),
    );
    await dryRun(EXAMPLES.flatMap(({ objects }) => objects));
  });

  test('admits the Deployment and pods of each example under the restricted policy, and drops no field', async () => {
    const examples = EXAMPLES.flatMap(({ objects }) => objects).filter(
      ({ kind, spec }) => kind === KIND && spec.handler,
    );
    const workloads = [...examples, ...GOOD_SPECS].flatMap(workloadsOf);
    const specs = JSON.stringify(
      workloads.map(({ spec }) => ({ spec })),
      unlessEmpty,
    );
    expect(await dryRun(workloads)).toMatchObject(JSON.parse(specs));
  });

  if (version === 'newest')
    test("admits a pod that mounts the worker from Drover's image", async () => {
      const workloads = workloadsOf(
        { spec: { ...LEAST, image: 'shop:1' }, defaults: { delivery: 'imageVolume' } },
        0,
      );
      const [, , { spec: pod }, { spec: adminPod }] = await dryRun(workloads);
      expect(pod.volumes).toContainEqual({
        name: 'drover-worker',
        image: { reference: 'drover:1', pullPolicy: 'IfNotPresent' },
      });
      expect([pod.initContainers, pod.containers[0].image, adminPod.containers[0].image]).toEqual([
        undefined,
        'shop:1',
        'drover:1',
      ]);
    });

  test('reads each good spec as the operator does', async () => {
    const specs = [...GOOD_SPECS, ...SCALE_ONLY_SPECS].map(({ spec }) => spec);
    const stored = await dryRun(specs.map((spec, index) => group(`good-${index}`, spec)));
    expect(stored.map(({ spec }) => spec)).toEqual(specs.map(parseSpec));
    expect(stored.map(({ spec }) => parseSpec(spec))).toEqual(specs.map(parseSpec));
  });

  test('refuses each bad spec, and names the field', async () => {
    const refusals = await refusalsOf(BAD_SPECS.map(({ spec }, index) => group(`bad-${index}`, spec)));
    expect(refusals).toEqual(BAD_SPECS.map(({ field }) => expect.stringContaining(field)));
  });

  test('keeps to the exact range of a duration, however it is written', async () => {
    const timed = (timeout, index) => group(`timed-${index}`, { ...LEAST, timeout });
    const within = ['0.5ms', '7d', '168h', '3.5d3.5d', '6d23h59m59s1000ms', '1s'.repeat(12)];
    const outside = ['0.499ms', '0d0s', '7d1ms', '1ms7d', '4d4d', '604800001ms', '999999999d999999999d'];
    const refusals = await refusalsOf([...within, ...outside].map(timed));
    expect(refusals).toEqual(
      outside.map((_, index) =>
        expect.stringMatching(`"timed-${within.length + index}".*must be between 1ms and 7d`),
      ),
    );
  });

  test('refuses a name that is too long for a label, and a SQLite source', async () => {
    const source = { sqlite: { path: 'jobs.db', table: 'jobs' } };
    expect(await refusalsOf([group('n'.repeat(64), LEAST), group('local', { ...LEAST, source })])).toEqual([
      expect.stringContaining('at most 63 characters'),
      expect.stringMatching(/spec.source.sqlite.*drover run only/),
    ]);
  });

  test('kubectl explain describes the fields', async () => {
    await expect
      .poll(() => api.kubectl('explain', 'cg.spec.scaling.idleTimeout'))
      .toContain('before the last worker goes');
  });

  test('kubectl scale works without replicas, and the scale can be read only after it', async () => {
    await api.apply([group('sized', LEAST)]);
    const read = () =>
      api.kubectl('get', 'cg', 'sized', '--subresource', 'scale', '-o', 'jsonpath={.spec.replicas}');
    await expect(read()).rejects.toThrow(/InternalError.*spec.replicas/);
    await api.kubectl('scale', 'cg', 'sized', '--replicas', '3');
    expect(await read()).toBe('3');
  });

  test('a stored group can swap its handler for a workload, be pinned, and swap back', async () => {
    const stored = async () =>
      parseSpec(JSON.parse(await api.kubectl('get', 'cg', 'swapped', '-o', 'json')).spec);
    await api.apply([group('swapped', { ...LEAST, concurrency: 3, retry: { attempts: 2 } })]);
    await api.apply([group('swapped', SCALE_ONLY_SPECS[0].spec)]);
    await api.kubectl('scale', 'cg', 'swapped', '--replicas', '3');
    expect(await stored()).toEqual(parseSpec({ ...SCALE_ONLY_SPECS[0].spec, replicas: 3 }));
    await api.apply([group('swapped', LEAST)]);
    expect(await stored()).toEqual(parseSpec({ ...LEAST, replicas: 3 }));
  });
});
