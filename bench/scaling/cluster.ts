// Scaling on work on the test cluster, beside scaling on depth and a fixed fleet. Arguments name the loads.
// With --scale-only, a plain consumer under a scale-only group: beside KEDA if the cluster has it, else Drover's worker.
import { mkdirSync, writeFileSync } from 'node:fs';
import { parseArgs } from 'node:util';
import { install } from '../../test/cluster/setup.ts';
import { kubectl } from '../../test/cluster/tools.ts';
import { loadOf, RECORDED_SHAPES, SHAPES } from '../../test/support/loads.ts';
import { geometricMean, scoresOf } from '../../test/support/scores.ts';
import { contendersOn, KEDA } from './contenders.ts';
import { plot } from './plot.ts';
import { replay } from './replay.ts';

const PLOTS = process.env.PLOTS ?? 'docs/scaling';
const { values, positionals } = parseArgs({
  options: { 'scale-only': { type: 'boolean' } },
  allowPositionals: true,
});
const hasKeda = (await kubectl('api-versions')).includes('keda.sh');
/** The baselines share a turn, since a fixed fleet starts no pods to compete for the cores. */
const TURNS = values['scale-only']
  ? [['scale-only', hasKeda ? 'keda' : 'work']]
  : [['work'], ['depth', 'fixed']];

const seed = Number(process.env.SEED ?? 1);
const names = positionals.length > 0 ? positionals : Object.keys(RECORDED_SHAPES);
const unknown = names.find((name) => !(name in SHAPES));
if (unknown) throw new Error(`There is no load "${unknown}". Choose from: ${Object.keys(SHAPES).join(', ')}`);

const rounded = (scores) =>
  Object.fromEntries(Object.entries<number>(scores).map(([key, value]) => [key, Number(value.toFixed(2))]));

/** Prints and plots one load's runs, and gives how the first compares with KEDA's, if that was run or recorded. */
function report(name, results: any[]) {
  const runs = Object.fromEntries(TURNS.flat().map((contender, index) => [contender, results[index]]));
  const [first] = results;
  const recorded = seed === 1 ? KEDA[name] : undefined;
  const rows = Object.entries(runs).map(([contender, { unfinished, reachedZero, ...run }]) => [
    contender,
    { ...rounded(scoresOf(run)), unfinished, reachedZero },
  ]);
  console.log(
    `${name}: ${first.orders.map(({ at, replicas }) => `${replicas} at ${(at / 1000).toFixed(1)} s`).join(', ')}`,
  );
  console.table({ ...Object.fromEntries(rows), ...(recorded && { 'KEDA, recorded': recorded }) });
  const { work, depth, fixed } = runs;
  if (fixed) writeFileSync(`${PLOTS}/${name}.svg`, plot(name, { 'on work': work, 'on depth': depth, fixed }));
  const keda = runs.keda ? scoresOf(runs.keda) : recorded;
  const { cost, meanWait } = scoresOf(first);
  return keda ? [{ load: name, cost: cost / keda.cost, meanWait: meanWait / keda.meanWait }] : [];
}

mkdirSync(PLOTS, { recursive: true });
const broker = await install();
const reports: Promise<any[]>[] = [];
for (const name of names) {
  const turns: Promise<any[]>[] = [];
  for (const turn of TURNS) {
    console.log(`Replaying ${name} for ${turn.join(' and ')}`);
    const contenders = Object.fromEntries(
      turn.map((contender) => [`${name}-${contender}`, contendersOn(broker)[contender]]),
    );
    turns.push((await replay(broker, loadOf(SHAPES[name], seed), contenders)).runs);
  }
  reports.push(Promise.all(turns).then((runs) => report(name, runs.flat())));
}

const ratios = (await Promise.all(reports)).flat();
if (ratios.length > 0) {
  const mean = (score) => geometricMean(ratios.map((ratio) => ratio[score]));
  const rows = [...ratios, { load: 'geometric mean', cost: mean('cost'), meanWait: mean('meanWait') }];
  console.log(`${TURNS[0][0]}, against KEDA`);
  console.table(Object.fromEntries(rows.map(({ load, ...ratio }) => [load, rounded(ratio)])));
}
await broker.remove();
