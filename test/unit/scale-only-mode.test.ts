// What a cluster would take minutes to show of a scale-only group.
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { selectorOf } from '../../src/kube/workloads.ts';
import { ScaleOnlyMode } from '../../src/operator/scale-only-mode.ts';

test('a workload with no ready pod is TargetNotReady after five minutes, and until one is ready', async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const owner = { name: 'mail', namespace: 'shop', uid: 'group' };
  const workload = {
    metadata: { uid: 'workload', labels: { 'drover.dev/scaled-by': 'mail' } },
    spec: { replicas: 1 },
    status: { replicas: 1, readyReplicas: 0 },
  };
  const cluster = {
    cache: { deployments: new Map(), workloads: { Deployment: new Map([['shop/mailer', workload]]) } },
    autoscalers: { of: async () => undefined },
  };
  const spec: any = parseSpec({
    source: { rabbitmq: { secretName: 'broker', queue: 'mail' } },
    scaleTargetRef: { name: 'mailer' },
    replicas: 1,
  });
  const context: any = { cluster, owner, reconcile: { soon() {}, atOnce() {} } };
  const mode = new ScaleOnlyMode(context, { metadata: owner } as any, spec.scaleTargetRef);
  onTestFinished(() => mode.supervisor.stop());
  const source = { problem: { reason: 'SecretNotFound', message: '' } };
  async function reasonAfter(seconds) {
    vi.advanceTimersByTime(seconds * 1000);
    await mode.converge(spec, { resolve: async () => ({ source }) } as any);
    return mode.facts.target?.problem?.reason;
  }
  expect([await reasonAfter(0), await reasonAfter(299), await reasonAfter(2)]).toEqual([
    undefined,
    undefined,
    'TargetNotReady',
  ]);
  workload.status.readyReplicas = 1;
  expect(await reasonAfter(1)).toBeUndefined();
});

test("the status has the workload's selector as kubectl takes it", () => {
  const selector = {
    matchLabels: { app: 'mail' },
    matchExpressions: [
      { key: 'tier', operator: 'NotIn', values: ['web', 'db'] },
      { key: 'team', operator: 'Exists' },
      { key: 'canary', operator: 'DoesNotExist' },
    ],
  };
  expect(selectorOf({ spec: { selector } } as any)).toBe('app=mail,tier notin (web,db),team,!canary');
});
