// What groups cost the operator. Arguments name the cases, each with another number of groups if you like:
//
//   rabbitmq kafka postgres   1,000 idle groups, and how soon one wakes
//   many                      10,000 idle groups on RabbitMQ
//   busy                      200 groups with simulated workers
//   cluster                   100 and 1,000 idle groups on the throw-away cluster, and failover. So does a bare number.
//
// As in `kafka=100`. With --again, a case stays set up, and each line of input has a new operator measured on it.
import { execFileSync } from 'node:child_process';
import { parseArgs } from 'node:util';
import { measureCase } from './cost.ts';

const CASES = {
  rabbitmq: { count: 1000, source: 'rabbitmq' },
  kafka: { count: 1000, source: 'kafka' },
  postgres: { count: 1000, source: 'postgres' },
  busy: { count: 200, source: 'rabbitmq', isBusy: true },
  many: { count: 10_000, source: 'rabbitmq' },
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { again: { type: 'boolean' } },
});
const words = positionals.length > 0 ? positionals : [...Object.keys(CASES), 'cluster'];
const counts = words.flatMap((word) => /^(?:cluster=)?(\d+)$/.exec(word)?.[1] ?? []);
const chosen = words
  .filter((word) => !/^(?:cluster|(?:cluster=)?\d+)$/.test(word))
  .map((word) => word.split('='));
for (const [name] of chosen)
  if (!Object.hasOwn(CASES, name))
    throw new Error(`No case "${name}". Name ${Object.keys(CASES).join(', ')} or cluster.`);

if (chosen.length > 0) execFileSync('test/rig/install', ['brokers'], { stdio: 'inherit' });
for (const [name, count = CASES[name].count] of chosen)
  await measureCase({ ...CASES[name], name, count: Number(count), again: values.again });
if (counts.length > 0 || words.includes('cluster'))
  execFileSync('test/rig/cluster', ['with', 'node', 'bench/operator/scale.ts', ...counts], {
    stdio: 'inherit',
  });
