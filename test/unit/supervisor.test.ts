// No real broker can be made to answer one question and hang on another, and hours have to pass.
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { policyOf } from '../../src/scaling/policy.ts';
import { leftBehind } from '../../src/supervisor/earlier-sources.ts';
import { SourceFigures } from '../../src/supervisor/source-figures.ts';
import { Supervisor } from '../../src/supervisor/supervisor.ts';
import { until } from '../support/basics.ts';
import { GOOD_SPECS } from '../support/specs.ts';

const problem = (reason) => ({ reason, message: 'Mend it.' });
const reading = (report, fields = {}) => ({
  worker: { name: 'a', template: '', ready: true, draining: false, ...fields },
  report: report && { running: 0, handled: 0, failed: 0, deadLettered: 0, ...report },
});

function supervise(monitor, readings: any[] = []) {
  const fleet = {
    readings,
    size: 0,
    read: async () => fleet.readings,
    resize: (size) => void (fleet.size = size),
    replace() {},
  };
  const supervisor = new Supervisor(fleet, { replicas: 0 }, () => {});
  const answers = {
    readAndMaintain: async () => ({ ready: 0 }),
    deadLetters: async () => 0,
    details: async () => ({}),
  };
  supervisor.assign({
    policy: policyOf(parseSpec(GOOD_SPECS[0].spec)),
    source: { monitor: Object.assign(answers, monitor) },
  });
  onTestFinished(() => supervisor.stop());
  return { fleet, answers, view: () => supervisor.view };
}

test('counts that hang do not keep a group from waking, and show as unknown', async () => {
  const hang = () => new Promise(() => {});
  const { fleet, answers, view } = supervise({ deadLetters: hang, details: hang });
  answers.readAndMaintain = async () => ({ ready: 5 });
  await until(() => fleet.size > 0);
  await expect.poll(view).toMatchObject({ waiting: 5, deadLetters: undefined, details: {} });
});

test('all that is amiss shows together, and no warning keeps the group from growing', async () => {
  const { fleet, view } = supervise(
    {
      readAndMaintain: async () => ({ ready: 500, warning: problem('OfSource') }),
      details: async () => ({ problem: problem('RetriesStuck'), warning: problem('OfDetails') }),
    },
    [reading({ running: 10, warning: problem('OfWorker') })],
  );
  await expect.poll(view).toMatchObject({
    problem: problem('RetriesStuck'),
    warnings: ['OfSource', 'OfWorker', 'OfDetails'].map(problem),
  });
  await until(() => fleet.size > 1);
});

test('the commonest error outlasts the workers while retries wait, and no figure outlasts the broker', async () => {
  const failing = reading({
    failed: 18,
    commonError: 'No amqp://me:secret@db',
    lastError: { message: 'Bad JSON', time: new Date().toISOString() },
  });
  const { fleet, answers, view } = supervise(
    { details: async () => ({ delayed: 15 }), deadLetters: async () => 2 },
    [failing],
  );
  await until(view);
  fleet.readings = [reading(undefined)];
  await expect.poll(view).toMatchObject({ running: undefined, longestRunningMs: undefined });
  fleet.readings = [];
  await expect.poll(view).toMatchObject({ running: 0, deadLetters: 2, lastError: 'No amqp://***@db' });
  answers.readAndMaintain = () => Promise.reject(new Error('Gone'));
  await until(() => view()?.problem);
  expect([view()?.deadLetters, view()?.details.delayed]).toEqual([undefined, undefined]);
});

/** Looks once a second, and gives the seconds at which the details were asked for. */
async function askedAt(seconds, readingsAt, details = async (_second) => ({})) {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const times: number[] = [];
  const monitor: any = { deadLetters: async () => 0, details: () => (times.push(second), details(second)) };
  const figures = new SourceFigures(monitor, () => {});
  let second = 0;
  for (; second < seconds; second++) {
    figures.refresh(0, readingsAt(second), performance.now());
    await new Promise(setImmediate);
    vi.advanceTimersByTime(1000);
  }
  return { times, figures };
}

