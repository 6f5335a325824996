// A worker beside the smallest correct loop on the same library. docs/internals/measurements.md has the method.
//
//   npm run bench -- [--short] [--rounds N] [--part speed|light|long|large]... [SOURCE...]
import { parseArgs } from 'node:util';
import { range } from '../../test/support/basics.ts';
import { drover, loop } from './contenders.ts';
import { httpThroughput, largeBodies, lightLoad, longRun, throughput } from './measures.ts';
import { SOURCES } from './sources.ts';
import { comparison } from './statistics.ts';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    short: { type: 'boolean' },
    json: { type: 'boolean' },
    rounds: { type: 'string' },
    part: { type: 'string', multiple: true, default: ['speed', 'light', 'long', 'large'] },
  },
});
const { rounds, share, light, large } = options.short
  ? { rounds: 1, share: 0.002, light: { idleMs: 0, messages: 10 }, large: 1 }
  : { rounds: 5, share: 1, light: { idleMs: 2000, messages: 500 }, large: 30 };
const results = { compared: {}, long: {}, large: {} };

function record(table, name, row) {
  results[table][name] = row;
  console.error(name, JSON.stringify(row));
}

/** The contenders take turns, and take turns at going first. */
async function compare(name, measure) {
  const all: any[] = [];
  for (const round of range(Number(options.rounds ?? rounds))) {
    const figures = {};
    for (const contender of round % 2 ? [drover, loop] : [loop, drover])
      figures[contender.name] = await measure(contender);
    all.push(figures);
  }
  for (const figure of Object.keys(all[0].loop)) {
    const pairs = all.map((round) => ({ drover: round.drover[figure], loop: round.loop[figure] }));
    const against = figure.startsWith('delay')
      ? (ours, theirs) => ours - theirs
      : (ours, theirs) => ours / theirs;
    record('compared', `${name}: ${figure}`, comparison(pairs, against));
  }
}

const PARTS = {
  async speed(name, source) {
    const backlog = source.backlog * share;
    await compare(name, (contender) => throughput(source, contender, backlog));
    if (name === 'rabbitmq')
      await compare(name, (contender) => httpThroughput(source, contender, backlog / 2));
  },
  light: (name, source) => compare(name, (contender) => lightLoad(source, contender, light)),
  async long(name, source) {
    for (const backlog of [100_000 * share, 1_000_000 * share])
      record('long', `${name}: ${backlog}`, await longRun(source, backlog));
  },
  async large(name, source) {
    const peak = (fields, afterSmall = 0) => largeBodies(source, { count: large, fields, afterSmall });
    record('large', name, {
      'concurrency 10': await peak({ concurrency: 10 }),
      'concurrency 100': await peak({}),
      '10, after small ones': await peak({ concurrency: 10 }, 100),
    });
  },
};

for (const name of positionals.length > 0 ? positionals : Object.keys(SOURCES)) {
  if (!(name in SOURCES))
    throw new Error(`There is no source ${name}. Use: ${Object.keys(SOURCES).join(', ')}`);
  const source = await SOURCES[name]();
  const parts = options.part.filter((part) => part === 'speed' || name !== 'sqlite-unflushed');
  try {
    for (const part of parts) await PARTS[part](name, source);
  } finally {
    await source.stop();
  }
}

if (options.json) console.log(JSON.stringify(results));
else {
  console.log('Medians. "against" is the ratio of Drover to the loop; for a delay, the difference.');
  console.table(results.compared);
  console.log('Drover on a backlog, and on one ten times as large.');
  console.table(results.long);
  console.log("Drover's peak resident MiB on bodies of 16 MiB.");
  console.table(results.large);
}
