import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { expect, test } from 'vitest';
import { WORKER_PORT } from '../../src/api/names.ts';
import { labelsOf } from '../../src/kube/manifests/metadata.ts';
import { run } from '../support/programs.ts';
import { dashboard } from '../support/prometheus.ts';
import { scratch } from '../support/scratch.ts';
import { render } from './helm.ts';

const ON = { enabled: true };
const EVERYTHING = {
  podDisruptionBudget: ON,
  podMonitor: ON,
  prometheusRule: ON,
  dashboard: ON,
  networkPolicy: { ingress: ON, egress: ON, workerNamespaces: ['shop'] },
};
const PROMETHEUS = { namespaceSelector: { matchLabels: { team: 'monitoring' } } };
const inNamespace = (name) => ({ matchLabels: { 'kubernetes.io/metadata.name': name } });
const tcp = (port) => ({ port, protocol: 'TCP' });
const podOf = (objects) => objects['Deployment ops/drover'].spec.template;

test.each([{}, EVERYTHING])('helm lint passes: %#', async (values) => {
  const output = await run('helm', ['lint', '--strict', 'charts/drover', '-f', '-'], JSON.stringify(values));
  expect(output).toContain('0 chart(s) failed');
});

test('the list that Helm makes of --set shards={} names no shard', async () => {
  expect(await render({ ...EVERYTHING, shards: [''] })).toEqual(await render(EVERYTHING));
});

test('each shard has its own Deployment, Lease and budget, and all are scraped', async () => {
  const objects = await render({ ...EVERYTHING, shards: ['a', 'b'] });
  const names = ['drover', 'drover-shard-a', 'drover-shard-b'];
  const specs = names.map((name) => objects[`Deployment ops/${name}`].spec);
  const selected = ({ matchLabels, matchExpressions = [] as any[] }) =>
    names.filter((_, index) => {
      const { labels } = specs[index].template.metadata;
      return (
        Object.entries(matchLabels).every(([key, value]) => labels[key] === value) &&
        matchExpressions.every(({ key, values }) => values.includes(labels[key]))
      );
    });
  expect(
    specs.map(({ template }) => template.spec.containers[0].args.filter((arg) => /lease|shard/.test(arg))),
  ).toEqual([
    ['--lease=ops/drover', '--except-shards=a', '--except-shards=b'],
    ['--lease=ops/drover-shard-a', '--shard=a'],
    ['--lease=ops/drover-shard-b', '--shard=b'],
  ]);
  for (const [index, name] of names.entries())
    for (const { selector } of [specs[index], objects[`PodDisruptionBudget ops/${name}`].spec])
      expect(selected(selector)).toEqual([name]);
  expect(selected(objects['PodMonitor ops/drover'].spec.selector)).toEqual(names);
  expect(selected(objects['NetworkPolicy ops/drover-egress'].spec.podSelector)).toEqual(names);
  expect(objects['Role ops/drover-lease'].rules[1].resourceNames).toEqual(names);
});

test('by default, nothing optional is installed', async () => {
  expect(Object.keys(await render()).sort()).toEqual([
    'ClusterRole drover',
    'ClusterRole drover-edit',
    'ClusterRole drover-view',
    'ClusterRoleBinding drover',
    'CustomResourceDefinition consumergroups.drover.dev',
    'Deployment ops/drover',
    'Role ops/drover-lease',
    'RoleBinding ops/drover-lease',
    'ServiceAccount ops/drover',
  ]);
});

test('two replicas on different nodes share a Lease, and may change no other', async () => {
  const objects = await render();
  expect(objects['Deployment ops/drover'].spec).toMatchObject({
    replicas: 2,
    strategy: { type: 'RollingUpdate', rollingUpdate: { maxUnavailable: 0 } },
  });
  const { containers, affinity } = podOf(objects).spec;
  expect(containers[0].args).toEqual([
    'operator',
    '--lease=ops/drover',
    '--worker-image=drover:0.1.0',
    '--worker-image-pull-policy=IfNotPresent',
  ]);
  expect(affinity.podAntiAffinity.preferredDuringSchedulingIgnoredDuringExecution).toMatchObject([
    { podAffinityTerm: { topologyKey: 'kubernetes.io/hostname' } },
  ]);
  const leases = { apiGroups: ['coordination.k8s.io'], resources: ['leases'] };
  expect(objects['Role ops/drover-lease'].rules).toEqual([
    { ...leases, verbs: ['create'] },
    { ...leases, resourceNames: ['drover'], verbs: ['get', 'update'] },
  ]);
  expect(objects['RoleBinding ops/drover-lease']).toMatchObject({
    roleRef: { kind: 'Role', name: 'drover-lease' },
    subjects: [{ name: 'drover', namespace: 'ops' }],
  });
});

