// Scaling on work on the test cluster, beside scaling on depth and a fixed fleet. Arguments name the loads.
import { mkdirSync, writeFileSync } from 'node:fs';
import { install } from '../../test/cluster/setup.ts';
import { loadOf, RECORDED_SHAPES, SHAPES } from '../../test/support/loads.ts';
import { geometricMean, scoresOf } from '../../test/support/scores.ts';
import { CONTENDERS, KEDA } from './contenders.ts';
import { plot } from './plot.ts';
import { replay } from './replay.ts';

const PLOTS = process.env.PLOTS ?? 'docs/scaling';
/** The baselines share a turn, since a fixed fleet starts no pods to compete for the cores. */
const TURNS = [['work'], ['depth', 'fixed']];

const seed = Number(process.env.SEED ?? 1);
const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(RECORDED_SHAPES);
const unknown = names.find((name) => !(name in SHAPES));
if (unknown) throw new Error(`There is no load "${unknown}". Choose from: ${Object.keys(SHAPES).join(', ')}`);

const rounded = (scores) =>
  Object.fromEntries(Object.entries<number>(scores).map(([key, value]) => [key, Number(value.toFixed(2))]));

/** Prints and plots one load's runs, and gives how they compare with KEDA's, if that was recorded. */
function report(name, [[work], [depth, fixed]]: any[]) {
  const recorded = seed === 1 ? KEDA[name] : undefined;
  const rows = Object.entries({ work, depth, fixed }).map(
    ([contender, { unfinished, reachedZero, ...run }]) => [
      contender,
      { ...rounded(scoresOf(run)), unfinished, reachedZero },
    ],
  );
  console.log(
    `${name}: ${work.orders.map(({ at, replicas }) => `${replicas} at ${(at / 1000).toFixed(1)} s`).join(', ')}`,
  );
  console.table({ ...Object.fromEntries(rows), ...(recorded && { 'KEDA, recorded': recorded }) });
  writeFileSync(`${PLOTS}/${name}.svg`, plot(name, { 'on work': work, 'on depth': depth, fixed }));
  const { cost, meanWait } = scoresOf(work);
  return recorded ? [{ load: name, cost: cost / recorded.cost, meanWait: meanWait / recorded.meanWait }] : [];
}

mkdirSync(PLOTS, { recursive: true });
const broker = await install();
const reports: Promise<any[]>[] = [];
for (const name of names) {
  const turns: Promise<any[]>[] = [];
  for (const turn of TURNS) {
    console.log(`Replaying ${name} for ${turn.join(' and ')}`);
    const specs = Object.fromEntries(
      turn.map((contender) => [`${name}-${contender}`, CONTENDERS[contender]]),
    );
    turns.push((await replay(broker.client.url, loadOf(SHAPES[name], seed), specs)).runs);
  }
  reports.push(Promise.all(turns).then((runs) => report(name, runs)));
}

const ratios = (await Promise.all(reports)).flat();
if (ratios.length > 0) {
  const mean = (score) => geometricMean(ratios.map((ratio) => ratio[score]));
  const rows = [...ratios, { load: 'geometric mean', cost: mean('cost'), meanWait: mean('meanWait') }];
  console.log('On work, against KEDA');
  console.table(Object.fromEntries(rows.map(({ load, ...ratio }) => [load, rounded(ratio)])));
}
await broker.remove();
