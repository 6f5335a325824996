import { lookup } from 'node:dns';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout } from 'node:timers/promises';
import { pino } from 'pino';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { openBroker } from '../../src/brokers/index.ts';
import { range, uniqueName, until } from '../support/basics.ts';
import { brokerOf, monitorOn, readingOf } from '../support/broker.ts';
import { refusal } from '../support/sqs-proxy.ts';
import { createQueue, sqsForFile, stringValue, unpacked } from '../support/sqs.ts';
import { DEATH } from './messages/round-trip.ts';

const server = await sqsForFile();
const { client } = server;

const FRESH = { failures: 0, crashes: 0 };
const ONCE = { failures: 1, crashes: 0 };
/** No lease lapses, however busy the machine is. */
const LASTING = { visibilityTimeout: '10m' };
const textOf = ({ message }) => String(message.body);
const byFirstLetter = { keyOf: (text) => text[0] };
const countOf = async (name, kind = '') =>
  Number((await client.attributes(name))[`ApproximateNumberOfMessages${kind}`]);
const isEmpty = async (name) => (await countOf(name)) + (await countOf(name, 'NotVisible')) === 0;

/** Gives each delivery to `handle`, which settles it. */
async function work({ source, secret }, limit, handle) {
  const listener = { onDelivery: (delivery) => void handle(delivery), onLost() {} };
  const consumer = (await brokerOf(source, secret)).consume(listener, pino({ enabled: false }));
  onTestFinished(() => consumer.close());
  await consumer.setLimit(limit);
  return consumer;
}

describe('a FIFO queue', () => {
  test('a retry holds back only its own message group, and its counts outlive the worker', async () => {
    const queue = await createQueue(server, { fifo: true, fields: LASTING });
    await queue.publish(['a1', 'a2', 'a3', 'b1'], byFirstLetter);
    const first = await queue.consume(10);
    await first.nth(2);
    expect(first.got.map(textOf).sort()).toEqual(['a1', 'b1']);
    await first.consumer.setLimit(0);
    for (const delivery of first.got)
      await (textOf(delivery) === 'a1' ? delivery.requeue(ONCE, 1000) : delivery.acknowledge());
    await first.consumer.close();

    const runs: any[] = [];
    await work(queue, 10, (delivery) => {
      // As a worker does, which stores the count before it runs the message.
      if (delivery.isCrashRedelivery) return delivery.requeue({ ...delivery.counts, crashes: 1 }, 0);
      runs.push([textOf(delivery), delivery.message.key, delivery.counts.failures]);
      return textOf(delivery) === 'a2' ? delivery.deadLetter(DEATH) : delivery.acknowledge();
    });
    await until(async () => (await isEmpty(queue.name)) && isEmpty(queue.beside('retry')));
    expect(runs).toEqual([
      ['a1', 'a', 1],
      ['a2', 'a', 0],
      ['a3', 'a', 0],
    ]);
    expect(await queue.deadLetters()).toMatchObject([{ body: Buffer.from('a2'), key: 'a' }]);
  });

  test('a copy does not run once its original has come back by itself', async () => {
    const queue = await createQueue(server, { fifo: true, fields: LASTING });
    await queue.publish(['a1']);
    const first = await queue.consume(1);
    const delivery = await first.nth(1);
    await first.consumer.setLimit(0);
    await delivery.requeue(ONCE, 1000);
    await first.consumer.close();
    await queue.revoke();
    const { got, nth } = await queue.consume(5);
    await nth(1);
    await until(
      async () => (await countOf(queue.beside('retry'), 'Delayed')) === 0 && isEmpty(queue.beside('retry')),
    );
    expect(got.map(({ counts }) => counts)).toEqual([FRESH]);
  });

  test('sends keep the order of a key though entries fail, and a deduplication key drops the second', async () => {
    const queue = await createQueue(server, { fifo: true, faults: { failEntries: 0.1 } });
    const messageOf = (text, more) => ({ body: Buffer.from(text), delayMs: 0, key: 'ké y', ...more });
    const admin = await queue.admin();
    await admin.send(
      range(20).map((number) => messageOf(`${number}`, { deduplicationKey: `order ${number % 15}` })),
    );
    const stored = (await client.takeAll(queue.name)).map(unpacked);
    expect(stored.map(({ body }) => Number(String(body)))).toEqual(range(15));
    expect(stored[0].own).toEqual({ 'drover-key': 'ké y' });
  });
});

