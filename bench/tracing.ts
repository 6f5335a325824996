// What tracing costs a worker with an empty handler, on RabbitMQ and on the fastest source.
//
//   npm run bench:tracing -- [--short] [--rounds N] [--against DROVER_JS] [SOURCE...]
//
// --against adds another build, with tracing off.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { range } from '../test/support/basics.ts';
import { cpuSeconds, residentMiB } from './usage.ts';
import { drover } from './worker/contenders.ts';
import { onQueue, rateOf } from './worker/measures.ts';
import { SOURCES } from './worker/sources.ts';
import { median } from './worker/statistics.ts';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: { short: { type: 'boolean' }, rounds: { type: 'string' }, against: { type: 'string' } },
});
const rounds = Number(options.rounds ?? (options.short ? 1 : 5));

// It reads nothing, since a real collector would take the worker's cores.
const collector = createServer((request, response) => request.resume().on('end', () => response.end()));
await once(collector.listen(0, '127.0.0.1').unref(), 'listening');

const sampling = (ratio) => ({
  env: {
    OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${(collector.address() as AddressInfo).port}`,
    OTEL_TRACES_SAMPLER: 'parentbased_traceidratio',
    OTEL_TRACES_SAMPLER_ARG: String(ratio),
  },
});
const CONTENDERS = Object.entries({
  ...(options.against && { 'the other build': { command: resolve(options.against) } }),
  off: {},
  '1%': sampling(0.01),
  '100%': sampling(1),
});

function measure(source, backlog, contender) {
  return onQueue(source, backlog, async (queue, keep) => {
    const { pid, startedAt, reports, handled } = keep(drover({ ...queue, ...contender }, backlog));
    await handled(1);
    const before = cpuSeconds(pid);
    await handled(backlog);
    if (backlog === 1) return { 'start, ms': reports[0].at - startedAt, 'idle, MiB': residentMiB(pid) };
    return {
      'messages/s': rateOf(reports[0], reports[1]),
      'CPU µs each': (1e6 * (cpuSeconds(pid) - before)) / backlog,
      'busy, MiB': residentMiB(pid),
    };
  });
}

function summaryOf(runs, runsWithout) {
  const ratio = (figure) => median(runs.map((run, round) => run[figure] / runsWithout[round][figure]));
  const medians = Object.keys(runs[0]).map((figure) => [figure, median(runs.map((run) => run[figure]))]);
  const all = [...medians, ['rate to off', ratio('messages/s')], ['CPU to off', ratio('CPU µs each')]];
  return Object.fromEntries(all.map(([figure, value]) => [figure, Number(value.toPrecision(3))]));
}

for (const name of positionals.length > 0 ? positionals : ['rabbitmq', 'kafka']) {
  const source = await SOURCES[name]();
  const backlog = source.backlog * (options.short ? 0.02 : 1);
  const runs = Object.fromEntries(CONTENDERS.map(([title]): [string, object[]] => [title, []]));
  try {
    for (const round of range(rounds))
      for (const [title, contender] of round % 2 ? CONTENDERS.toReversed() : CONTENDERS)
        runs[title].push({ ...(await measure(source, backlog, contender)), ...(await measure(source, 1, contender)) });
  } finally {
    await source.stop();
  }
  console.log(`${name}: medians of ${rounds} rounds of ${backlog} messages`);
  console.table(Object.fromEntries(CONTENDERS.map(([title]) => [title, summaryOf(runs[title], runs.off)])));
}