test("the pod takes the user's values", async () => {
  const placement = {
    affinity: { nodeAffinity: {} },
    nodeSelector: { pool: 'system' },
    tolerations: [{ operator: 'Exists' }],
    priorityClassName: 'high',
    imagePullSecrets: [{ name: 'pull' }],
  };
  const digest = `sha256:${'a'.repeat(64)}`;
  const objects = await render({
    ...placement,
    replicaCount: 0,
    image: { digest },
    podLabels: { team: 'a' },
  });
  const { metadata, spec } = podOf(objects);
  expect(objects['Deployment ops/drover'].spec.replicas).toBe(0);
  expect(metadata.labels.team).toBe('a');
  expect(spec).toMatchObject({ ...placement, containers: [{ image: `drover@${digest}` }] });
  expect(spec.affinity).toEqual(placement.affinity);
  expect(spec.containers[0].args).toContain('--worker-image-pull-secrets=pull');
});

test("the user's variables, volumes and security contexts go over the chart's", async () => {
  const extraEnv = [{ name: 'UV_THREADPOOL_SIZE', value: '4' }];
  const extraVolumes = [{ name: 'ca', configMap: { name: 'ca' } }];
  const extraVolumeMounts = [{ name: 'ca', mountPath: '/ca' }];
  const { spec } = podOf(
    await render({
      extraEnv,
      extraVolumes,
      extraVolumeMounts,
      podSecurityContext: { runAsUser: 1_000_650_000 },
      securityContext: { readOnlyRootFilesystem: false },
    }),
  );
  expect(spec).toMatchObject({
    volumes: extraVolumes,
    securityContext: {
      runAsUser: 1_000_650_000,
      runAsNonRoot: true,
      seccompProfile: { type: 'RuntimeDefault' },
    },
    containers: [
      {
        env: [{ name: 'DROVER_LOG_LEVEL', value: 'info' }, ...extraEnv],
        volumeMounts: extraVolumeMounts,
        securityContext: { readOnlyRootFilesystem: false, capabilities: { drop: ['ALL'] } },
      },
    ],
  });
});

test("a topology spread selects the operator's pods, unless it has a selector", async () => {
  const spread = { maxSkew: 1, topologyKey: 'zone', whenUnsatisfiable: 'DoNotSchedule' };
  const own = { ...spread, labelSelector: { matchLabels: { tier: 'system' } } };
  const objects = await render({ podDisruptionBudget: ON, topologySpreadConstraints: [spread, own] });
  expect(podOf(objects).spec.topologySpreadConstraints).toEqual([
    { ...spread, labelSelector: objects['PodDisruptionBudget ops/drover'].spec.selector },
    own,
  ]);
});

test('commonLabels reach every object, and cannot break a selector', async () => {
  const annotations = { owner: 'platform' };
  const objects = await render({
    ...EVERYTHING,
    crds: { enabled: false },
    commonLabels: { team: 'a', 'app.kubernetes.io/name': 'other' },
    serviceAccount: { annotations },
  });
  for (const { metadata } of [...Object.values(objects), podOf(objects)])
    expect(metadata.labels).toMatchObject({ team: 'a', 'app.kubernetes.io/name': 'drover' });
  expect(objects['ServiceAccount ops/drover'].metadata.annotations).toEqual(annotations);
});

test("the workers' template and user ids reach the operator as flags", async () => {
  const worker = { name: 'worker', livenessProbe: null, env: [{ name: 'ID', value: '$(POD)' }] };
  const objects = await render({
    workerTemplate: { spec: { containers: [worker] } },
    workerUserIds: 'assigned',
  });
  expect(podOf(objects).spec.containers[0].args.slice(-2)).toEqual([
    '--worker-template={"spec":{"containers":[{"env":[{"name":"ID","value":"$$(POD)"}],"livenessProbe":null,"name":"worker"}]}}',
    '--worker-user-ids=assigned',
  ]);
});