test('a standard queue refuses a deduplication key, and any queue a message that is too large', async () => {
  const { name, consume } = await createQueue(server);
  const { send } = await consume(0);
  await expect(send(name, 'a', { deduplicationKey: 'k' })).rejects.toMatchObject({
    reason: 'PublishRejected',
    message: expect.stringMatching(/standard queue.*FIFO/),
  });
  await expect(send(name, 'a'.repeat(2 ** 20 + 1))).rejects.toMatchObject({ reason: 'MessageTooLarge' });
  expect(await countOf(name)).toBe(0);
});

test.each([
  [8, true],
  [9, false],
  [10, false],
])('beside %i attributes, a send has room for its parent: %s', async (count, hasRoom) => {
  const { name, consume } = await createQueue(server);
  const own = Object.fromEntries(range(count).map((number) => [`h${number}`, 'a']));
  await (await consume(0)).send(name, 'a', { headers: { ...own, 'drover-parent': 'shop/orders/7' } });
  const [{ MessageAttributes }] = await until(() =>
    client.takeAll(name).then((all) => all.length > 0 && all),
  );
  expect(Object.keys(MessageAttributes).toSorted()).toEqual([
    ...(hasRoom ? ['drover-parent'] : []),
    ...Object.keys(own),
  ]);
});

test('visibility is renewed for as long as a message is held', async () => {
  const queue = await createQueue(server, { fields: { visibilityTimeout: '2s' } });
  await queue.publish(['long']);
  const { got, lost } = await queue.consume(2);
  // Six renewals outlast the first term. If a starved process misses one, it must say that it lost the message.
  await until(() => queue.proxy.calls.ChangeMessageVisibilityBatch >= 6);
  expect(got.length - lost.length).toBeLessThanOrEqual(1);
  expect(got.filter(({ isCrashRedelivery }) => isCrashRedelivery)).toEqual([]);
});

test('a message that arrives with no slot left goes back with no crash counted', async () => {
  const queue = await createQueue(server, { fields: LASTING });
  const polled = Promise.withResolvers<void>();
  queue.proxy.intercept = ({ action }) => action === 'ReceiveMessage' && polled.promise;
  const first = await queue.consume(1);
  await until(() => queue.proxy.calls.ReceiveMessage);
  await first.consumer.setLimit(0);
  const id = await queue.publish(['late']);
  polled.resolve();
  await until(() => queue.proxy.calls.DeleteMessageBatch);
  const delivery = await (await queue.consume(1)).nth(1);
  expect(delivery).toMatchObject({ message: { id }, counts: FRESH, isCrashRedelivery: false });
  expect(first.got).toEqual([]);
});

test('a delay beyond 15 minutes goes in steps, and a delayed send reaches its queue only when it is due', async () => {
  const [queue, other] = [await createQueue(server), await createQueue(server, { fifo: true })];
  const sent: any[] = [];
  // The first step passes at once, and the next does not.
  queue.proxy.intercept = ({ action, input }) => {
    if (action !== 'SendMessageBatch' || sent.push({ ...input.Entries[0] }) > 1) return;
    input.Entries[0].DelaySeconds = 0;
  };
  const { got, send } = await queue.consume(1);
  await send(other.name, 'in an hour', { delayMs: 3_600_000 });
  await until(() => sent.length === 2);
  expect(sent.map(({ DelaySeconds }) => DelaySeconds)).toEqual([900, 900]);

  await send(other.name, 'soon', { delayMs: 1, key: 'k', deduplicationKey: 'once' });
  const [arrived, ...more] = await until(() =>
    client.takeAll(other.name).then((all) => all.length > 0 && all),
  );
  expect(arrived).toMatchObject({
    Body: 'soon',
    Attributes: { MessageGroupId: 'k', MessageDeduplicationId: 'once' },
  });
  expect([more, got, arrived.MessageAttributes ?? {}]).toEqual([[], [], {}]);
});

