import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { freshnessOf } from '../../src/tools/cluster/freshness.ts';
import { reportOn, withWorkersFigures } from '../../src/tools/status/report.ts';
import { describeReport } from '../../src/tools/status/text.ts';
import { GOOD_SPECS } from '../support/specs.ts';

const spec = parseSpec({ ...GOOD_SPECS[0].spec, concurrency: 10, scaling: { maxReplicas: 1 } });
const at = (second) => new Date(second * 1000).toISOString();
const worker = (report, state = 'Ready') => ({
  name: state,
  state,
  startedAt: 0,
  restarts: 0,
  report: { running: 0, handled: 0, failed: 0, ...report },
});

/** On a group that is at its limit of one worker, from two looks. `now` has what differs in the second. */
function report(before, now = {}, seconds = 2, source = spec.source, timeout = spec.timeout) {
  const state = {
    isSupervised: true,
    waiting: 0,
    running: 0,
    delayed: 0,
    blocked: 0,
    readyReplicas: 1,
    desiredReplicas: 1,
    workers: [],
    events: [],
    blindSpots: [],
    ...before,
  };
  const group = { name: 'mail', namespace: 'shop', isInCluster: true, spec: { ...spec, source, timeout } };
  return reportOn(group, withWorkersFigures({ ...state, ...now, at: seconds * 1000 }), [{ ...state, at: 0 }]);
}
const verdict = (reason, message) => ({ reason, message: expect.stringMatching(message) });

test('delayed messages are not taken for an empty queue, and come with their error', () => {
  expect(report({ delayed: 15, lastError: 'No route' })).toMatchObject({
    verdict: verdict('Delayed', /^15 messages are delayed.*No route$/),
    drainSeconds: undefined,
  });
});

test('a rollout shows, with the revision of each worker while they differ', () => {
  const text = (state) => describeReport(report(state)).join('\n');
  const stable = { ...worker({}), revision: 'old' };
  const rollout = { phase: 'Canary', latest: 'new', stable: 'old', message: 'It is on \u001b[31mtrial.' };
  const canary = text({ revision: 'old', rollout, workers: [stable, { ...stable, revision: 'new' }] });
  expect(canary).toContain('Revision: old\nRollout of new: Canary. It is on  [31mtrial.');
  expect(canary).toMatch(/REVISION.*\n.* old\n.* new$/);
  const complete = text({ revision: 'old', rollout: { ...rollout, phase: 'Complete' }, workers: [stable] });
  expect(complete).toContain('Revision: old');
  expect(complete).not.toMatch(/Rollout|REVISION/);
});

test('an idle group speaks of retries only where they cannot be counted', () => {
  expect(report({}).verdict.message).toBe('Nothing waits or runs.');
  expect(report({ delayed: undefined }).verdict).toMatchObject(verdict('Idle', /retry.*unknown/));
});

test('a figure that is unknown shows as a question mark', () => {
  const unknown = report({ waiting: 3, running: undefined, delayed: undefined, blocked: undefined });
  for (const row of ['Running', 'Blocked', 'Delayed', 'Oldest waiting', 'Longest running', 'Dead letters'])
    expect(describeReport(unknown).join('\n')).toMatch(new RegExp(`^${row} +\\?`, 'm'));
});

test('the messages of one key take as long as they do one after another, whatever else is handled', () => {
  const chain = { running: 1, blocked: 4303, longestChain: { name: 'ada', length: 4303 }, handlingMs: 60 };
  for (const handled of [34, 2000]) {
    const running = handled > 34 ? 100 : 1;
    const { verdict: given, drainSeconds } = report(
      { ...chain, running, workers: [worker({})] },
      { workers: [worker({ handled })] },
    );
    expect(given).toMatchObject(
      verdict('Blocked', /^4303 messages.*"ada".*about 4m.*More workers would not help/),
    );
    expect(drainSeconds).toBeGreaterThan(240);
  }
});

test('messages that are blocked over many keys are a backlog like any other', () => {
  const many = {
    waiting: 1000,
    running: 10,
    blocked: 9000,
    longestChain: { name: 'ada', length: 9 },
    handlingMs: 100,
  };
  expect(report(many)).toMatchObject({ verdict: { reason: 'Draining' }, drainSeconds: 101 });
});

