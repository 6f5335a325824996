// `drover dead` on more letters than one page holds. bench/dead-letters.ts has the times.
import { PassThrough } from 'node:stream';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { parse } from 'yaml';
import { DEAD_LETTER_QUEUE } from '../../src/brokers/rabbitmq/topology.ts';
import { DirectSession } from '../../src/tools/admin/direct-session.ts';
import { openRemoteSession, serveSession } from '../../src/tools/admin/remote-session.ts';
import { range, uniqueName, until } from '../support/basics.ts';
import { drover, DROVER, jsonOf, projectOn, start } from '../support/command.ts';
import { kafkaLetters, natsLetters, numberIn, rabbitLetters, tableLetters } from '../support/dead-letters.ts';
import { kafka } from '../support/kafka.ts';
import { natsForFile } from '../support/nats.ts';
import { QUORUM, rabbit } from '../support/rabbit.ts';
import { newSqlite } from '../support/sql.ts';

const nats = await natsForFile();

const ascending = (numbers) => numbers.toSorted((a, b) => a - b);

/** A session as a command has it with its pod. */
async function sessionOn({ settings: { source, secret } }) {
  const [requests, responses] = [new PassThrough(), new PassThrough()];
  const served = serveSession({ input: requests, output: responses }, (target) =>
    DirectSession.open(target, secret),
  );
  const session = await openRemoteSession(
    { input: responses, output: requests, explainEnd: () => 'Ended', close: () => (requests.end(), served) },
    { group: 'default/jobs', source, deadLetterName: undefined },
  );
  onTestFinished(() => session.close());
  async function scan(action, filter = {}, limit?) {
    await session.startScan({ action, filter, limit });
    const letters: any[] = [];
    for (let page; (page = await session.nextPage());) letters.push(...page.letters);
    return letters;
  }
  const numbers = async (action, filter?, limit?) =>
    (await scan(action, filter, limit)).map(({ body }) => numberIn(body));
  return { session, scan, numbers };
}

async function filled(creating, count) {
  const place = await creating;
  await place.bury(count);
  return { ...place, ...(await sessionOn(place)) };
}

const limitedTo = (limit) => ({ arguments: { ...QUORUM, 'x-delivery-limit': limit } });

const QUEUES = { classic: {}, "Drover's quorum": DEAD_LETTER_QUEUE, "a user's quorum": limitedTo(1) };

describe.each(Object.entries(QUEUES))('RabbitMQ, %s queue', (_, options) => {
  test('looks keep the letters and their order, and leave the queue ready for the next command', async () => {
    // More than a quorum queue sends to one consumer, and than one channel holds.
    const { numbers, deadQueue, retried } = await filled(rabbitLetters(rabbit, options), 2600);
    for (const limit of [undefined, 5, 5, undefined]) {
      expect(await numbers('read', {}, limit)).toEqual(range(limit ?? 2600));
      expect(await rabbit.depth(deadQueue)).toBe(2600);
    }
    expect(await numbers('retry', { ids: ['letter-2500'] })).toEqual([2500]);
    expect(await retried()).toEqual([2500]);
    expect(await numbers('purge', { body: 'odd' })).toHaveLength(1300);
    expect(await numbers('read')).toEqual(
      range(2600).filter((number) => number % 2 === 0 && number !== 2500),
    );
  });

  test('a look that is killed, or whose reader leaves, loses nothing', async () => {
    const { settings, deadQueue, numbers } = await filled(rabbitLetters(rabbit, options), 1200);
    const args = [DROVER, 'dead', 'show', projectOn(settings).folder];
    // With nothing reading its output, it stops part of the way through.
    const { child, ended } = start(process.execPath, args);
    child.stdout.pause();
    await until(async () => child.stdout.readableLength > 0 && (await rabbit.depth(deadQueue)) < 1200);
    child.kill('SIGKILL');
    child.stdout.resume();
    await ended;
    await until(async () => (await rabbit.depth(deadQueue)) >= 1200);
    const piped = start('bash', ['-c', 'set -o pipefail; "$0" "$@" | head -1', process.execPath, ...args]);
    expect(await piped.ended).toMatchObject({ code: 0, stderr: '' });
    expect(new Set(await numbers('read'))).toEqual(new Set(range(1200)));
  });
});

