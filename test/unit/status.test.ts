import { expect, test } from 'vitest';
import { workerOf } from '../../src/kube/pod-state.ts';
import { statusOf } from '../../src/operator/status.ts';

const VIEW = { replicas: 1, explanation: '', waiting: 0, running: 0 };
const ROLLED_OUT = { observedGeneration: 1, replicas: 1, updatedReplicas: 1, readyReplicas: 1 };

function status(
  { generation = 1, view = {}, deployment = {}, problem = undefined as any },
  previous?,
  second = 0,
) {
  const facts = {
    group: { name: 'mail', namespace: 'shop', generation },
    view: { ...VIEW, ...view },
    deployment: { metadata: { generation: 1 }, status: { ...ROLLED_OUT, ...deployment } },
    problem,
  };
  return statusOf(facts as any, previous, new Date(second * 1000));
}
const summary = ({ conditions }: any) =>
  conditions.map(({ type, status: value, reason }) => `${type}=${value} ${reason}`);

test('a new spec is Ready only once it has rolled out', () => {
  const rolling = { generation: 2, deployment: { replicas: 2 } };
  expect(summary(status(rolling, status({})))).toEqual([
    'Ready=Unknown Starting',
    'Reconciling=True Starting',
  ]);
  expect(summary(status({ generation: 2 }, status(rolling)))).toEqual(['Ready=True Working']);
});

test('waking from zero is not a loss of readiness', () => {
  const idle = status({ view: { replicas: 0 } });
  expect(summary(idle)).toEqual(['Ready=True Idle']);
  expect(summary(status({ deployment: { readyReplicas: 0 } }, idle))).toEqual(['Ready=True Starting']);
});

test('only a fault that needs an edit stalls', () => {
  const withFault = (reason) => summary(status({ problem: { reason, message: '' } }));
  expect(withFault('InvalidSpec')).toEqual(['Ready=False InvalidSpec', 'Stalled=True InvalidSpec']);
  expect(withFault('LoginRefused')).toEqual(['Ready=False LoginRefused', 'Reconciling=True LoginRefused']);
});

test('the transition time moves only when the status flips', () => {
  const idle = status({ view: { replicas: 0 } });
  const timeAfter = (facts) => status(facts, idle, 9).conditions?.[0].lastTransitionTime;
  expect([timeAfter({}), timeAfter({ problem: { reason: 'Any', message: '' } })]).toEqual([
    '1970-01-01T00:00:00Z',
    '1970-01-01T00:00:09Z',
  ]);
});

test('a pod that stays pending is a fault after two minutes', () => {
  const pod: any = {
    metadata: { name: 'mail-1', creationTimestamp: '1970-01-01T00:00:00Z' },
    status: { phase: 'Pending' },
  };
  expect([119_000, 121_000].map((now) => workerOf(pod, now).fault?.reason)).toEqual([
    undefined,
    'WorkerCannotStart',
  ]);
});
