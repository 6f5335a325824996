// Drover beside KEDA on the test cluster, or beside scaling on depth if the cluster has no KEDA.
//
//   npm run bench:scaling -- [--scale-only] [--busy] [--stagger SECONDS] [--json] [LOAD...]
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { install } from '../../test/cluster/setup.ts';
import { apply, kubectl } from '../../test/cluster/tools.ts';
import { BENCHMARK_SHAPES } from '../../test/support/loads.ts';
import { loadNamed } from '../../test/support/random-loads.ts';
import { ratioOf, scoresOf } from '../../test/support/scores.ts';
import { contendersOn, neighbours } from './contenders.ts';
import { replay } from './replay.ts';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    'scale-only': { type: 'boolean' },
    busy: { type: 'boolean' },
    stagger: { type: 'string' },
    json: { type: 'boolean' },
  },
});
const hasKeda = (await kubectl('api-versions')).includes('keda.sh');
const sides = [options['scale-only'] ? 'scale-only' : 'drover', hasKeda ? 'keda' : 'depth'];
const names = positionals.length > 0 ? positionals : Object.keys(BENCHMARK_SHAPES);
const loads = names.map((name) => loadNamed(name, Number(process.env.SEED ?? 1)));

const rounded = (scores) =>
  Object.fromEntries(Object.entries<number>(scores).map(([key, value]) => [key, Number(value.toFixed(3))]));

function report({ name }, runs: any[]) {
  const [ours, theirs] = runs.map(({ unfinished, reachedZero, ...run }, index) => {
    const sizes = run.orders.map(({ at, replicas }) => `${replicas} at ${(at / 1000).toFixed(1)} s`);
    console.log(`${name}, ${sides[index]}: ${sizes.join(', ')}`);
    return { ...rounded(scoresOf(run)), unfinished, reachedZero };
  });
  console.table({ [sides[0]]: ours, [sides[1]]: theirs });
  return { name, ours, theirs };
}

const broker = await install();
if (options.busy) await apply(neighbours());
const reports: Promise<any>[] = [];
for (const [index, load] of loads.entries()) {
  const contenders = sides.map((side) => [`${side}-${names[index]}`, contendersOn(broker)[side]]);
  const handled = replay(broker, load.messages, Object.fromEntries(contenders));
  reports.push(handled.then(async ({ runs }) => report(load, await runs)));
  await (options.stagger ? setTimeout(1000 * Number(options.stagger)) : handled);
}
const pairs = await Promise.all(reports);
if (options.busy) await kubectl('delete', 'deployment/neighbours');
await broker.remove();

const ratios = (some) => rounded({ cost: ratioOf(some, 'cost'), meanWait: ratioOf(some, 'meanWait') });
console.log(sides.join(' against '));
console.table({
  ...Object.fromEntries(pairs.map((pair) => [pair.name, ratios([pair])])),
  'geometric mean': ratios(pairs),
});
if (options.json) console.log(JSON.stringify(pairs));
