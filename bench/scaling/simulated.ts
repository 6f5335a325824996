// The real policy beside a model of KEDA, in simulated time. With a load's name or number, its decisions.
//
//   npm run simulate -- [--slow] [--from SEED] [--count N] [LOAD]
import { parseArgs } from 'node:util';
import { sum } from '../../src/common/numbers.ts';
import { range } from '../../test/support/basics.ts';
import { underKeda } from '../../test/support/keda-model.ts';
import { BENCHMARK_SHAPES } from '../../test/support/loads.ts';
import { loadNamed, randomLoad } from '../../test/support/random-loads.ts';
import { geometricMean, isWorse, ratioOf, scoresOf } from '../../test/support/scores.ts';
import { CLUSTERS, POLICY, simulate } from '../../test/support/simulator.ts';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    slow: { type: 'boolean' },
    from: { type: 'string', default: '0' },
    count: { type: 'string', default: '70' },
  },
});
const cluster = options.slow ? CLUSTERS.slow : CLUSTERS.small;

/** Where the pod-seconds go. What is left over is spare slots, and workers in lulls. */
function usesOf({ pods }, messages) {
  const seconds = (msOf) => sum(pods.map(msOf)) / 1000;
  return {
    work: sum(messages.map(({ ms }) => ms)) / 1000 / POLICY.concurrency,
    starting: seconds(({ from, worksAt, drainsAt }) => Math.min(worksAt, drainsAt) - from),
    stopping: seconds(({ to, drainsAt }) => to - drainsAt),
    'last worker': POLICY.idleTimeoutMs / 1000,
  };
}

function compare({ kind, name, messages }, index) {
  const run = simulate(messages, { cluster, phaseMs: 5000 + ((137 * index) % 500) });
  return {
    kind,
    name,
    ours: scoresOf(run),
    theirs: underKeda(messages, { cluster }),
    uses: usesOf(run, messages),
  };
}

function summarize(pairs) {
  const share = (use) => geometricMean(pairs.map(({ uses, theirs }) => uses[use] / theirs.cost));
  const ratios = {
    cost: ratioOf(pairs, 'cost'),
    wait: ratioOf(pairs, 'meanWait'),
    ...Object.fromEntries(Object.keys(pairs[0].uses).map((use) => [use, share(use)])),
  };
  return {
    ...Object.fromEntries(Object.entries(ratios).map(([key, ratio]) => [key, Number(ratio.toFixed(2))])),
    dearer: pairs.filter(isWorse.cost).length,
    slower: pairs.filter(isWorse.meanWait).length,
  };
}

function report(title, loads) {
  const pairs = loads.map(compare);
  const kinds = Object.entries(Object.groupBy<string, any>(pairs, ({ kind }) => kind));
  console.log(`${title}, against KEDA. The uses are shares of KEDA's cost.`);
  console.table(
    Object.fromEntries([...kinds, ['all', pairs]].map(([kind, some]) => [kind, summarize(some)])),
  );
  for (const { name, ours, theirs } of pairs.filter((pair) => isWorse.cost(pair) || isWorse.meanWait(pair)))
    console.log(
      `${name}: ${(ours.cost / theirs.cost).toFixed(2)} of the cost, and ${ours.meanWait.toFixed(2)} s for ${theirs.meanWait.toFixed(2)} s`,
    );
}

if (positionals.length > 0) {
  const { name, messages } = loadNamed(positionals[0], Number(process.env.SEED ?? 1));
  const { readings } = simulate(messages, { cluster });
  console.log(name);
  for (const [index, { at, replicas, because }] of readings.entries())
    if (index > 0 && replicas !== readings[index - 1].replicas)
      console.log(`${(at / 1000).toFixed(1)} s\t${replicas}\t${because}`);
} else {
  report(
    "The benchmark's loads",
    Object.keys(BENCHMARK_SHAPES).map((name) => loadNamed(name)),
  );
  report(
    'Random loads',
    range(Number(options.count)).map((index) => randomLoad(Number(options.from) + index)),
  );
}
