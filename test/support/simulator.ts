// A queue, pods and a handler in simulated time, under the real policy.
import TinyQueue from 'tinyqueue';
import { decide } from '../../src/scaling/decide.ts';
import { summarizeConsumers, summarizeFleet } from '../../src/scaling/observation.ts';
import { depthToCount, pollIntervalMs } from '../../src/supervisor/polling.ts';
import type { Policy } from '../../src/scaling/policy.ts';
import { initialState } from '../../src/scaling/state.ts';
import { Utilization } from '../../src/worker/utilization.ts';
import { loadOf } from './loads.ts';

export const POLICY: Policy = {
  minReplicas: 0,
  maxReplicas: 12,
  messagesPerReplica: undefined,
  concurrency: 4,
  drainTimeMs: 10_000,
  idleTimeoutMs: 60_000,
  timeoutMs: 300_000,
  paused: false,
  fixedReplicas: undefined,
  workersDeclareQueue: false,
};

/**
 * A pod works `startMs` after it is ordered, and `crowdMs` later for each that starts with it. It can be read
 * `addressMs` after that, is ready after `readyMs`, and is gone `exitMs` after it has drained.
 */
export const CLUSTERS = {
  small: { startMs: 900, crowdMs: 400, addressMs: 600, readyMs: 1200, exitMs: 2000, bootMs: 0 },
  slow: { startMs: 12_000, crowdMs: 200, addressMs: 500, readyMs: 1500, exitMs: 2000, bootMs: 8000 },
};

const LONGEST_MS = 12 * 3_600_000;
const LONGEST_LAG_MS = 65_000;

const countUntil = (events, time) => events.findLastIndex(({ at }) => at <= time) + 1;

/** Something that serves `limit(now)` calls at a time, in order. */
function bottleneck(limit, after, now) {
  const line: any[] = [];
  let serving = 0;
  function serve() {
    for (; line.length > 0 && serving < limit(now()); serving++) {
      const { ms, done } = line.shift();
      after(ms, () => {
        serving--;
        done();
        serve();
      });
    }
  }
  return (ms, done) => {
    line.push({ ms, done });
    serve();
  };
}

/**
 * Runs a load until the group is at rest. Options:
 * - `downstream(now)`: how many messages what the handler calls can serve at once.
 * - `isCpuBound`: a worker serves one at a time.
 * - `countsRows`: the depth is capped, as a table's is.
 * - `lagMs(now)`: how old the depth is, up to a minute, as on SQS. With `hidesLag` the policy is not told of that.
 * - `isFed(pod, pods)`: whether the source gives messages to a pod.
 * - `shows`: makes it a scale-only group, on a broker from broker-counts.ts. With `prefetch`, a pod holds that
 *   many messages, and runs `concurrency` of them. With `acksEarly`, it acknowledges each as it starts.
 * - `distort(reading, now)`: changes what the supervisor is told of a worker. `others` are further readings.
 * - `replicas`, `handlingMs`, `ceiling`: what the supervisor finds, `phaseMs` before the first message.
 * - `peer(seen, now)`: another scaler, which gives the size once a second in place of the policy.
 * - `untilMs`: when to stop, if the group is not at rest by then.
 */
