// KEDA and its HorizontalPodAutoscaler in simulated time, with the settings of bench/scaling/contenders.ts.
import { sum } from '../../src/common/numbers.ts';
import { scoresOf } from './scores.ts';
import { POLICY, simulate } from './simulator.ts';

const [TARGET, COOLDOWN_MS, WINDOW_MS, TOLERANCE] = [4, 60_000, 30_000, 0.1];
/** In polls of a second: how often the autoscaler looks, and how often RabbitMQ's management API counts. */
const PERIOD = { autoscaler: 15, management: 5 };

/** Gives the size after each poll. `phase` is where in the autoscaler's period the first one falls. */
export function kedaModel({ maxReplicas }, phase) {
  let [polls, replicas, counted, activeAt] = [phase, 0, 0, -Infinity];
  let recommendations: { at: number; replicas: number }[] = [];
  const sizeFor = (messages) =>
    Math.abs(messages / (TARGET * replicas) - 1) <= TOLERANCE ? replicas : Math.ceil(messages / TARGET);

  return ({ waiting, running }, now) => {
    polls++;
    if ((polls + phase) % PERIOD.management === 0) counted = waiting + running;
    if (waiting + counted > 0) [activeAt, replicas] = [now, Math.max(1, replicas)];
    else if (now - activeAt >= COOLDOWN_MS) replicas = 0;
    if (replicas > 0 && polls % PERIOD.autoscaler === 0) {
      const wanted = Math.max(1, sizeFor(waiting), sizeFor(counted));
      recommendations = [
        ...recommendations.filter(({ at }) => now - at < WINDOW_MS),
        { at: now, replicas: wanted },
      ];
      const held = Math.min(replicas, Math.max(...recommendations.map((one) => one.replicas)));
      replicas = Math.min(maxReplicas, Math.max(wanted, held));
    }
    return replicas;
  };
}

/** The mean cost and wait over five phases, since these move with where in its period a load finds the autoscaler. */
export function underKeda(load, options = {}) {
  const runs = [0, 3, 6, 9, 12].map((phase) =>
    scoresOf(simulate(load, { ...options, peer: kedaModel(POLICY, phase), phaseMs: 5000 + 77 * phase })),
  );
  const mean = (score) => sum(runs.map((run) => run[score])) / runs.length;
  return { cost: mean('cost'), meanWait: mean('meanWait') };
}

/** Drover's scores and KEDA's, for the same messages. */
export const besideKeda = (load) => ({ ours: scoresOf(simulate(load)), theirs: underKeda(load) });
