// The supervisor runs on a fake clock here, since hours have to pass.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { storedStartupMs } from '../../src/api/status.ts';
import { workerConfig } from '../../src/api/worker-config.ts';
import { editDigest, releaseOf } from '../../src/rollout/revision.ts';
import { decide } from '../../src/scaling/decide.ts';
import { summarizeFleet } from '../../src/scaling/observation.ts';
import { policyOf } from '../../src/scaling/policy.ts';
import { underSchedule } from '../../src/scaling/schedule.ts';
import { leadMs, startupAfter } from '../../src/scaling/startup.ts';
import { initialState } from '../../src/scaling/state.ts';
import { Supervisor } from '../../src/supervisor/supervisor.ts';
import { range } from '../support/basics.ts';
import { GOOD_SPECS } from '../support/specs.ts';

// Node's own promise of a timer does not follow the fake clock.
vi.mock('node:timers/promises', () => ({
  setTimeout: (ms) => new Promise((resolve) => setTimeout(resolve, ms)),
}));

const MORNING = { start: '0 9 * * 1-5', duration: '10m', timeZone: 'Europe/Berlin', minReplicas: 5 };
const BY_SCHEDULE =
  'the schedule "0 9 * * 1-5" asks for it from Mon 2027-01-04 09:00 until 09:10 (Europe/Berlin)';
const SCALE_ONLY = { handler: undefined, scaleTargetRef: { name: 'mailer' } };
const UNTIMED = { ms: undefined, pending: [] };

const monday = (time) => Date.parse(`2027-01-04T${time}+01:00`);
const specOf = (scaling = {}, fields = {}): any =>
  parseSpec({ ...GOOD_SPECS[0].spec, scaling: { schedule: [MORNING], ...scaling }, ...fields });
const worker = (name, fields = {}): any => ({
  worker: { name: `${name}`, template: '', ready: true, draining: false, ...fields },
  report: { running: 0, handled: 0, failed: 0, deadLettered: 0 },
});
const raised = (spec, time = '09:05') => underSchedule(policyOf(spec), [], UNTIMED, monday(time)).policy;

describe('the minimum', () => {
  test('is that of the largest open window, or minReplicas if that is larger', () => {
    const schedule = [{ ...MORNING, duration: '1h', minReplicas: 3 }, MORNING];
    const minimums = ['08:50', '09:05', '09:10', '10:00'].map((time) => raised(specOf({ schedule }), time));
    expect(minimums.map(({ minReplicas }) => minReplicas)).toEqual([0, 5, 3, 0]);
    expect(raised(specOf({ minReplicas: 7 }))).toEqual(policyOf(specOf({ minReplicas: 7 })));
  });

  test('stays raised when the lead gets shorter, but not when the clock is set back', () => {
    const policy = policyOf(specOf());
    const { outlooks } = underSchedule(policy, [], UNTIMED, monday('08:58:30'));
    const minimumAt = (time) =>
      underSchedule(policy, outlooks, { ms: 1, pending: [] }, monday(time)).policy.minReplicas;
    expect(['08:58:31', '08:00'].map(minimumAt)).toEqual([5, 0]);
  });

  test('is worked out anew only when a window opens or closes', () => {
    const policy = policyOf(specOf());
    let outlooks: any[] = [];
    const all = range(3600).map((second) => {
      ({ outlooks } = underSchedule(policy, outlooks, UNTIMED, monday('08:30') + second * 1000));
      return outlooks[0];
    });
    expect(new Set(all).size).toBe(3);
  });

  test.each([
    ['paused', { paused: true }, {}, 0],
    ['replicas', { replicas: 2 }, {}, 2],
    ['3 partitions', {}, { partitions: { total: 3, busy: 0 } }, 3],
    ['12 partitions', {}, { partitions: { total: 12, busy: 0 } }, 5],
    ['a rate limit', { rateLimit: { rate: 1 } }, { waiting: 1e6 }, 5],
    ['a backlog', {}, { waiting: 1e6 }, 10],
  ])('with %s', (_, fields, seen, replicas) => {
    const observation = { ...summarizeFleet([]), waiting: 0, ...seen };
    let state = initialState({ replicas: 0, handlingMs: 100 }, 0);
    for (const second of range(30))
      ({ state } = decide(raised(specOf({}, fields)), state, observation, second * 1000));
    expect(state.replicas).toBe(replicas);
  });

  test('ends a ceiling that is below it', () => {
    const seen = { ...summarizeFleet([worker(1), worker(2)]), waiting: 5000 };
    function capUnder(policy) {
      let state = initialState({ replicas: 2, ceiling: { replicas: 2, triedReplicas: 8, perSecond: 10 } }, 0);
      for (const now of [1000, 2000]) ({ state } = decide(policy, state, seen, now));
      return state.saturation.cap?.replicas;
    }
    expect([policyOf(specOf()), raised(specOf())].map(capUnder)).toEqual([2, undefined]);
  });
});

test('an edit of the schedule changes nothing that workers get, and is no release', () => {
  const [before, after] = [specOf({ schedule: undefined }), specOf()].map((spec) => [
    workerConfig('mail', 'shop', spec),
    releaseOf(spec, '', undefined),
    editDigest(spec, undefined),
  ]);
  expect(after).toEqual(before);
});

