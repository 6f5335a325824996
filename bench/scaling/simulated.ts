// The real policy on every load in simulated time, beside scaling on depth. With a load's name, its decisions.
import { sum } from '../../src/common/numbers.ts';
import { loadOf, SHAPES } from '../../test/support/loads.ts';
import { scoresOf } from '../../test/support/scores.ts';
import { CLUSTERS, POLICY, simulate } from '../../test/support/simulator.ts';

const seed = Number(process.env.SEED ?? 1);
const [name] = process.argv.slice(2);

function compare(shape, cluster) {
  const load = loadOf(shape, seed);
  const [work, depth] = [undefined, POLICY.concurrency].map((messagesPerReplica) =>
    scoresOf(simulate(load, { cluster, policy: { messagesPerReplica } })),
  );
  return {
    'least cost': Math.round(sum(load.map(({ ms }) => ms)) / 1000 / POLICY.concurrency),
    cost: Math.round(work.cost),
    'mean wait': Number(work.meanWait.toFixed(2)),
    'pods started': work.podsStarted,
    'on depth: cost': Math.round(depth.cost),
    'on depth: mean wait': Number(depth.meanWait.toFixed(2)),
    'on depth: pods': depth.podsStarted,
  };
}

if (name === undefined) {
  for (const [kind, cluster] of Object.entries(CLUSTERS)) {
    console.log(`On a ${kind} cluster, where a pod starts in ${cluster.startMs / 1000} s`);
    console.table(
      Object.fromEntries(Object.entries(SHAPES).map(([load, shape]) => [load, compare(shape, cluster)])),
    );
  }
} else if (name in SHAPES) {
  const { readings } = simulate(loadOf(SHAPES[name], seed));
  for (const [index, { at, replicas, because }] of readings.entries())
    if (index > 0 && replicas !== readings[index - 1].replicas)
      console.log(`${(at / 1000).toFixed(1)} s\t${replicas}\t${because}`);
} else throw new Error(`There is no load "${name}". Choose from: ${Object.keys(SHAPES).join(', ')}`);
