// What a worker of the last release leaves at a broker, this one finishes. test/rig/full builds that release.
import { expect, test } from 'vitest';
import { jsonOf, projectOn } from '../support/command.ts';
import { createTopic } from '../support/kafka.ts';
import { createStream, natsForFile } from '../support/nats.ts';
import { rabbit } from '../support/rabbit.ts';
import { createTable, mysql, newSqlite } from '../support/sql.ts';
import { doneBy, handler, startWorker, textsOf } from '../support/worker.ts';

const nats = await natsForFile();
const command = process.env.RELEASED_DROVER;
if (!command) throw new Error('Run this with: npm run test:full -- upgrade');

async function createQueue() {
  const name = await rabbit.createQueue();
  return {
    name,
    settings: { source: { rabbitmq: { secretName: 'broker', queue: name } }, secret: { url: rabbit.url } },
    publish: (bodies) => rabbit.publish(name, bodies),
  };
}

test.each([
  ['RabbitMQ', createQueue],
  ['Kafka', () => createTopic()],
  ['Kafka, in no order', () => createTopic({ ordering: 'none' })],
  ['NATS', () => createStream(nats)],
  ['MySQL', () => createTable(mysql)],
  ['SQLite', () => createTable(newSqlite())],
])('%s: a waiting retry, a delayed send and a dead letter outlive the upgrade', async (_, create) => {
  const { name, settings, publish } = await create();
  const released = startWorker({
    ...settings,
    command,
    retry: { backoff: '20s' },
    code: handler(`if (text === 'retry') throw new Error('Not yet');
      if (text === 'dead') throw Object.assign(new Error('Never'), { permanent: true });
      await context.send('${name}', 'delayed', { delay: '20s' })`),
  });
  await publish(['retry', 'dead', 'sender']);
  await expect.poll(() => released.count('start')).toBe(3);
  expect(await released.stop()).toBe(0);

  const { folder } = projectOn(settings);
  expect((await jsonOf(['dead', 'list', folder, '--any-group'])).items).toMatchObject([
    { body: 'dead', reason: 'permanent-error', error: 'Never', attempts: 1, group: 'default/test' },
  ]);
  await jsonOf(['dead', 'retry', folder, '--any-group']);

  const worker = startWorker({ ...settings, code: handler() });
  await expect.poll(() => doneBy(worker).size).toBe(3);
  expect(textsOf(worker.logged('start')).toSorted()).toEqual(['dead', 'delayed', 'retry']);
  const retryIn = (one) => one.logged('start').find(({ text }) => text === 'retry');
  expect(retryIn(worker)).toMatchObject({ messageId: retryIn(released).messageId, attempt: 2 });
});
