// A contender on a RabbitMQ backlog of Celery tasks. Its rate is read from the queue, so it can be any program.
import { randomUUID } from 'node:crypto';
import { dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { range } from '../test/support/basics.ts';
import { PYTHON_WITH_PACKAGES } from '../test/support/python.ts';
import { drover, fileOf } from './worker/contenders.ts';

const DEADLINE_MS = 300_000;

/** For a process that loads the app in loops/empty.py. */
export const environmentFor = (client) => ({
  ...PYTHON_WITH_PACKAGES,
  BROKER: client.url,
  PYTHONPATH: dirname(fileOf('empty')),
});

export const emptyFunction = (def = 'def') => ({
  python: { inline: `${def} handle(message, context): pass` },
});

export const underDrover = (handler, concurrency) => (client, queue) =>
  drover(
    {
      source: { rabbitmq: { secretName: 'broker', queue } },
      secret: { url: client.url },
      fields: { handler, concurrency },
      env: environmentFor(client),
    },
    1,
  );

/** Tasks a second, between 90% and 10% of the backlog. */
export async function taskRate(client, backlog, start): Promise<number> {
  const queue = await client.createQueue();
  await fill(client, queue, backlog);
  const contender = start(client, queue);
  try {
    const first = await whenAt(client, queue, 0.9 * backlog);
    const last = await whenAt(client, queue, 0.1 * backlog);
    return (1000 * (first.messageCount - last.messageCount)) / (last.at - first.at);
  } finally {
    await contender.stop();
    await client.deleteQueue(queue);
  }
}

/** Every contender gets the same messages: calls of a Celery task. */
async function fill(client, queue, count) {
  const channel = await client.channel();
  const body = Buffer.from('[[], {}, {"callbacks": null, "errbacks": null, "chain": null, "chord": null}]');
  for (const index of range(count)) {
    const headers = { lang: 'py', task: 'empty', id: randomUUID() };
    channel.sendToQueue(queue, body, {
      persistent: true,
      headers,
      contentType: 'application/json',
      contentEncoding: 'utf-8',
    });
    if (index % 5000 === 0) await channel.waitForConfirms();
  }
  await channel.waitForConfirms();
}

/** The first reading of the queue at which it has fallen to `depth`. */
async function whenAt(client, queue, depth) {
  const channel = await client.channel();
  for (
    const deadline = performance.now() + DEADLINE_MS;
    performance.now() < deadline;
    await setTimeout(100)
  ) {
    const { messageCount } = await channel.checkQueue(queue);
    if (messageCount <= depth) return { messageCount, at: performance.now() };
  }
  throw new Error(`The queue did not fall to ${depth}`);
}