test('a message with no room for its history is retried in place, and dead-lettered as it is', async () => {
  const queue = await createQueue(server, { fields: LASTING });
  const body = 'a'.repeat(2 ** 20 - 10);
  await queue.publish([body]);
  const { nth } = await queue.consume(1);
  await (await nth(1)).requeue(ONCE, 0);
  expect(await nth(2)).toMatchObject({ counts: ONCE, isCrashRedelivery: false });
  await (await nth(2)).deadLetter(DEATH);
  expect((await queue.deadLetters()).map((letter) => String(letter.body) === body)).toEqual([true]);
});

test('unwrapSns opens a notification, leaves any other message alone, and keeps the envelope in a dead letter', async () => {
  const queue = await createQueue(server, { fields: { ...LASTING, unwrapSns: true } });
  const TopicArn = 'arn:aws:sns:eu-west-1:123456789012:orders';
  const MessageAttributes = {
    tenant: { Type: 'String', Value: 'a' },
    mark: { Type: 'Binary', Value: 'AP8=' },
  };
  const envelope = { Type: 'Notification', TopicArn, Subject: 'New', Message: 'inner', MessageAttributes };
  await queue.publish([envelope]);
  const { nth } = await queue.consume(1);
  await (await nth(1)).requeue(ONCE, 0);
  expect((await nth(2)).message).toMatchObject({
    body: Buffer.from('inner'),
    headers: { tenant: 'a', mark: Buffer.of(0, 255) },
    properties: { topicArn: TopicArn, subject: 'New' },
  });
  await (await nth(2)).deadLetter(DEATH);
  expect(JSON.parse(String((await queue.deadLetters())[0].body))).toEqual(envelope);
  await queue.publish([{ Message: 'plain' }]);
  expect(textOf(await nth(3))).toBe('{"Message":"plain"}');
});

test('a backlog costs at most 0.3 calls for each message, and none is lost to failed entries', async () => {
  const queue = await createQueue(server, { fields: LASTING, faults: { failEntries: 0.005 } });
  await queue.publish(range(1000));
  const done = new Set();
  await work(queue, 10, async (delivery) => {
    await setTimeout(Number(textOf(delivery)) % 20);
    done.add(textOf(delivery));
    await delivery.acknowledge();
  });
  await until(() => done.size === 1000);
  expect(queue.proxy.total() / 1000).toBeLessThanOrEqual(0.3);
  await until(() => isEmpty(queue.name));
});

test('a worker that may not delete says so, and deletes once it may', async () => {
  const queue = await createQueue(server, { fields: LASTING });
  queue.proxy.intercept = ({ action }) =>
    action === 'DeleteMessageBatch' && refusal('AccessDenied', 'No', 403);
  await queue.publish(['a']);
  const consumer = await work(queue, 1, (delivery) => delivery.acknowledge());
  await expect.poll(() => consumer.problem?.message).toContain('sqs:DeleteMessage');
  queue.proxy.intercept = undefined;
  await until(() => !consumer.problem && isEmpty(queue.name));
});

test('a worker is caught up only while it asks for messages and finds none', async () => {
  const queue = await createQueue(server, { fields: LASTING });
  const { consumer, nth } = await queue.consume(1);
  await until(() => consumer.isCaughtUp);
  await queue.publish(['a', 'b']);
  await nth(1);
  await expect.poll(() => consumer.isCaughtUp).toBe(false);
});

