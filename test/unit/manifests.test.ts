import { expect, test } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { buildPodTemplate } from '../../src/kube/manifests/pod.ts';
import { GOOD_SPECS } from '../support/specs.ts';

function podOf(changes = {}): any {
  const image = { image: 'drover:1', pullPolicy: 'IfNotPresent', pullSecrets: [] };
  const spec = parseSpec({ ...GOOD_SPECS[0].spec, ...changes });
  return JSON.parse(
    JSON.stringify(
      buildPodTemplate({ name: 'mail', namespace: 'shop' }, { spec, image, annotations: { hash: 'a' } }),
    ),
  );
}
const workerOf = (fields) =>
  podOf({ template: { spec: { containers: [{ name: 'worker', ...fields }] } } }).spec.containers[0];

test('live settings and scaling are no part of the pod', () => {
  expect(
    podOf({
      config: { a: 1 },
      concurrency: 1,
      timeout: '50m',
      retry: { attempts: 1 },
      scaling: { maxReplicas: 3 },
      paused: true,
    }),
  ).toEqual(podOf());
});

test('the grace period is an hour, or more where the timeout needs it', () => {
  const hours = (timeout) => podOf({ timeout }).spec.terminationGracePeriodSeconds / 3600;
  expect(['1s', '59m', '1h', '1d'].map(hours)).toEqual([1, 1, 2, 25]);
});

test('a template adds to lists by name, replaces values and removes with null', () => {
  const worker = workerOf({
    image: 'own',
    env: [{ name: 'A', value: 'b' }],
    livenessProbe: null,
    readinessProbe: { exec: { command: ['true'] } },
  });
  expect([worker.image, worker.env.map(({ name }) => name), worker.livenessProbe]).toEqual([
    'own',
    ['DROVER_WORKER_ID', 'A'],
    undefined,
  ]);
  expect(Object.keys(worker.readinessProbe)).not.toContain('httpGet');
});

test('a template cannot take away what Drover needs', () => {
  const pod = podOf({
    template: {
      metadata: { labels: { 'drover.dev/group': 'other' }, annotations: { hash: 'b' } },
      spec: {
        containers: [{ name: 'worker', args: [] }],
        volumes: [{ name: 'drover-secret', emptyDir: {} }],
      },
    },
  });
  expect(pod).toEqual(podOf());
});

test("a default request never exceeds the user's limit", () => {
  expect(workerOf({ resources: { limits: { memory: '80Mi' } } }).resources).toEqual({
    limits: { memory: '80Mi' },
    requests: { cpu: '50m' },
  });
});

test("an HTTP handler's containers become restricted sidecars, after the user's init containers", () => {
  const template = {
    spec: { containers: [{ name: 'server', image: 'web' }], initContainers: [{ name: 'migrate' }] },
  };
  const { spec } = podOf({ handler: { http: { url: 'http://127.0.0.1/' } }, template });
  expect(spec.containers).toMatchObject([{ name: 'worker' }]);
  expect(spec.initContainers).toMatchObject([
    { name: 'migrate' },
    { name: 'server', restartPolicy: 'Always', securityContext: { allowPrivilegeEscalation: false } },
  ]);
});

test('a template of the wrong shape is refused with its field', () => {
  expect(() => podOf({ template: { spec: { containers: { name: 'worker' } } } })).toThrow(
    'spec.template.spec.containers',
  );
});

test('the worker is not the first process of its container, which could miss an early SIGTERM', () => {
  expect(podOf().spec.shareProcessNamespace).toBe(true);
});
