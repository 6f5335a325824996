import { expect, test } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { buildPodTemplate } from '../../src/kube/manifests/pod.ts';
import { run } from '../support/programs.ts';
import { GOOD_SPECS } from '../support/specs.ts';
import { render } from './helm.ts';

const endpoint = 'http://collector.tracing:4318';
const withEnv = (env, ...others) => ({ spec: { containers: [...others, { name: 'worker', env }] } });
const HOST_IP = { name: 'HOST_IP', valueFrom: { fieldRef: { fieldPath: 'status.hostIP' } } };

/** What the operator gets, once the kubelet has expanded its arguments. */
async function templateOf(values) {
  const [{ args }] = (await render(values))['Deployment ops/drover'].spec.template.spec.containers;
  const flag = args.find((arg) => arg.startsWith('--worker-template='));
  return (
    flag &&
    JSON.parse(flag.replace(/^[^=]*=/, '').replace(/\$\$|\$\(\w+\)/g, (found) => (found === '$$' ? '$' : '')))
  );
}

function podOf(template, changes = {}): any {
  const spec: any = parseSpec({ ...GOOD_SPECS[0].spec, ...changes });
  const image = { image: 'drover', pullPolicy: 'Never', pullSecrets: [] };
  return buildPodTemplate(
    { name: 'mail', namespace: 'shop' },
    { spec, image, defaults: { template }, annotations: {} },
  ).spec;
}

/** The worker's variables as the kubelet gives them, with the name of a field for its value. */
function variablesOf({ containers: [{ env }] }) {
  const known = {};
  for (const { name, value, valueFrom } of env)
    known[name] =
      valueFrom?.fieldRef.fieldPath ?? value.replace(/\$\((\w+)\)/g, (all, other) => known[other] ?? all);
  return known;
}

test('without an endpoint, the operator gets nothing new', async () => {
  expect(await templateOf({ tracing: { sampleRatio: 0.5 } })).toBeUndefined();
  const workerTemplate = withEnv([HOST_IP]);
  expect(await templateOf({ workerTemplate, tracing: null })).toEqual(workerTemplate);
});

test("an endpoint reaches the worker in any image, and not an HTTP handler's container", async () => {
  const template = await templateOf({ tracing: { endpoint } });
  const expected = {
    DROVER_WORKER_ID: 'metadata.name',
    DROVER_NAMESPACE: 'metadata.namespace',
    OTEL_EXPORTER_OTLP_ENDPOINT: endpoint,
    OTEL_RESOURCE_ATTRIBUTES: 'k8s.namespace.name=metadata.namespace,k8s.pod.name=metadata.name',
  };
  expect(variablesOf(podOf(template))).toEqual(expected);
  expect(variablesOf(podOf(template, { image: 'team/mail' }))).toEqual(expected);
  const served = podOf(template, {
    handler: { http: { url: 'http://127.0.0.1:8080/' } },
    template: { spec: { containers: [{ name: 'app', image: 'team/app' }] } },
  });
  expect([variablesOf(served), served.initContainers[0].env]).toEqual([expected, undefined]);
});

test("workerTemplate's variables and a group's win, and each can refer to its own", async () => {
  const sampler = { name: 'OTEL_TRACES_SAMPLER', value: 'always_on' };
  const proxy = { name: 'proxy', image: 'proxy' };
  const tracing = { endpoint: 'http://$(HOST_IP):4318', sampleRatio: 0 };
  const template = await templateOf({ tracing, workerTemplate: withEnv([HOST_IP, sampler], proxy) });
  expect(template.spec.containers[0]).toEqual(proxy);
  expect(variablesOf(podOf(template))).toMatchObject({
    OTEL_EXPORTER_OTLP_ENDPOINT: 'http://status.hostIP:4318',
    OTEL_TRACES_SAMPLER: 'always_on',
    OTEL_TRACES_SAMPLER_ARG: '0',
  });
  const own = withEnv([
    { name: 'COLLECTOR', value: 'mine' },
    { name: 'OTEL_EXPORTER_OTLP_ENDPOINT', value: 'http://$(COLLECTOR):4318' },
  ]);
  expect(variablesOf(podOf(template, { template: own }))).toMatchObject({
    OTEL_EXPORTER_OTLP_ENDPOINT: 'http://mine:4318',
  });
});

test('--set can give the ratio', async () => {
  const flags = ['--kube-version=1.34.0', `--set=tracing.endpoint=${endpoint},tracing.sampleRatio=0.01`];
  expect(await run('helm', ['template', 'charts/drover', ...flags])).toMatch(
    /parentbased_traceidratio.*0\.01/,
  );
});

test.each([
  [{ endpoint: 'collector:4318' }, 'such as http://collector.tracing:4318'],
  [{ endpoint: 'https://ada:secret@collector' }, 'Put a login in OTEL_EXPORTER_OTLP_HEADERS'],
  [{ endpoint: `${endpoint}/v1/traces` }, 'must not end in /v1/traces'],
  [{ endpoint, sampleRatio: 10 }, 'sampleRatio'],
  [{ endpoint, sampleRatio: '1%' }, 'sampleRatio'],
])('Helm refuses %j', async (tracing, fault) => {
  await expect(render({ tracing })).rejects.toThrow(fault);
});