export function simulate(load, options: any = {}) {
  const {
    cluster = CLUSTERS.small,
    downstream,
    isCpuBound,
    countsRows,
    lagMs,
    distort = (reading) => reading,
  } = options;
  const { isFed = () => true, others = [], replicas: inherited = 0, untilMs = LONGEST_MS } = options;
  const policy = { ...POLICY, ...options.policy };
  const { shows, peer, prefetch = policy.concurrency } = options;
  const counts = shows?.();
  const events = new TinyQueue<any>([], (a, b) => a.at - b.at);
  let now = -options.phaseMs || -5200;
  const after = (ms, act) => events.push({ at: now + ms, act });
  const shared = downstream ? bottleneck(downstream, after, () => now) : after;

  const record: any = { sentAt: load.map(({ at }) => at), starts: [], pods: [], orders: [], readings: [] };
  let living: any[] = [];
  let [published, taken, finished, turn] = [0, 0, 0, 0];
  let state = initialState(
    { replicas: inherited, handlingMs: options.handlingMs, ceiling: options.ceiling },
    now,
  );

  // In turn among those with a free slot, as RabbitMQ does.
  function deliver() {
    for (let skipped = 0; taken < published && skipped < living.length; skipped++) {
      const pod = living[++turn % living.length];
      if (now < pod.worksAt || pod.draining || pod.running === prefetch || !isFed(pod, living)) continue;
      start(pod, taken++);
      skipped = -1;
    }
  }

  function start(pod, id) {
    pod.running++;
    pod.utilization.begin(now);
    if (pod.running > policy.concurrency) pod.prefetched.push(id);
    else handle(pod, id);
  }

  function handle(pod, id) {
    record.starts.push({ id, at: now });
    pod.serve(load[id].ms, () => {
      finished++;
      pod.running--;
      pod.utilization.end(true, now);
      if (pod.prefetched.length > 0) handle(pod, pod.prefetched.shift());
      if (pod.draining && pod.running === 0) exit(pod);
      deliver();
    });
  }

  function exit(pod) {
    living = living.filter((other) => other !== pod);
    pod.to = now + cluster.exitMs;
  }

  function resize(replicas) {
    record.orders.push({ at: now, replicas });
    const staying = living.filter(({ draining }) => !draining);
    // Left to itself, Kubernetes removes the newest pods.
    const worth = (pod) =>
      shows || peer ? -pod.from : now < pod.worksAt + cluster.readyMs ? -1 : pod.running;
    for (const pod of staying.toSorted((a, b) => worth(b) - worth(a)).slice(replicas)) {
      pod.draining = true;
      pod.drainsAt = now;
      if (pod.running === 0) exit(pod);
    }
    const added = replicas - staying.length;
    const crowd = added + staying.filter(({ worksAt }) => worksAt > now).length - 1;
    for (let index = 0; index < added; index++) {
      const startMs = cluster.startMs + cluster.crowdMs * crowd * (0.75 + (0.25 * (index + 1)) / added);
      const serve = isCpuBound
        ? bottleneck(
            () => 1,
            after,
            () => now,
          )
        : shared;
      const name = `worker-${record.pods.length}`;
      const pod = {
        name,
        from: now,
        worksAt: now + startMs,
        running: 0,
        prefetched: [],
        draining: false,
        utilization: new Utilization(),
        serve,
      };
      record.pods.push(pod);
      living.push(pod);
      after(startMs, deliver);
    }
  }

  function readingOf({ name, worksAt, draining, utilization }) {
    const worker = {
      name,
      template: '',
      // A consumer seldom has a readiness probe, so its pod is ready before it has connected.
      ready: now >= worksAt + (shows ? -cluster.bootMs : cluster.readyMs),
      draining,
      fault: undefined,
    };
    const figures = utilization.read(now);
    const isCaughtUp = lagMs && taken === published && figures.running < policy.concurrency;
    const report = { ...figures, isCaughtUp, handled: figures.finished, failed: 0, deadLettered: 0 };
    return distort({ worker, report: now >= worksAt + cluster.addressMs ? report : undefined }, now);
  }

  const depthAt = (time) => countUntil(load, time) - countUntil(record.starts, time);

  function observeAtBroker() {
    const { ready, partitions, ...consumers } = counts(
      { published, taken, finished: options.acksEarly ? record.starts.length : finished },
      now,
    );
    const readings = living.filter(({ draining }) => !draining).map(readingOf);
    return { ...summarizeConsumers(readings, consumers), waiting: ready, partitions };
  }

  function observe() {
    const depth = lagMs ? depthAt(now - lagMs(now)) : published - taken;
    const waiting = Math.min(depth, countsRows ? depthToCount(policy, state) : Infinity);
    return {
      ...summarizeFleet([...living.map(readingOf), ...others]),
      waiting,
      capped: waiting < depth,
      lagMs: lagMs && !options.hidesLag ? LONGEST_LAG_MS : undefined,
    };
  }

  function supervise() {
    const seen = shows ? observeAtBroker() : observe();
    const decision = decide(policy, state, seen, now);
    if (decision.state.replicas !== state.replicas) resize(decision.state.replicas);
    ({ state } = decision);
    const { because, stuck } = decision;
    record.readings.push({
      at: now,
      replicas: state.replicas,
      waiting: seen.waiting,
      running: seen.running,
      because,
      stuck,
    });
    const isAtRest = taken === load.length && living.length <= policy.minReplicas && seen.running === 0;
    const mayCountMore = lagMs && now < record.starts.at(-1)?.at + LONGEST_LAG_MS;
    if (!isAtRest || mayCountMore) after(pollIntervalMs(policy, state, seen, now), supervise);
  }

  function superviseByPeer() {
    const replicas = peer({ waiting: published - taken, running: taken - finished }, now);
    if (replicas !== (record.orders.at(-1)?.replicas ?? 0)) resize(replicas);
    if (finished < load.length || replicas > 0) after(1000, superviseByPeer);
  }

  function publish() {
    while (load[published]?.at <= now) published++;
    deliver();
    if (published < load.length) events.push({ at: load[published].at, act: publish });
  }

  if (inherited > 0) resize(inherited);
  after(1, peer ? superviseByPeer : supervise);
  events.push({ at: load[0].at, act: publish });
  for (let event; (event = events.pop())?.at <= untilMs; event.act()) now = event.at;
  for (const pod of living) pod.to = now;
  return { ...record, unfinished: load.length - taken, reachedZero: living.length === 0 };
}

export const run = (shape, { seed = 1, ...options }: any = {}) => simulate(loadOf(shape, seed), options);

export const between = ({ readings }, from, to) => readings.filter(({ at }) => at >= from && at < to);

export const sizeAt = ({ orders }, time) => orders.findLast(({ at }) => at <= time)?.replicas ?? 0;
