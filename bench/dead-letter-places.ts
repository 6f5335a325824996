// The sources on which dead letters are measured.
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { kafkaLetters, natsLetters, rabbitLetters, tableLetters } from '../test/support/dead-letters.ts';
import { KafkaServer } from '../test/support/kafka-client.ts';
import { NatsServer } from '../test/support/nats-server.ts';
import { RabbitServer } from '../test/support/rabbit-server.ts';
import { MysqlServer, sqliteClient } from '../test/support/sql-clients.ts';

const folder = mkdtempSync(join(tmpdir(), 'drover-bench-'));
export const manifest = join(folder, 'group.yaml');

function sqliteFile() {
  const client = sqliteClient(join(folder, 'jobs.db'));
  return { client, remove: () => client.close() };
}

/** How to start each source, and how to make a place for dead letters in it. */
const SOURCES = {
  rabbitmq: [() => RabbitServer.start(), ({ client }) => rabbitLetters(client)],
  'rabbitmq-classic': [() => RabbitServer.start(), ({ client }) => rabbitLetters(client, {})],
  kafka: [() => KafkaServer.start(), ({ client }) => kafkaLetters(client)],
  nats: [() => NatsServer.start(), natsLetters],
  mysql: [() => MysqlServer.start(), ({ client }) => tableLetters(client)],
  sqlite: [sqliteFile, ({ client }) => tableLetters(client)],
};

function writeManifest({ source, secret }) {
  const spec = { source, handler: { module: { inline: 'export default () => {}' } } };
  const items = [
    { apiVersion: 'drover.dev/v1', kind: 'ConsumerGroup', metadata: { name: 'jobs' }, spec },
    { apiVersion: 'v1', kind: 'Secret', metadata: { name: 'broker' }, stringData: secret },
  ];
  writeFileSync(manifest, items.map((item) => JSON.stringify(item)).join('\n---\n'));
}

/** On each source and at each size that the command line names, with the letters in place and the manifest written. */
export async function measureEach(measure, usualSizes) {
  const words = process.argv.slice(2);
  const sizes = words.map(Number).filter((size) => size > 1);
  const names = words.filter((word) => !(Number(word) > 1));
  for (const name of names) assert(name in SOURCES, `The sources are ${Object.keys(SOURCES).join(', ')}.`);

  const results = {};
  try {
    for (const name of names.length > 0 ? names : Object.keys(SOURCES)) {
      const [start, createPlace] = SOURCES[name];
      const server = await start();
      try {
        for (const size of sizes.length > 0 ? sizes : usualSizes) {
          const place = await createPlace(server);
          writeManifest(place.settings);
          await place.bury(size);
          results[`${name}: ${size}`] = await measure(place, size);
        }
      } finally {
        await server.remove();
      }
    }
  } finally {
    console.log('Seconds, for letters of 200 bytes. A row is given only if no letter was lost or doubled.');
    console.table(results);
    rmSync(folder, { recursive: true });
  }
}
