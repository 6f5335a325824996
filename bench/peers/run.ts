// Drover beside each peer, as one Markdown table. The rounds' own figures go to standard error.
//
//   npm run bench:peers -- [--rounds N] [PEER...]
import { parseArgs } from 'node:util';
import { bullmq } from './bullmq.ts';
import { celery } from './celery.ts';
import { graphileWorker } from './graphile-worker.ts';
import { keda } from './keda.ts';
import { sqsConsumer } from './sqs-consumer.ts';
import { markdown, type Row } from './table.ts';

const PEERS: Record<string, (rounds: number) => Promise<Row[]>> = {
  keda,
  celery,
  bullmq,
  'graphile-worker': graphileWorker,
  'sqs-consumer': sqsConsumer,
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string', default: '3' } },
});
const names = positionals.length > 0 ? positionals : Object.keys(PEERS);
const unknown = names.find((name) => !Object.hasOwn(PEERS, name));
if (unknown) throw new Error(`There is no peer ${unknown}. Use: ${Object.keys(PEERS).join(', ')}`);
if (!/^[1-9]\d*$/.test(values.rounds)) throw new Error('--rounds must be a whole number above 0');

const rows: Row[] = [];
try {
  for (const name of names) rows.push(...(await PEERS[name](Number(values.rounds))));
} finally {
  console.log(markdown(rows));
}
