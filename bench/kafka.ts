// One partition with 100 keys: a real worker beside a plain kafkajs loop, each in a process of its own.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { parseSpec } from '../src/api/spec.ts';
import { workerConfig } from '../src/api/worker-config.ts';
import { range, uniqueName } from '../test/support/basics.ts';
import { KafkaServer } from '../test/support/kafka-client.ts';

const KEYS = 100;
const BACKLOG = 100_000;
const HANDLER_MS = 10;

/** The work of both. A key's numbers must come one after another. It reports on the first record and the last. */
const work = (records) => `
  const expected = new Map();
  let [done, disorders] = [0, 0];
  async function work(key, value, report) {
    const number = parseInt(value);
    await new Promise((resolve) => setTimeout(resolve, ${HANDLER_MS}));
    if (number !== (expected.get(key) ?? number % ${KEYS})) disorders++;
    expected.set(key, number + ${KEYS});
    if (++done === 1 || done === ${records}) report({ done, disorders, at: performance.now() });
  }`;

function drover(topic, code) {
  const spec = parseSpec({
    source: { kafka: { secretName: 'broker', topics: [topic], group: uniqueName('group') } },
    handler: {
      module: {
        inline: `${code}; export default ({ key, text }, { log }) => work(key, text(), (line) => log.info(line))`,
      },
    },
    concurrency: KEYS,
  });
  writeFileSync(join(folder, 'group.json'), JSON.stringify(workerConfig('bench', 'default', spec)));
  const files = [`--config-file=${folder}/group.json`, `--secret-folder=${folder}/secret`];
  return ['dist/drover.js', 'worker', ...files, '--id=bench', '--host=127.0.0.1', '--port=0'];
}

function eachMessage(topic, code) {
  const program = `${code}
    const { Kafka } = require('kafkajs');
    const consumer = new Kafka({ brokers: ['${server.client.url}'], logLevel: 0 }).consumer({ groupId: '${uniqueName('group')}' });
    const report = (line) => console.log(JSON.stringify(line));
    consumer.subscribe({ topic: '${topic}', fromBeginning: true }).then(() =>
      consumer.run({ eachMessage: ({ message }) => work(String(message.key), String(message.value), report) }));`;
  return ['--no-warnings', '-e', program];
}

async function measure(args) {
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  const reports: any[] = [];
  for await (const line of createInterface({ input: child.stdout })) {
    const report = JSON.parse(line);
    if (report.done && reports.push(report) === 2) break;
  }
  child.kill('SIGKILL');
  await once(child, 'exit');
  const [first, last] = reports;
  return {
    perSecond: Math.round((1000 * (last.done - 1)) / (last.at - first.at)),
    disorders: last.disorders,
  };
}

const folder = mkdtempSync(join(tmpdir(), 'drover-bench-'));
const server = await KafkaServer.start();
mkdirSync(join(folder, 'secret'));
writeFileSync(join(folder, 'secret/url'), server.client.url);
const topic = await server.client.createTopic();
await server.client.kcat(
  topic,
  range(BACKLOG).map((number) => `key ${number % KEYS}|${String(number).padEnd(200)}`),
);

const speed = {};
for (const [name, start, records] of [
  ['kafkajs eachMessage', eachMessage, 2000],
  ['Drover', drover, BACKLOG],
] as const) {
  const { perSecond, disorders } = await measure(start(topic, work(records)));
  speed[name] = { 'records/s': perSecond, 'out of order': disorders };
}
console.log(`A ${HANDLER_MS} ms handler. Drover's concurrency is ${KEYS}.`);
console.table(speed);
await server.remove();
rmSync(folder, { recursive: true });