test.each([
  ['one partition', 1, 1000, 'Blocked', 100],
  ['more partitions than slots', 10, 50, 'Draining', 10],
])('on Kafka, blocked records of %s are not counted twice', (_, running, length, reason, drainSeconds) => {
  const state = {
    waiting: 1000 - running,
    blocked: 980,
    running,
    longestChain: { name: 'mail:0', length },
    handlingMs: 100,
  };
  expect(report(state, {}, 2, { kafka: { secretName: 'a', topics: ['mail'], group: 'a' } })).toMatchObject({
    verdict: { reason },
    waiting: 1000 - running,
    drainSeconds,
  });
});

test('an error is not shown for as long as its worker lives', () => {
  const workers = [
    worker({
      handled: 9,
      failed: 1,
      commonError: 'No route',
      lastError: { message: 'No route', time: at(0) },
    }),
  ];
  expect([2, 61].map((seconds) => report({ workers }, {}, seconds).lastError)).toEqual([
    'No route',
    undefined,
  ]);
});

test('a key that waits for a retry has no time to drain', () => {
  expect(report({ blocked: 40, delayed: 1, lastError: 'No route' })).toMatchObject({
    verdict: { ...verdict('Blocked', /waits for its retry.*No route/), isWell: false },
    drainSeconds: undefined,
  });
});

test.each([
  ['from the start', { finished: 0, busyMs: 300_000 }],
  ['after others were quick', { handled: 500, finished: 500, busyMs: 305_000 }],
])('a handler that hangs %s is named, on a pod that drains too, and gets no more workers', (_, totals) => {
  const hung = (count) => ({ running: count, longestRunning: { ms: 50_000, count } });
  const workers = [worker({ ...hung(6), ...totals }), worker({ ...hung(4), busyMs: 200_000 }, 'Draining')];
  const { verdict: given, longestRunningSeconds } = report({
    waiting: 70,
    running: 10,
    handlingMs: 90_000,
    workers,
  });
  expect(given).toMatchObject({
    ...verdict('LongRunning', /^10 messages have run for 50s\./),
    isWell: false,
  });
  expect([given.message.includes('raise'), longestRunningSeconds]).toEqual([false, 50]);
});

test('the first messages of a group that expects slow ones are no fault', () => {
  const first = worker({ running: 10, finished: 0, longestRunning: { ms: 50_000, count: 10 } });
  expect(
    report({ waiting: 70, running: 10, workers: [first] }, {}, 2, spec.source, '1h').verdict,
  ).toMatchObject({
    reason: 'LongRunning',
    isWell: true,
  });
});

test('a handler that is always slow does get more workers', () => {
  const slow = {
    running: 10,
    handled: 20,
    finished: 20,
    busyMs: 1_700_000,
    longestRunning: { ms: 50_000, count: 10 },
  };
  expect(
    report({ waiting: 70, running: 10, handlingMs: 60_000, workers: [worker(slow)] }).verdict,
  ).toMatchObject(verdict('Draining', /10 messages have run for 50s.*raise scaling.maxReplicas/));
});

test('the last few retries of a burst are not a failing group', () => {
  const after = (failed) => ({ delayed: 3, workers: [worker({ handled: 1000, failed })] });
  expect(report(after(3), after(6)).verdict.reason).toBe('Delayed');
});

test('a slow group that mostly fails stays so through one success, and not once the failures end', () => {
  const after = (handled) => ({
    workers: [worker({ handled, failed: 400, lastError: { message: 'No rate', time: at(1) } })],
  });
  expect(report(after(40), after(41), 2).verdict.reason).toBe('Failing');
  expect(report(after(40), after(41), 12).verdict.reason).not.toBe('Failing');
});

test('slow attempts that all fail are, and the commonest error is given', () => {
  const failing = worker({
    running: 10,
    failed: 18,
    commonError: 'Database down',
    lastError: { message: 'Bad JSON', time: at(1) },
  });
  expect(report({ waiting: 70, running: 10, handlingMs: 9000, workers: [failing] }).verdict).toMatchObject(
    verdict('Failing', /Database down$/),
  );
});

