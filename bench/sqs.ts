// The calls to SQS that each message costs, on ElasticMQ.
//
//   npm run bench:sqs
import { publishSteadily } from '../test/support/basics.ts';
import { SqsServer } from '../test/support/sqs-server.ts';
import { droverOnSqs, onSqsQueue } from './sqs-queue.ts';
import { fileOf } from './worker/contenders.ts';

const MESSAGES = 1000;
const FIELDS = { concurrency: 10, handler: { module: { path: fileOf('sqs-uneven') } } };
/** With `perSecond` the messages come as a stream, and otherwise they all wait at the start. */
const LOADS = [
  { title: 'A backlog, 0 to 100 ms each' },
  { title: 'The same on a FIFO queue with 100 message groups', fifo: true },
  { title: 'A stream of 100 a second', perSecond: 100 },
];

const server = await SqsServer.start('elasticmq');
try {
  for (const { title, fifo, perSecond } of LOADS)
    await onSqsQueue(server, { backlog: perSecond ? 0 : MESSAGES, latencyMs: 10, fifo }, async (queue) => {
      const worker = droverOnSqs(queue, FIELDS, MESSAGES);
      const stream = perSecond ? publishSteadily(queue.publish, perSecond) : undefined;
      try {
        await worker.handled(MESSAGES);
        console.log(`${title}: ${(queue.proxy.total() / MESSAGES).toFixed(2)} calls for each message`);
      } finally {
        await worker.stop();
        await stream?.stop();
      }
    });
} finally {
  await server.remove();
}
