// sqs-consumer's README gives `batchSize` as the way to work in parallel, up to SQS's limit of 10. It has no
// setting for more, so a higher concurrency is several consumers in one process.
// https://github.com/bbc/sqs-consumer#usage
import { SqsServer } from '../../test/support/sqs-server.ts';
import { droverOnSqs, onSqsQueue } from '../sqs-queue.ts';
import { loop } from '../worker/contenders.ts';
import { installPeer, versionIn } from './install.ts';
import { compared, drainRate, takeTurns } from './rounds.ts';
import type { Row } from './table.ts';

const BACKLOG = 4000;
/** AWS is never as near as loopback, so most of these add a round trip to each call. */
const LOADS = [
  { concurrency: 10, latencyMs: 0 },
  { concurrency: 10, latencyMs: 10 },
  { concurrency: 100, latencyMs: 10 },
];

export async function sqsConsumer(rounds): Promise<Row[]> {
  const folder = installPeer('sqs-consumer@15.0.3', '@aws-sdk/client-sqs@3.1193.0');
  const server = await SqsServer.start('elasticmq');

  function contendersAt({ concurrency, latencyMs }) {
    const measure = (start) => () =>
      onSqsQueue(server, { backlog: BACKLOG, latencyMs }, (queue) =>
        drainRate((every) => start(queue, every), BACKLOG),
      );
    return {
      Drover: measure((queue, every) => droverOnSqs(queue, { concurrency }, every)),
      'sqs-consumer': measure(({ proxy, url }, every) =>
        loop({ loop: ['sqs-consumer', folder, proxy.url, url, concurrency] }, every),
      ),
    };
  }

  async function rowAt({ concurrency, latencyMs }): Promise<Row> {
    const rates = await takeTurns(rounds, contendersAt({ concurrency, latencyMs }));
    return {
      peer: 'sqs-consumer',
      version: versionIn(folder, 'sqs-consumer'),
      settings: `\`batchSize: 10\`, \`handleMessageBatch\`, ${concurrency} messages at once`,
      figure: `Messages a second, on ElasticMQ${latencyMs ? ` with ${latencyMs} ms for each call` : ''}`,
      ...compared(rates.Drover, rates['sqs-consumer']),
      target: { atLeast: 1 },
    };
  }

  try {
    // The JVM is slow until it has compiled what it runs.
    await contendersAt(LOADS[0])['sqs-consumer']();
    return await Array.fromAsync(LOADS, rowAt);
  } finally {
    await server.remove();
  }
}
