// A real broker with a queue, topic or table for each group. `empty` takes away what `publish` has put there.
import { range, until } from '../../test/support/basics.ts';
import { KafkaServer } from '../../test/support/kafka-client.ts';
import { PostgresServer } from '../../test/support/postgres-server.ts';
import { RabbitServer } from '../../test/support/rabbit-server.ts';

const TOPICS_AT_ONCE = 50;

export const SOURCES = {
  async rabbitmq(names) {
    const server = await RabbitServer.start();
    const { client } = server;
    for (const name of names) await client.createQueue({}, name);
    return {
      url: client.url,
      sourceOf: (queue) => ({ rabbitmq: { secretName: 'broker', queue } }),
      publish: (queue) => client.publish(queue, ['wake']),
      empty: (queue) => client.takeAll(queue),
      remove: () => server.remove(),
    };
  },

  async kafka(names) {
    const server = await KafkaServer.start();
    const { client } = server;
    const [admin, producer] = [client.kafka.admin(), client.kafka.producer()];
    await Promise.all([admin.connect(), producer.connect()]);
    for (const batch of range(Math.ceil(names.length / TOPICS_AT_ONCE))) {
      const topics = names
        .slice(batch * TOPICS_AT_ONCE, (batch + 1) * TOPICS_AT_ONCE)
        .map((topic) => ({ topic }));
      await admin.createTopics({ topics, waitForLeaders: false, timeout: 30_000 });
      await until(() => admin.fetchTopicOffsets(topics.at(-1).topic));
    }
    return {
      url: client.url,
      sourceOf: (name) => ({ kafka: { secretName: 'broker', topics: [name], group: name } }),
      publish: (topic) => producer.send({ topic, messages: [{ value: 'wake' }] }),
      async empty(topic) {
        const partitions = await admin.fetchTopicOffsets(topic);
        await admin.deleteTopicRecords({ topic, partitions });
      },
      async remove() {
        await Promise.all([admin.disconnect(), producer.disconnect()]);
        await server.remove();
      },
    };
  },

  /** The operator creates the tables. */
  async postgres() {
    const server = await PostgresServer.start();
    const { client } = server;
    const tableOf = (name) => name.replaceAll('-', '_');
    return {
      url: client.secret.url,
      sourceOf: (name) => client.source(tableOf(name), { declare: {} }),
      publish: (name) => client.query(`INSERT INTO ${tableOf(name)} (body) VALUES ('{}')`),
      empty: (name) => client.query(`DELETE FROM ${tableOf(name)}`),
      remove: () => server.remove(),
    };
  },
};