describe('RabbitMQ', () => {
  test('a look at the first letters takes few more than those', async () => {
    const { numbers, deadQueue } = await filled(rabbitLetters(rabbit, {}), 1000);
    expect(await numbers('read', {}, 5)).toEqual(range(5));
    const touched = (await rabbit.takeAll(deadQueue)).filter(({ fields }) => fields.redelivered);
    expect(touched.length).toBeLessThan(10);
  });

  test('no letter is dropped at a delivery limit of 0, or at one that a policy sets', async () => {
    const [strict, own] = [await rabbitLetters(rabbit, limitedTo(0)), await rabbitLetters(rabbit)];
    const policy = `policies/%2F/${uniqueName('limit')}`;
    await rabbit.api('PUT', policy, { pattern: `^${own.deadQueue}$`, definition: { 'delivery-limit': 1 } });
    onTestFinished(() => rabbit.api('DELETE', policy));
    for (const place of [strict, own]) {
      const { numbers } = await filled(place, 40);
      for (const _ of range(4)) expect(await numbers('read')).toEqual(range(40));
    }
  });

  test('each letter is seen once, though copies with a priority overtake the rest', async () => {
    const priorityOf = (number) => ({ priority: number % 3 === 0 ? 9 : 0 });
    const { scan } = await filled(rabbitLetters(rabbit, limitedTo(5), priorityOf), 300);
    for (const _ of range(2)) {
      const letters = await scan('read');
      expect(ascending(letters.map(({ body }) => numberIn(body)))).toEqual(range(300));
      expect(letters.filter(({ headers }) => 'drover-scan' in headers)).toEqual([]);
    }
  });

  test('a pod lets go of the letters when its scan is ended, and purges by fingerprint', async () => {
    const { session, deadQueue, numbers } = await filled(rabbitLetters(rabbit), 1100);
    await session.startScan({ action: 'read', filter: {}, withFingerprints: true });
    const fingerprints = (await session.nextPage())?.letters.map(({ fingerprint }) => fingerprint);
    await session.endScan();
    expect(await rabbit.depth(deadQueue)).toBe(1100);
    expect(await numbers('purge', { fingerprints })).toEqual([0]);
  });

  test('a look does not delete an auto-delete queue', async () => {
    const { numbers, deadQueue } = await filled(rabbitLetters(rabbit, { autoDelete: true }), 1100);
    expect(await numbers('read')).toEqual(range(1100));
    expect(await rabbit.depth(deadQueue)).toBe(1100);
  });

  test('a look ends though the rest of the letters have gone meanwhile', async () => {
    const { session, deadQueue } = await filled(rabbitLetters(rabbit), 50);
    await session.startScan({ action: 'read', filter: {} });
    expect((await session.nextPage())?.letters).toHaveLength(1);
    await (await rabbit.channel()).purgeQueue(deadQueue);
    expect(await session.nextPage()).toBeUndefined();
  });

  test('a retry that the source refuses leaves the letters, however often it is tried', async () => {
    const { numbers, queue } = await filled(rabbitLetters(rabbit, limitedTo(1)), 10);
    await rabbit.deleteQueue(queue);
    for (const _ of range(3)) await expect(numbers('retry')).rejects.toMatchObject({ reason: 'Unroutable' });
    expect(await numbers('read')).toEqual(range(10));
  });

  test('the stack, the properties and a long integer are shown, with no escapes', async () => {
    const stack = 'Error: no\x1b[2J\n    at handle (jobs.js:7)';
    // Each look copies the letter, which must not change it.
    const { settings, scan } = await filled(
      rabbitLetters(rabbit, limitedTo(5), () => ({
        type: 'mail\x1b[1m',
        priority: 3,
        headers: { 'drover-stack': stack, order: { '!': 'long', value: 9007199254740993n } },
      })),
      1,
    );
    const letter = {
      stack,
      properties: { type: 'mail\x1b[1m', priority: 3 },
      headers: { order: '9007199254740993' },
    };
    const { folder } = projectOn(settings);
    expect(await scan('read')).toMatchObject([letter]);
    expect((await jsonOf(['dead', 'list', folder])).items).toMatchObject([letter]);
    expect(parse((await drover(['dead', 'list', folder, '-o', 'yaml'])).stdout).items).toMatchObject([
      letter,
    ]);
    const { stdout } = await drover(['dead', 'show', folder]);
    expect(stdout).toContain('\nstack:\n  Error: no\\u001b[2J\n      at handle (jobs.js:7)\n');
    expect(stdout).toMatch(/^properties:\n {2}type: +mail\\u001b\[1m\n {2}priority: +3$/m);
    expect(stdout).toMatch(/^ {2}order: +9007199254740993$/m);
  });
});

test('Kafka: to retry a letter deep in the topic writes each earlier one once, and no later one', async () => {
  const { numbers, retried, deadTopic } = await filled(kafkaLetters(kafka), 8000);
  expect(await numbers('retry', { ids: ['letter-7000'] })).toEqual([7000]);
  expect(await retried()).toEqual([7000]);
  expect(await kafka.ends(deadTopic)).toEqual([8000 + 7000]);
  expect(ascending(await numbers('read'))).toEqual(range(8000).filter((number) => number !== 7000));
});

test('NATS: letters with wide gaps between them are each read once, in few requests', async () => {
  const { numbers, deadStream } = await filled(natsLetters(nats), 1000);
  const kept = range(1000).filter((number) => number < 100 || number % 50 === 0);
  const ids = range(1000).flatMap((number) => (kept.includes(number) ? [] : `letter-${number}`));
  expect(await numbers('purge', { ids })).toHaveLength(ids.length);
  const connection = await nats.client.connection();
  const requests = connection.subscribe(`$JS.API.STREAM.MSG.GET.${deadStream}`, { callback() {} });
  await connection.flush();
  expect(await numbers('read')).toEqual(kept);
  await connection.flush();
  expect(requests.getReceived()).toBeGreaterThanOrEqual(kept.length);
  expect(requests.getReceived()).toBeLessThan(2 * kept.length);
});

test("a pod joins a source's small pages, so that round trips are few", async () => {
  const { session } = await filled(tableLetters(newSqlite()), 2500);
  // A page also ends after a time, which would make the count depend on the machine.
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  await session.startScan({ action: 'read', filter: {}, bodyBytes: 0 });
  const sizes: number[] = [];
  for (let page; (page = await session.nextPage());) sizes.push(page.letters.length);
  expect(sizes.reduce((sum, size) => sum + size)).toBe(2500);
  expect(sizes.length).toBeLessThanOrEqual(4);
  expect(Math.max(...sizes)).toBeLessThanOrEqual(2000);
});
