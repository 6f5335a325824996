// Real pipelines on a virtual clock, with a queue in memory, so that a quarter of an hour takes a moment.
import { parseSpec } from '../../src/api/spec.ts';
import { workerConfig } from '../../src/api/worker-config.ts';
import { WorkerMetrics } from '../../src/worker/metrics.ts';
import { Pipeline } from '../../src/worker/pipeline.ts';
import { settingsOf } from '../../src/worker/settings.ts';
import { range } from './basics.ts';
import { withVirtualClock } from './virtual-clock.ts';
import { seconds as now, virtualQueue } from './virtual-queue.ts';
import { supervise } from './virtual-supervisor.ts';

const quiet = Object.fromEntries(
  ['debug', 'info', 'warn', 'error', 'isLevelEnabled'].map((name) => [name, () => {}]),
);

export const DONE = { kind: 'done' };
export const HTTP_500 = { kind: 'failed', error: 'HTTP 500' };
export const HTTP_503 = { kind: 'failed', error: 'HTTP 503', mayBeOutage: true };
export const HTTP_307 = { kind: 'failed', error: 'HTTP 307', mayBeOutage: true, permanent: true };
/** The whole worker dies, and another starts. Not with `supervisor`. */
export const DEATH = { kind: 'death' };
export const CRASH = { kind: 'crashed', error: 'Exited' };

export const specWith = (fields) =>
  parseSpec({
    source: { sqlite: { path: 'x', table: 'x' } },
    handler: { module: { inline: 'x' } },
    ...fields,
  });

/**
 * `handle({body, attempt, now, random})` gives an outcome, which may have `ms` for how long it takes.
 * An arrival is `[time, body, key?]`, and those with one key run in order. Its body is its header `tenant` too.
 * Times are in seconds from the start.
 * With `supervisor`, the real policy starts the workers and shares out the limits: see virtual-supervisor.ts.
 * With `batch`, `handleBatch(calls, random)` gives the outcome of a whole call.
 */
export function simulate({
  seed = 1,
  workers = 1,
  spec = {},
  handle,
  handleBatch,
  arrivals,
  seconds,
  supervisor,
}: any) {
  return withVirtualClock(seed, async (clock) => {
    const { after, random } = clock;
    const queue = virtualQueue(clock);
    const result: any = { ...queue.record, runs: [], published: 0, reports: [], batches: [], readings: [] };
    const parsed = specWith(spec);
    function call(calls, isBatch) {
      const outcome = isBatch ? handleBatch(calls, random) : handle({ ...calls[0], random });
      result.runs.push(...calls);
      if (isBatch) result.batches.push(calls);
      return outcome;
    }
    const onDeath = () => after(2000, startPipeline);
    const startPipeline = () => startWorker(clock, queue, { spec: parsed, call, onDeath }).pipeline;

    const pipelines = range(supervisor ? 0 : workers).map(startPipeline);
    const world = { spec: parsed, after, startPipeline, depth: queue.depth };
    if (supervisor) result.readings = supervise(world, supervisor);
    for (const [at, text, key] of arrivals(random))
      after(at * 1000, () => queue.publish(messageOf(result.published++, text, key)));
    for (const second of range(supervisor ? 0 : seconds))
      after(second * 1000, () => result.reports.push(pipelines[0].report()));
    await clock.runUntil(() => seconds);
    return { ...result, metrics: pipelines[0]?.renderMetrics() };
  });
}

export function messageOf(number, text, key?) {
  return { id: String(number), text, key, headers: { tenant: text }, timestamp: Date.now() };
}

/** `call(calls, isBatch)` stands for the handler. `edit` gives the worker another spec and role as it runs. */
export function startWorker({ after, random }, broker, { spec, role, call, onDeath }: any) {
  const running = new Set<any>();
  let consumer;
  function end(resolve, outcome) {
    if (!running.has(resolve)) return;
    if (outcome.kind === 'death') return die();
    if (outcome.kind === 'crashed') restartHandler();
    for (const each of outcome.kind === 'crashed' ? running : [resolve]) {
      running.delete(each);
      each(outcome);
    }
  }
  const runner = {
    ready: true,
    accepting: true,
    slots: Infinity,
    close: async () => {},
    run: (attempt) =>
      new Promise((resolve) => {
        const calls = (attempt.batch ?? [attempt]).map(({ message, number }) => ({
          body: message.text,
          attempt: number,
          now: now(),
        }));
        const outcome = call(calls, attempt.batch !== undefined);
        running.add(resolve);
        // One that hangs ends when it is told to stop.
        const ms = outcome.ms === Infinity ? context.settings.timeoutMs + 10 : outcome.ms;
        after(ms ?? 5 + 20 * random(), () => end(resolve, outcome));
      }),
  };
  function die() {
    running.clear();
    runner.run = () => new Promise(() => {});
    consumer.disconnect();
    onDeath();
  }
  function restartHandler() {
    runner.accepting = false;
    after(100, () => {
      runner.accepting = true;
      pipeline.intake.adjust();
    });
  }
  function settings() {
    // The holder of a partition is not paced, which is all that sets a canary apart from a worker on probation.
    const paced = broker.isPartitioned && role === 'canary' ? 'probation' : role;
    return settingsOf(workerConfig('test', 'test', spec, { role: paced }).settings);
  }
  function edit(track) {
    ({ spec, role } = track);
    context.settings = settings();
    pipeline.applySettings();
    pipeline.intake.adjust();
  }
  const metrics = new WorkerMetrics({ name: 'test', namespace: 'test' });
  const context: any = { group: 'test', log: quiet, metrics, runner, settings: settings() };
  const pipeline = new Pipeline((listener) => (consumer = broker.connect(listener, () => role)), context);
  return { pipeline, edit };
}

/** Arrivals at random moments, at an average rate. */
export function* poisson(random, perSecond, seconds, body: any = () => 'good') {
  for (let at = 0; (at -= Math.log(1 - random()) / perSecond) < seconds;) yield [at, body(at)];
}

export const burst = (at, count, body) => range(count).map(() => [at, body]);
