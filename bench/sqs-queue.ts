// A contender on a new SQS queue behind the tests' proxy, for the benchmarks that need one.
import { range, uniqueName } from '../test/support/basics.ts';
import { startSqsProxy } from '../test/support/sqs-proxy.ts';
import { DUMMY_KEYS, REGION } from '../test/support/sqs-server.ts';
import { drover } from './worker/contenders.ts';

/** Gives what `measure` makes of a queue that has a backlog. The proxy adds `latencyMs` to each call. */
export async function onSqsQueue(server, { backlog, latencyMs, fifo = false }, measure) {
  const name = uniqueName('bench') + (fifo ? '.fifo' : '');
  const url = await server.client.createQueue(name);
  const entryOf = (number) => ({
    MessageBody: 'x'.repeat(200),
    ...(fifo && { MessageGroupId: `${number % 100}`, MessageDeduplicationId: `${number}` }),
  });
  const publish = (numbers) => server.client.send(name, numbers.map(entryOf));
  await publish(range(backlog));
  const proxy = await startSqsProxy(server, { latencyMs });
  return measure({ name, url, proxy, publish }).finally(() => proxy.close());
}

export function droverOnSqs({ name, proxy }, fields, every) {
  const source = { sqs: { secretName: 'broker', queue: name, region: REGION } };
  return drover({ source, secret: { ...DUMMY_KEYS, endpoint: proxy.url }, fields }, every);
}