test('the Python image and the delivery of the worker reach the operator as flags', async () => {
  const objects = await render({ pythonImage: 'mirror/python:3', workerDelivery: 'imageVolume' });
  expect(podOf(objects).spec.containers[0].args.slice(-2)).toEqual([
    '--worker-delivery=imageVolume',
    '--python-image=mirror/python:3',
  ]);
});

test('the limits on logins reach the operator as flags', async () => {
  const objects = await render({ allowConnection: false, awsRoleHosts: ['*.a.test', 'b.test'] });
  expect(podOf(objects).spec.containers[0].args.slice(-3)).toEqual([
    '--aws-role-hosts=*.a.test',
    '--aws-role-hosts=b.test',
    '--forbid-connection',
  ]);
});

test("the queues for the operator's role reach it as flags, and each must name one namespace", async () => {
  const objects = await render({ awsRoleQueues: ['shop/shop-*', 'ops/123456789012/jobs.fifo'] });
  expect(podOf(objects).spec.containers[0].args.slice(-2)).toEqual([
    '--aws-role-queues=shop/shop-*',
    '--aws-role-queues=ops/123456789012/jobs.fifo',
  ]);
  for (const entry of ['jobs', '*/jobs'])
    await expect(render({ awsRoleQueues: [entry] })).rejects.toThrow(/awsRoleQueues/);
});

test.each(['shop', 'ops', '123'])(
  'watching only the namespace %s needs nothing cluster-wide',
  async (name) => {
    const objects = await render({ ...EVERYTHING, watchNamespace: name, crds: { enabled: false } });
    expect(Object.values(objects).filter(({ metadata }) => typeof metadata.namespace !== 'string')).toEqual(
      [],
    );
    expect(podOf(objects).spec.containers[0].args).toContain(`--namespace=${name}`);
    expect(objects[`Role ${name}/drover`].rules).toEqual((await render())['ClusterRole drover'].rules);
    expect(objects[`RoleBinding ${name}/drover`]).toMatchObject({
      roleRef: { kind: 'Role', name: 'drover' },
      subjects: [{ name: 'drover', namespace: 'ops' }],
    });
    expect(objects).toHaveProperty(['Role ops/drover-lease']);
    expect(objects['PodMonitor ops/drover-workers'].spec.namespaceSelector).toEqual({ matchNames: [name] });
    expect(objects['NetworkPolicy ops/drover-egress'].spec.egress[2].to).toMatchObject([
      { namespaceSelector: inNamespace(name) },
    ]);
  },
);

test('a list of namespaces gets Roles in each, and the monitors and policies follow it', async () => {
  const values = { ...EVERYTHING, watchNamespaces: ['shop', 'mail'], crds: { enabled: false } };
  const [objects, clusterWide] = await Promise.all([render({ ...values, watchNamespace: 'shop' }), render()]);
  expect(Object.values(objects).filter(({ metadata }) => !metadata.namespace)).toEqual([]);
  expect(podOf(objects).spec.containers[0].args.filter((arg) => arg.startsWith('--namespace'))).toEqual([
    '--namespace=shop',
    '--namespace=mail',
  ]);
  const rulesOf = (name) => clusterWide[`ClusterRole ${name}`].rules;
  for (const name of values.watchNamespaces) {
    expect(objects[`Role ${name}/drover`].rules).toEqual(rulesOf('drover'));
    expect(objects[`RoleBinding ${name}/drover`].subjects).toMatchObject([
      { name: 'drover', namespace: 'ops' },
    ]);
    expect(objects[`Role ${name}/drover-view`].rules).toEqual(rulesOf('drover-view'));
    expect(objects[`Role ${name}/drover-edit`].rules).toEqual([
      ...rulesOf('drover-view'),
      ...rulesOf('drover-edit'),
    ]);
  }
  expect(objects['PodMonitor ops/drover-workers'].spec.namespaceSelector).toEqual({
    matchNames: ['shop', 'mail'],
  });
  expect(objects['NetworkPolicy ops/drover-egress'].spec.egress[2].to).toMatchObject([
    { namespaceSelector: inNamespace('shop') },
    { namespaceSelector: inNamespace('mail') },
  ]);
});

