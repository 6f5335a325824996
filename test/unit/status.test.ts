import { expect, onTestFinished, test, vi } from 'vitest';
import { workerOf } from '../../src/kube/pod-state.ts';
import { CrashLoop } from '../../src/local/crash-loop.ts';
import { Reporter } from '../../src/operator/reporter.ts';
import { statusOf } from '../../src/operator/status.ts';

const VIEW = { replicas: 1, explanation: '', waiting: 0, running: 0, details: {} };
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
    earlierSources: [],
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

test('the status has the details, and leaves out what is unknown', () => {
  const details = { delayed: 15, blocked: 3, oldestWaitingSince: 10_000 };
  const known = status({ view: { details, longestRunningMs: 50_200, deadLetters: 4 } }, undefined, 100);
  expect(known).toMatchObject({ delayed: 15, blocked: 3, oldestWaiting: '1m30s', longestRunning: '50s' });
  const { delayed, blocked, oldestWaiting, longestRunning, deadLetters } = status(
    { view: { waiting: 7 } },
    known,
  );
  expect([delayed, blocked, oldestWaiting, longestRunning, deadLetters]).toEqual(Array(5).fill(undefined));
});

/** Offers a status each second for ten minutes, and gives those that were written, and the Events. */
async function writesOf(facts) {
  vi.useFakeTimers({ now: 0, toFake: ['Date', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const [writes, events]: any[][] = [[], []];
  const kube = {
    apply: async (_, object) => writes.push(object.status),
    post: async (_, { reason }) => events.push(reason),
  };
  const log = { child: () => ({ info() {}, warn() {} }) };
  const reporter = new Reporter(
    { kube, log } as any,
    { name: 'mail', namespace: 'shop', uid: '' },
    undefined,
  );
  for (let second = 0; second < 600; second++, vi.advanceTimersByTime(1000)) {
    await reporter.publish(status(facts(second), reporter.status, second));
  }
  return { writes, events };
}

test('an idle group is written once', async () => {
  expect((await writesOf(() => ({}))).writes).toHaveLength(1);
});

test('the startup time is written only with another change, and outlasts a view that lacks it', async () => {
  const { writes } = await writesOf((second) => ({
    view: { startupMs: second < 200 ? second * 1000 : undefined, waiting: Math.floor(second / 150) },
  }));
  expect(writes.map(({ startupTime }) => startupTime)).toEqual([undefined, '2m30s', '2m30s', '2m30s']);
});

test('a rate that wavers is written only with another change, but its start, its doubling and its end are', async () => {
  const rateAt = (second) => (second < 100 || second >= 500 ? 0 : (second < 300 ? 40 : 200) + (second % 20));
  const { writes } = await writesOf((second) => ({
    view: { handledPerSecond: rateAt(second), waiting: second < 215 ? 0 : 1 },
  }));
  expect(writes.map(({ handledPerSecond }) => handledPerSecond)).toEqual([0, 40, 55, 200, 0]);
});

test('ages that grow are written seldom, and a warning whose count changes is one Event', async () => {
  const { writes, events } = await writesOf((second) => ({
    view: {
      waiting: 5,
      longestRunningMs: 1000 + second * 1000,
      details: { oldestWaitingSince: -1000 },
      warnings: [{ reason: 'MessagesLeftBehind', message: second < 300 ? '5 are left' : '4 are left' }],
    },
  }));
  expect(writes.slice(0, 3).map(({ longestRunning }) => longestRunning)).toEqual(['1s', '6s', '11s']);
  expect(writes.length).toBeLessThan(45);
  expect(events).toEqual(['MessagesLeftBehind']);
});

test.each([
  ['twice, after 20 s, is not well 59 s on', 2, 137, 20, 59, 'WorkerCrashing'],
  ['twice, after 20 s, is well 61 s on', 2, 137, 20, 61, undefined],
  ['twice, after 90 s, is not well 170 s on', 2, 137, 90, 170, 'WorkerCrashing'],
  ['once is well at once', 1, 137, 20, 1, undefined],
  ['after a day is well at once', 5, 137, 86_400, 1, undefined],
  ['in good order is well at once', 5, 0, 20, 1, undefined],
])('a container that ended %s', (_, restartCount, exitCode, ranFor, upFor, reason) => {
  const at = (second) => new Date(second * 1000).toISOString();
  const container = {
    name: 'worker',
    ready: true,
    restartCount,
    state: { running: { startedAt: at(0) } },
    lastState: {
      terminated: { reason: 'OOMKilled', exitCode, startedAt: at(-10 - ranFor), finishedAt: at(-10) },
    },
  };
  const { fault, crashLoop } = workerOf(
    { metadata: {}, status: { containerStatuses: [container] } } as any,
    upFor * 1000,
  );
  expect([fault, crashLoop?.reason]).toEqual([undefined, reason]);
});

test('processes are in a crash loop once a replacement dies too, until one has stayed up', () => {
  const [loop, crash] = [new CrashLoop(), { reason: 'WorkerCrashed', message: '' }];
  loop.note('a', crash, ['b'], 0);
  loop.note('b', crash, [], 0);
  expect(loop.problemAt(1)).toBeUndefined();
  loop.note('c', crash, [], 40_000);
  expect([119_000, 121_000].map((now) => loop.problemAt(now)?.reason)).toEqual(['WorkerCrashing', undefined]);
});
