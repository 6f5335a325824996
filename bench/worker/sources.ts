// Each source: its server, how to make a queue and publish to it, and what Drover and the bare loop are given.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { openBroker } from '../../src/brokers/index.ts';
import { range, uniqueName } from '../../test/support/basics.ts';
import { KafkaServer } from '../../test/support/kafka-client.ts';
import { NatsServer } from '../../test/support/nats-server.ts';
import { RabbitServer } from '../../test/support/rabbit-server.ts';
import { insert, MysqlServer, sqliteClient } from '../../test/support/sql-clients.ts';

const KAFKA_KEYS = 1000;

async function rabbitmq() {
  const server = await RabbitServer.start();
  const { client } = server;
  async function createQueue() {
    const queue = await client.createQueue();
    return {
      source: { rabbitmq: { secretName: 'broker', queue } },
      secret: { url: client.url },
      loop: ['rabbitmq', client.url, queue],
      publish: (bodies) => client.publish(queue, bodies),
      remove: () => client.deleteQueue(queue),
    };
  }
  return { backlog: 100_000, createQueue, stop: () => server.remove() };
}

async function kafka() {
  const server = await KafkaServer.start();
  const { client } = server;
  const producer = client.kafka.producer({ createPartitioner: () => () => 0 });
  await producer.connect();
  async function createQueue() {
    const [topic, group] = [await client.createTopic(), uniqueName('group')];
    let published = 0;
    const record = (value) => ({ key: `key ${published++ % KAFKA_KEYS}`, value });
    return {
      source: { kafka: { secretName: 'broker', topics: [topic], group } },
      secret: { url: client.url },
      loop: ['kafka', client.url, topic, group],
      publish: (bodies) => producer.send({ topic, messages: bodies.map(record) }),
      remove: () => client.deleteTopic(topic),
    };
  }
  return { backlog: 400_000, createQueue, stop: () => producer.disconnect().then(() => server.remove()) };
}

async function nats() {
  const server = await NatsServer.start();
  const { client, url } = server;
  async function createQueue() {
    const stream = uniqueName('stream');
    await client.addStream(stream);
    await client.addConsumer(stream, 'bench');
    const publisher = (await client.api()).jetstream();
    return {
      source: { nats: { secretName: 'broker', stream, consumer: 'bench' } },
      secret: { url },
      loop: ['nats', url, stream, 'bench'],
      publish: (bodies) => Promise.all(bodies.map((body) => publisher.publish(stream, body))),
      remove: async () => (await client.api()).streams.delete(stream),
    };
  }
  return { backlog: 100_000, createQueue, stop: () => server.remove() };
}

async function createTable(db, loopFor) {
  const table = uniqueName('jobs').replace('-', '_');
  const source = db.source(table, { declare: {} });
  const broker = await openBroker(source, { secret: { name: 'broker', data: db.secret } });
  const monitor = broker.monitor(undefined);
  await monitor.readAndMaintain(1).finally(() => monitor.close());
  const rowOf = (body) => ({ body });
  return {
    source,
    secret: db.secret,
    loop: loopFor(table),
    publish: (bodies) => insert(db, table, bodies.map(rowOf)),
    remove: () => db.script(`DROP TABLE ${table}`),
  };
}

async function mysql() {
  // The server's default, which the tests relax.
  const server = await MysqlServer.start({ options: ['--innodb-flush-log-at-trx-commit=1'] });
  const db = server.client;
  return {
    backlog: 30_000,
    createQueue: () => createTable(db, (table) => ['mysql', db.secret.url, table]),
    stop: () => server.remove(),
  };
}

async function sqlite(synchronous) {
  const folder = mkdtempSync(join(tmpdir(), 'drover-bench-'));
  const db = sqliteClient(join(folder, 'jobs.db'));
  return {
    backlog: 50_000,
    createQueue: () => createTable(db, (table) => ['sqlite', db.path, table, synchronous]),
    stop: () => db.close().then(() => rmSync(folder, { recursive: true })),
  };
}

export const SOURCES = {
  rabbitmq,
  kafka,
  nats,
  mysql,
  sqlite: () => sqlite('FULL'),
  // The loop gives up SQLite's default flush at each commit, as Drover does.
  'sqlite-unflushed': () => sqlite('NORMAL'),
};

export const SMALL_BODY = Buffer.alloc(200, 'x');

export async function fill(queue, count, body = SMALL_BODY) {
  const batch = Math.ceil((2000 * SMALL_BODY.length) / body.length);
  for (let left = count; left > 0; left -= batch)
    await queue.publish(range(Math.min(left, batch)).map(() => body));
}