test('a redrive policy that could cut retries short gets a warning, and what it moved can be retried', async () => {
  const name = uniqueName('moved');
  await client.createQueue(name);
  const deadLetterTargetArn = (await client.attributes(name)).QueueArn;
  const withPolicy = (maxReceiveCount) =>
    createQueue(server, {
      attributes: { RedrivePolicy: JSON.stringify({ deadLetterTargetArn, maxReceiveCount }) },
    });
  const [tight, ample] = [await withPolicy(2), await withPolicy(5)];
  expect((await (await tight.monitor()).read(1)).warning).toMatchObject({ reason: 'RedriveTooSoon' });
  expect((await (await ample.monitor()).read(1)).warning).toBeUndefined();

  await client.send(name, [{ MessageBody: 'moved', MessageAttributes: { a: stringValue('b') } }]);
  for await (const page of (await tight.admin(name)).deadLetters()) await page.settle(page.letters, 'retry');
  expect(await client.takeAll(tight.name)).toMatchObject([
    { Body: 'moved', MessageAttributes: { a: stringValue('b') } },
  ]);
});

test.each([
  [
    refusal('InvalidSignatureException', 'x-amz-security-token:hunter2', 403),
    /^LoginRefused: .*secretAccessKey/,
  ],
  [refusal('AccessDeniedException', 'hunter2', 403), /^AccessRefused: .*sqs:GetQueueUrl/],
  [refusal('RequestThrottled', 'hunter2'), /^BrokerThrottled/],
  [{ status: 503, body: {} }, /^BrokerUnreachable: .*HTTP 503/],
  [{ status: 200, body: { QueueUrl: 'hunter2'.repeat(300_000) } }, /^BrokerMisbehaves: .*sent more than/],
  [
    { status: 200, body: { QueueUrl: 'a', Attributes: { ApproximateNumberOfMessages: '' } } },
    /^BrokerMisbehaves/,
  ],
])('fault %#: the reading gives its cause, and nothing that the server quoted', async (answer, expected) => {
  const queue = await createQueue(server, { faults: { intercept: () => answer } });
  const reading = await readingOf(await queue.monitor());
  expect(reading).toMatch(expected);
  expect(reading).not.toContain('hunter2');
});

test("the operator's identity goes only to its own endpoint, whatever URL the server gives for a queue", async () => {
  const queue = await createQueue(server);
  const elsewhere = await createQueue(server);
  const identity = createServer((_, response) => {
    const Expiration = new Date(Date.now() + 3_600_000).toISOString();
    response.end(
      JSON.stringify({ AccessKeyId: 'role', SecretAccessKey: 'dummy', Token: 'dummy', Expiration }),
    );
  });
  await once(identity.listen(0, '127.0.0.1'), 'listening');
  vi.stubEnv('AWS_CONTAINER_CREDENTIALS_FULL_URI', `http://127.0.0.1:${(identity.address() as any).port}/`);
  vi.stubEnv('AWS_ENDPOINT_URL', queue.proxy.url);
  onTestFinished(() => void (vi.unstubAllEnvs(), identity.close()));
  const signers = new Set();
  queue.proxy.intercept = ({ action, headers }) => {
    signers.add(/Credential=(\w+)/.exec(headers.authorization)![1]);
    const QueueUrl = `${elsewhere.proxy.url}/000000000000/${queue.name}`;
    return action === 'GetQueueUrl' && { status: 200, body: { QueueUrl } };
  };
  await queue.publish(['a']);
  const access = {
    secret: { name: '', data: {} },
    resolver: { scope: 'shop', lookup },
    awsRoleQueues: ['jobs-*'],
  };
  const broker = await openBroker(queue.source, access);
  expect([await readingOf(monitorOn(broker)), signers, elsewhere.proxy.total()]).toEqual([
    1,
    new Set(['role']),
    0,
  ]);
  await expect(monitorOn(broker, 'payroll').deadLetters()).rejects.toMatchObject({
    reason: 'AwsRoleNotAllowed',
  });
});