test.each([
  ['portForward', { resources: ['pods/portforward'] }],
  ['dryRunPods', { resources: ['pods'], verbs: ['create'] }],
])('rbac.%s: false takes away that right alone', async (name, rule) => {
  const rulesOf = async (rbac) => (await render({ rbac }))['ClusterRole drover'].rules;
  const [all, others] = await Promise.all([rulesOf({}), rulesOf({ [name]: false })]);
  expect(all.filter((one) => !others.some((other) => isDeepStrictEqual(one, other)))).toMatchObject([rule]);
});

test.each([
  ['ClusterRole drover', []],
  ['Role shop/drover', ['shop']],
])(
  'rbac.scaleWorkloads adds a flag, and to %s no write but that of a size',
  async (role, watchNamespaces) => {
    const [off, on] = await Promise.all(
      [{}, { scaleWorkloads: true }].map((rbac) => render({ rbac, watchNamespaces })),
    );
    const added = on[role].rules.filter(
      (one) => !off[role].rules.some((other) => isDeepStrictEqual(one, other)),
    );
    expect(added.map(({ verbs, resources }) => `${verbs} ${resources}`)).toEqual([
      'patch deployments/scale,statefulsets/scale',
      'get,list,watch statefulsets',
      'list horizontalpodautoscalers',
      'list scaledobjects',
    ]);
    const [before, after] = [off, on].map((objects) => podOf(objects).spec.containers[0].args);
    expect(after).toEqual([...before, '--scale-workloads']);
  },
);

test('an upgrade with --reuse-values, which lacks the newer defaults, gives the same objects', async () => {
  const chart = join(scratch(), 'drover');
  cpSync('charts/drover', chart, { recursive: true });
  const oldest = {
    image: { repository: 'drover', pullPolicy: 'IfNotPresent' },
    crds: ON,
    rbac: { aggregate: true },
    logLevel: 'info',
    resources: podOf(await render()).spec.containers[0].resources,
  };
  writeFileSync(join(chart, 'values.yaml'), JSON.stringify(oldest));
  for (const values of [{}, EVERYTHING]) expect(await render(values, chart)).toEqual(await render(values));
});

test("each selector picks the operator's pods or the workers', even of a group named drover", async () => {
  const objects = await render(EVERYTHING);
  const pods = {
    operator: podOf(objects).metadata.labels,
    worker: { ...labelsOf({ name: 'drover', namespace: 'ops' }), 'app.kubernetes.io/instance': 'drover' },
  };
  const picks = ({ matchLabels, matchExpressions = [] }) =>
    Object.keys(pods).filter(
      (pod) =>
        Object.entries(matchLabels).every(([key, value]) => pods[pod][key] === value) &&
        matchExpressions.every(({ key }) => key in pods[pod]),
    );
  const [egress, workers] = ['ops/drover-egress', 'shop/drover-workers'].map(
    (name) => objects[`NetworkPolicy ${name}`].spec,
  );
  const ofOperator = [
    objects['PodDisruptionBudget ops/drover'].spec.selector,
    objects['PodMonitor ops/drover'].spec.selector,
    objects['NetworkPolicy ops/drover-ingress'].spec.podSelector,
    egress.podSelector,
    workers.ingress[0].from[0].podSelector,
  ];
  const ofWorkers = [
    objects['PodMonitor ops/drover-workers'].spec.selector,
    egress.egress[2].to[0].podSelector,
    workers.podSelector,
  ];
  expect(ofOperator.map(picks)).toEqual(ofOperator.map(() => ['operator']));
  expect(ofWorkers.map(picks)).toEqual(ofWorkers.map(() => ['worker']));
});

test("the PodMonitors name the pods' ports, and have the user's labels", async () => {
  const labels = { release: 'prometheus', 'app.kubernetes.io/component': 'metrics' };
  const objects = await render({ podMonitor: { enabled: true, interval: '5s', labels } });
  expect(podOf(objects).spec.containers[0].ports).toEqual([{ name: 'health', containerPort: 9751 }]);
  expect(objects['PodMonitor ops/drover']).toMatchObject({
    metadata: { labels },
    spec: { podMetricsEndpoints: [{ port: 'health', interval: '5s' }] },
  });
  expect(objects['PodMonitor ops/drover-workers']).toMatchObject({
    metadata: { labels },
    spec: { namespaceSelector: { any: true }, podMetricsEndpoints: [{ port: 'drover', interval: '5s' }] },
  });
});