test('a backlog that stays as it is has no time to drain', () => {
  const busy = { waiting: 1000, running: 10, workers: [worker({ running: 10 })] };
  expect(report(busy, { handlingMs: 100 }, 8)).toMatchObject({
    verdict: verdict('Working', /as fast as they are handled/),
    drainSeconds: undefined,
  });
});

test('a group is called idle, or done, only if nothing is known to be left, and the figures are new', async () => {
  const figure = fc.constantFrom(undefined, 0, 1, 500);
  const stale = fc.constantFrom(undefined, { since: 0 });
  await fc.assert(
    fc.property(
      fc.record({
        waiting: figure,
        running: figure,
        delayed: figure,
        blocked: figure,
        handlingMs: figure,
        stale,
      }),
      (state) => {
        const isEmpty =
          state.waiting === 0 && state.running === 0 && !state.delayed && !state.blocked && !state.stale;
        const { verdict: given, drainSeconds } = report(state);
        expect([given.reason === 'Idle', drainSeconds === 0]).toEqual([isEmpty, isEmpty]);
      },
    ),
    { numRuns: 2000 },
  );
});

test('old figures say so, before any fault that they hold', () => {
  const old = { stale: { since: -178_000 }, problem: { reason: 'LoginRefused', message: '' } };
  expect(report(old).verdict).toMatchObject({
    ...verdict('NoOperator', /No operator runs.*are 3m old/),
    isWell: false,
  });
  expect(report({ stale: { since: 0, shard: 'b' } }).verdict).toMatchObject(
    verdict('NoOperator', /No operator runs for shard "b"/),
  );
});

const CURRENT = { operatorLease: 'ops/drover' };
const held = (second) => ({ holderIdentity: 'a', renewTime: at(second) });

test.each([
  ['that is new, with no right to the Lease', CURRENT, {}, 110, {}],
  [
    'that is old, with no right to the Lease',
    CURRENT,
    {},
    400,
    { doubt: expect.stringMatching(/5m ago.*ops\/drover/) },
  ],
  ['that is old, while the Lease is renewed', CURRENT, { 'ops/drover': held(9000) }, 9001, {}],
  ['whose Lease is gone', CURRENT, { 'ops/drover': undefined }, 101, { stale: { since: 100_000 } }],
  ['whose operator has hung', CURRENT, { 'ops/drover': held(105) }, 130, { stale: { since: 105_000 } }],
  [
    'whose operator has stopped',
    CURRENT,
    { 'ops/drover': { renewTime: at(105) } },
    111,
    { stale: { since: 105_000 } },
  ],
  ['whose operator is handing over', CURRENT, { 'ops/drover': { renewTime: at(105) } }, 108, {}],
  ['of an older operator that runs', {}, { 'drover/drover': held(9000) }, 9001, {}],
  [
    'of an older operator that has stopped',
    {},
    { 'drover/drover': held(500) },
    9001,
    { stale: { since: 500_000 } },
  ],
  [
    'from the shard that the group has left',
    { operatorLease: 'ops/drover', observedShard: 'a' },
    { 'ops/drover': held(399) },
    400,
    { stale: { since: 100_000 } },
  ],
  [
    'of an older operator, with no right to the Lease',
    {},
    {},
    400,
    { doubt: expect.stringContaining('last changed 5m ago') },
  ],
  [
    "of an older operator, beside another's expired Lease",
    {},
    { 'drover/drover': held(1) },
    400,
    { doubt: expect.any(String) },
  ],
])('a status %s', async (_, fields, leases, second, expected) => {
  const group: any = {
    metadata: { managedFields: [{ manager: 'drover', subresource: 'status', time: at(100) }] },
    status: { conditions: [{ type: 'Ready', lastTransitionTime: at(0) }], ...fields },
  };
  const readLease = async (key): Promise<any> =>
    key in leases ? leases[key] && { spec: leases[key] } : 'unreadable';
  expect(await freshnessOf(group, readLease, second * 1000)).toEqual(expected);
});