test('an idle group is asked for its details every five minutes, and at once when it has worked', async () => {
  const { times } = await askedAt(2005, (second) =>
    second < 2000 ? [] : [reading({ failed: second < 2001 ? 0 : 1 })],
  );
  expect(times.filter((second) => second > 500)).toEqual([684, 984, 1284, 1584, 1884, 2000, 2001, 2004]);
});

test('a problem outlasts readings that fail, and those get a warning', async () => {
  const details = async (second) =>
    second === 0 ? { delayed: 9, problem: problem('RetriesStuck') } : Promise.reject(new Error('No right'));
  const { figures } = await askedAt(20, () => [], details);
  expect(figures.details).toEqual({
    problem: problem('RetriesStuck'),
    warning: { reason: 'CountFailed', message: expect.stringContaining('No right') },
  });
});

test.each([
  ['rabbitmq', { queue: 'a' }, { queue: 'b' }, { queue: 'a' }, false],
  ['rabbitmq', { queue: 'a', secretName: 'x' }, { queue: 'a', secretName: 'y', declare: {} }],
  ['kafka', { topics: ['a'], group: 'g' }, { topics: ['a', 'b'], group: 'g' }],
  [
    'kafka',
    { topics: ['a', 'b'], group: 'g' },
    { topics: ['b'], group: 'g' },
    { topics: ['a'], group: 'g' },
    false,
  ],
  [
    'kafka',
    { topics: ['a'], group: 'g' },
    { topics: ['a'], group: 'h' },
    { topics: ['a'], group: 'g' },
    true,
  ],
  [
    'nats',
    { stream: 's', consumer: 'a' },
    { stream: 's', consumer: 'b' },
    { stream: 's', consumer: 'a' },
    true,
  ],
  [
    'mysql',
    { table: 't', filter: { q: 1 } },
    { table: 't', filter: { q: 2 } },
    { table: 't', filter: { q: 1 } },
    false,
  ],
  ['mysql', { table: 't', filter: { q: 1 } }, { table: 't' }],
  ['rabbitmq', { queue: 'a' }, { queues: ['b', 'a'] }],
  ['rabbitmq', { queue: 'a' }, { queues: ['b', 'c'] }, { queue: 'a' }, false],
  ['sqs', { queues: ['a', 'b'] }, { queue: 'a' }, { queues: ['b'] }, false],
  ['redis', { stream: 'a', group: 'g' }, { queues: ['a', 'b'], group: 'g' }],
  ['redis', { list: 'a' }, { queues: ['a'], group: 'g' }, { list: 'a' }, false],
  ['redis', { list: 'a' }, { list: 'b' }, { list: 'a' }, false],
  ['sqs', { queue: 'a' }, { queue: 'a', account: '1' }, { queue: 'a' }, false],
] as any[][])(
  'what is left behind when %s changes from %j to %j',
  (...[type, before, after, left, onlyDelayed]) => {
    expect(leftBehind({ [type]: before }, { [type]: after })).toEqual(
      left && { source: { [type]: left }, onlyDelayed },
    );
  },
);

test("a worker's dead letter is counted soon, though the worker has gone before the broker could be asked", async () => {
  const first = Promise.withResolvers<number>();
  const deadLetters = vi.fn().mockReturnValueOnce(first.promise).mockResolvedValue(1);
  const figures = new SourceFigures({ deadLetters, details: async () => ({}) } as any, () => {});
  figures.refresh(0, [reading({})] as any, performance.now());
  figures.refresh(0, [reading({ deadLettered: 1 })] as any, performance.now());
  first.resolve(0);
  await until(() => figures.isComplete);
  figures.refresh(0, [], performance.now() + 55_000);
  await expect.poll(() => figures.deadLetters, { timeout: 5000 }).toBe(1);
});