test("the dashboard reaches Grafana's sidecar as it is", async () => {
  const annotations = { grafana_folder: 'Queues' };
  const objects = await render({ dashboard: { enabled: true, namespace: 'grafana', annotations } });
  const { metadata, data } = objects['ConfigMap grafana/drover-dashboard'];
  expect(metadata).toMatchObject({ labels: { grafana_dashboard: '1' }, annotations });
  expect(JSON.parse(data['drover.json'])).toEqual(dashboard());
});

test('with no scrapers, nobody may reach the operator', async () => {
  const { spec } = (await render({ networkPolicy: { ingress: ON } }))['NetworkPolicy ops/drover-ingress'];
  expect([spec.policyTypes, spec.ingress]).toEqual([['Ingress'], undefined]);
});

test("the NetworkPolicies open what Drover needs, and the user's peers", async () => {
  const [dns, api, broker] = [1, 2, 3].map((host) => [{ ipBlock: { cidr: `192.0.2.${host}/32` } }]);
  const rules = [{ to: broker, ports: [tcp(5672)] }];
  const objects = await render({
    networkPolicy: {
      scrapers: [PROMETHEUS],
      ingress: ON,
      egress: { enabled: true, rules, dnsServers: dns, apiServers: api, apiServerPorts: [8443] },
      workerNamespaces: ['shop', 'mail'],
    },
  });
  expect(objects['NetworkPolicy ops/drover-ingress'].spec.ingress).toEqual([
    { from: [PROMETHEUS], ports: [tcp(9751)] },
  ]);
  expect(objects['NetworkPolicy ops/drover-egress'].spec.egress).toEqual([
    { to: dns, ports: [{ port: 53, protocol: 'UDP' }, tcp(53)] },
    { to: api, ports: [tcp(8443)] },
    { to: [{ namespaceSelector: {}, podSelector: expect.anything() }], ports: [tcp(WORKER_PORT)] },
    ...rules,
  ]);
  for (const namespace of ['shop', 'mail']) {
    expect(objects[`NetworkPolicy ${namespace}/drover-workers`].spec.ingress).toMatchObject([
      { from: [{ namespaceSelector: inNamespace('ops') }, PROMETHEUS], ports: [tcp(WORKER_PORT)] },
    ]);
  }
});

test.each([
  ['replicas', { replicas: 2 }],
  ['replicaCount', { replicaCount: -1 }],
  ['watchNamespace', { watchNamespace: 'a,b' }],
  ['watchNamespaces', { watchNamespaces: 'shop' }],
  ['workerUserIds', { workerUserIds: true }],
  ['extraEnv', { extraEnv: { A: 'b' } }],
  ['enable', { podMonitor: { enable: true } }],
  ['interval', { podMonitor: { interval: 'often' } }],
  ['disabled', { prometheusRule: { disabled: ['NoSuchAlert'] } }],
  ['cidr', { networkPolicy: { scrapers: [{ cidr: '192.0.2.0/24' }] } }],
  ['too', { networkPolicy: { egress: { rules: [{ too: [] }] } } }],
  ['workerNamespaces', { networkPolicy: { workerNamespaces: [''] } }],
])('the schema refuses a wrong %s', async (name, values) => {
  await expect(render(values)).rejects.toThrow(new RegExp(`schema[^]*${name}`));
});

test('rbac.leaseReaders may read the one Lease, and nothing else', async () => {
  const subjects = [{ kind: 'Group', name: 'developers' }];
  const forReaders = async (values) =>
    Object.values(await render(values)).filter(({ metadata }) => metadata.name === 'drover-lease-reader');
  expect(await forReaders({})).toEqual([]);
  expect(await forReaders({ rbac: { leaseReaders: subjects } })).toMatchObject([
    { kind: 'Role', rules: [{ resources: ['leases'], resourceNames: ['drover'], verbs: ['get'] }] },
    { kind: 'RoleBinding', roleRef: { name: 'drover-lease-reader' }, subjects },
  ]);
});