describe('the startup time', () => {
  /** Asks for `to` workers at 0, reads once more in the middle, and finds them ready at `tookMs`. */
  function timed({ ms = undefined as any, to = 5, tookMs = 20_000, between = {}, sizeBetween = to }) {
    let state = initialState({ replicas: 0, startupMs: ms }, 0);
    const readings = [
      [0, {}, to],
      [tookMs / 2, { readings: range(to).map((n) => worker(n, { ready: n > 0 })), ...between }, sizeBetween],
      [tookMs, { readings: range(to).map((n) => worker(n)) }, sizeBetween],
    ];
    for (const [now, seen, replicas] of readings as any[]) {
      const inputs = { policy: policyOf(specOf()), state, seen: { waiting: 0, readings: [], ...seen }, now };
      state = { ...state, replicas, startup: startupAfter(inputs, replicas) };
    }
    return state.startup.ms;
  }
  const faulty = (reason) => ({ readings: [worker(0, { ready: false, fault: { reason } })] });

  test.each([
    ['is that of the last worker to be ready', {}, 20_000],
    ['rises at once', { ms: 2000 }, 20_000],
    ['falls by half of the way', { ms: 60_000 }, 40_000],
    ['falls less after a step that is smaller than the window', { ms: 60_000, to: 1 }, 56_000],
    ['includes a wait for a node', { between: faulty('Unschedulable') }, 20_000],
    ['ignores a start with a fault', { between: faulty('ImagePullBackOff') }, undefined],
    ['ignores a start without a broker', { between: { waiting: undefined } }, undefined],
    ['ignores a start that was called off', { sizeBetween: 4 }, undefined],
    ['ignores a start of an hour', { tookMs: 3_600_000 }, undefined],
  ])('%s', (_, options, ms) => expect(timed(options)).toBe(ms));

  test('gives a lead that grows with the workers', () => {
    const startup = { ms: storedStartupMs({ observedGeneration: 1, startupTime: '20s' }), pending: [] };
    expect([1, 50, 5000].map((workers) => leadMs(startup, workers))).toEqual([41_000, 90_000, 160_000]);
  });
});

/** A supervisor that starts at `time`, on an empty queue, with workers that take `startMs` to be ready. */
function supervise(time, spec, { stored = { replicas: 0 } as any, startMs = 30_000, isDown = false } = {}) {
  vi.useFakeTimers({ now: monday(time), toFake: ['Date', 'performance', 'setTimeout'] });
  let readyAt: number[] = range(stored.replicas).map(() => 0);
  const sizes: [string, number][] = [];
  const fleet = {
    read: async () => readyAt.map((at, index) => worker(index, { ready: at <= Date.now() })),
    resize(size) {
      sizes.push([new Date().toLocaleTimeString('de', { timeZone: MORNING.timeZone }), size]);
      readyAt = range(size).map((index) => readyAt[index] ?? Date.now() + startMs);
    },
    replace() {},
  };
  const monitor: any = {
    readAndMaintain: async () => (isDown ? Promise.reject(new Error('Gone')) : { ready: 0 }),
    deadLetters: async () => 0,
    details: async () => ({}),
  };
  const supervisor = new Supervisor(fleet, stored, () => {});
  supervisor.assign({ policy: policyOf(spec), source: { monitor } });
  onTestFinished(async () => {
    supervisor.stop();
    // All supervisors share the timer for idle groups, so it must run out.
    await vi.runAllTimersAsync();
    vi.useRealTimers();
  });
  return {
    sizes,
    ready: () => readyAt.filter((at) => at <= Date.now()).length,
    viewAt: async (later) => {
      await vi.advanceTimersByTimeAsync(monday(later) - Date.now());
      return supervisor.view;
    },
  };
}

describe.each([
  ['on work', specOf()],
  ['on depth', specOf({ messagesPerReplica: 5 })],
  ['that only scales', specOf({}, SCALE_ONLY)],
])('a group %s', (_, spec) => {
  test('wakes from rest, is ready as the window opens, and shrinks when it closes', async () => {
    const { viewAt, ready, sizes } = supervise('08:57', spec);
    expect(await viewAt('09:00')).toMatchObject({
      explanation: `5 workers: ${BY_SCHEDULE}`,
      startupMs: 30_000,
    });
    expect(ready()).toBe(5);
    await viewAt('09:11');
    expect(sizes).toEqual([
      ['08:58:15', 5],
      ['09:10:00', 0],
    ]);
  });

  test.each([0, 5])(
    'has its size at once after a restart in the window with %i workers',
    async (replicas) => {
      const { viewAt } = supervise('09:05', spec, { stored: { replicas } });
      expect(await viewAt('09:05')).toMatchObject({ replicas: 5, explanation: `5 workers: ${BY_SCHEDULE}` });
    },
  );

  test('follows the schedule while the broker cannot be read', async () => {
    const { viewAt } = supervise('08:58', spec, { isDown: true });
    expect(await viewAt('09:01')).toMatchObject({ replicas: 5, problem: { reason: 'BrokerUnreachable' } });
  });
});

test('slow workers are ready as the window opens, by the time that the last operator measured', async () => {
  const stored = { replicas: 0, startupMs: 180_000 };
  const { viewAt, ready, sizes } = supervise('08:55', specOf(), { stored, startMs: 240_000 });
  await viewAt('09:00');
  expect([ready(), sizes]).toEqual([5, [['08:55:15', 5]]]);
});
