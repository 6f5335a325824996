import { expect, test } from 'vitest';
import { uniqueName } from '../support/basics.ts';
import { readingOf } from '../support/broker.ts';
import { scaleOnlyMonitorOf } from '../support/scale-only-monitor.ts';
import { createQueue, sqsForFile } from '../support/sqs.ts';

const server = await sqsForFile();
const { client } = server;

test.each([false, true])(
  'counts what is visible and in flight, and asks for nothing else (FIFO: %s)',
  async (fifo) => {
    const asked = new Set();
    const intercept = ({ action, queue }) => void asked.add(`${action} ${queue}`);
    const queue = await createQueue(server, { fifo, faults: { intercept } });
    await queue.publish(['a', 'b', 'c']);
    const { Messages } = await client.on(queue.name, 'ReceiveMessage', { VisibilityTimeout: 600 });
    const monitor = await scaleOnlyMonitorOf(queue.source, queue.secret);
    expect(await monitor.readAndMaintain(1000)).toEqual({
      ready: 2,
      consumers: { held: 1, lagMs: 65_000, whyUncounted: expect.stringContaining('SQS') },
    });
    expect([await monitor.deadLetters(), await monitor.details()]).toEqual([0, { delayed: 0 }]);

    await client.on(queue.name, 'DeleteMessage', { ReceiptHandle: Messages[0].ReceiptHandle });
    await expect.poll(() => monitor.read(1000)).toMatchObject({ ready: 2, consumers: { held: 0 } });
    expect([...asked]).toEqual([`GetQueueUrl ${queue.name}`, `GetQueueAttributes ${queue.name}`]);
  },
);

test('has delayed messages only in the details', async () => {
  const queue = await createQueue(server, { attributes: { DelaySeconds: '600' } });
  await queue.publish(['a']);
  const monitor = await scaleOnlyMonitorOf(queue.source, queue.secret);
  expect([await monitor.read(1000), await monitor.details()]).toMatchObject([
    { ready: 0, consumers: { held: 0 } },
    { delayed: 1 },
  ]);
});

test('creates a queue only with declare', async () => {
  const [{ source, secret }, queue] = [await createQueue(server), uniqueName('jobs')];
  const read = async (fields) =>
    readingOf(await scaleOnlyMonitorOf({ sqs: { ...source.sqs, queue, ...fields } }, secret));
  expect([await read({}), await client.exists(queue)]).toEqual([
    expect.stringMatching(/^QueueNotFound/),
    false,
  ]);
  expect([await read({ declare: {} }), await client.exists(queue)]).toEqual([0, true]);
});
