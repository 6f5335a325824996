// What Drover does with streams and lists, beyond the contract.
import { describe, expect, test } from 'vitest';
import { waitingIn } from '../../src/brokers/index.ts';
import { range, uniqueName, until } from '../support/basics.ts';
import { readingOf } from '../support/broker.ts';
import {
  bodiesOf,
  createList,
  createStream,
  KINDS,
  named,
  redisForFile,
  redisForTest,
} from '../support/redis.ts';
import { DEATH } from './messages/round-trip.ts';

const server = await redisForFile();
const FAILED = { failures: 1, crashes: 0 };

const lostIn = async (monitor) => /^\d+/.exec((await monitor.readAndMaintain(1000)).warning?.message)?.[0];
const consumersOf = async (key, group) =>
  (await server.call('XINFO', 'CONSUMERS', key, group)).map((info) => named(info).name);

/** Takes and acknowledges exactly `count` messages. */
async function finish(place, count) {
  const { consumer, got, nth } = await place.consume(count);
  await nth(count);
  await consumer.setLimit(0);
  await Promise.all(got.map((delivery) => delivery.acknowledge()));
  await consumer.close();
  return bodiesOf(got);
}

describe('a stream', () => {
  test("a retry, and a dead letter's retry, reach only their own group", async () => {
    const ours = await createStream(server);
    const theirs = await createStream(server, { name: ours.name, fields: { group: 'others' } });
    await ours.publish(['a']);
    const { nth } = await ours.consume(1);
    await (await nth(1)).requeue(FAILED, 0);
    await (await nth(2)).deadLetter(DEATH);
    for await (const page of (await ours.admin()).deadLetters()) await page.settle(page.letters, 'retry');
    await nth(3);
    const monitor = await theirs.monitor();
    expect([await monitor.waiting(9), await monitor.deadLetters()]).toEqual([1, 0]);
    expect(await server.call('XLEN', ours.name)).toBe(1);
  });

  test('acknowledging many at once leaves alone what is running, or has gone to another consumer', async () => {
    const place = await createStream(server, { fields: { group: 'ours' } });
    await place.publish(['a', 'b', 'c', 'd', 'e']);
    const { consumer, got, nth } = await place.consume(5);
    await (await nth(5)).requeue(FAILED, 0);
    await nth(6);
    await consumer.setLimit(0);
    const [first, second, taken, running, , retried] = got;
    await server.call('XCLAIM', place.name, 'ours', 'other', 0, taken.message.id);
    await Promise.all([second, retried, taken, first].map((delivery) => delivery.acknowledge()));
    const pending = await server.call('XPENDING', place.name, 'ours', '-', '+', 9);
    expect(pending.map(([id]) => id)).toEqual([taken.message.id, running.message.id]);
    await consumer.close();
    expect(await finish(place, 1)).toEqual(['d']);
  });

  test('the body is in the chosen field, and an entry without it keeps all its fields', async () => {
    const place = await createStream(server, { fields: { field: 'payload' } });
    await server.call('XADD', place.name, '1-1', 'body', 'a', 'payload', 'b');
    await server.call('XADD', place.name, '1-2', 'other', 'c');
    const startedAt = Date.now();
    const { nth } = await place.consume(2);
    await (await nth(2)).requeue(FAILED, 0);
    expect((await nth(1)).message).toMatchObject({
      id: '1-1',
      body: Buffer.from('b'),
      headers: { body: 'a' },
    });
    expect((await nth(3)).message).toMatchObject({ id: '1-2', body: null, headers: { other: 'c' } });
    expect((await nth(1)).message.timestamp).toBeGreaterThanOrEqual(startedAt);
  });

  test('a retry of more fields than a script can pass keeps its body, and says that it dropped some', async () => {
    const place = await createStream(server);
    await server.call('XADD', place.name, '*', ...range(5000).flatMap((at) => [at, 'x']), 'body', 'a');
    const { nth } = await place.consume(1);
    await (await nth(1)).requeue(FAILED, 0);
    const { body, headers } = (await nth(2)).message;
    expect([String(body), headers['drover-headers-dropped']]).toEqual(['a', 'true']);
  });

  test('what waits is counted where lag is nil, and a count that stops says so', async () => {
    const place = await createStream(server);
    await place.publish(range(1500));
    const ids = (await server.call('XRANGE', place.name, '-', '+')).map(([id]) => id);
    await server.call('XGROUP', 'CREATE', place.name, 'workers', ids[1494]);
    await server.call('XDEL', place.name, ids[1497]);
    expect(named((await server.call('XINFO', 'GROUPS', place.name))[0]).lag).toBeNull();
    const monitor = await place.monitor();
    expect(await monitor.readAndMaintain(5000)).toMatchObject({ ready: 4, capped: false });
    await server.call('XGROUP', 'SETID', place.name, 'workers', ids[0]);
    expect(await monitor.readAndMaintain(5000)).toMatchObject({ capped: true, warning: undefined });
    expect(await monitor.waiting(5000)).toBeGreaterThanOrEqual(1000);
  });

  test('entries that are trimmed or deleted unread are counted once, and finished ones never', async () => {
    const place = await createStream(server);
    const monitor = await place.monitor();
    await place.publish(range(2000));
    await finish(place, 10);
    await server.call('XTRIM', place.name, 'MAXLEN', 1995);
    expect([await monitor.waiting(5000), await lostIn(monitor)]).toEqual([1990, undefined]);

    await server.call('XTRIM', place.name, 'MAXLEN', 5);
    expect((await monitor.read(9)).warning).toMatchObject({
      reason: 'MessagesLost',
      message: expect.stringMatching(/^1985 /),
    });
    expect([await monitor.waiting(9), await lostIn(monitor)]).toEqual([5, '1985']);
    expect(await finish(place, 2)).toEqual(['1995', '1996']);
    expect([await monitor.waiting(9), await lostIn(monitor)]).toEqual([3, '1985']);

    const [, [id]] = await server.call('XREVRANGE', place.name, '+', '-');
    await server.call('XDEL', place.name, id);
    expect(await finish(place, 2)).toEqual(['1997', '1999']);
    expect([await monitor.waiting(9), await lostIn(await place.monitor())]).toEqual([0, '1986']);
  });

  test('nothing counts as lost that went before the group began, or that another consumer has read', async () => {
    const place = await createStream(server);
    await place.publish(range(10));
    await server.call('XTRIM', place.name, 'MAXLEN', 5);
    const monitor = await place.monitor();
    expect([await monitor.waiting(9), await lostIn(monitor)]).toEqual([5, undefined]);
    await server.call(
      'XREADGROUP',
      'GROUP',
      'workers',
      'old',
      'COUNT',
      2,
      'NOACK',
      'STREAMS',
      place.name,
      '>',
    );
    await finish(place, 3);
    expect([await monitor.waiting(9), await lostIn(monitor)]).toEqual([0, undefined]);
  });

  test('a trimmed entry is safe while its worker has it, and is counted if the worker goes', async () => {
    const place = await createStream(server);
    await place.publish(['done', 'retried', 'dead', 'dropped', 'dropped too']);
    const first = await place.consume(5);
    await first.nth(5);
    await first.consumer.setLimit(0);
    await server.call('XTRIM', place.name, 'MAXLEN', 0);
    await first.got[0].acknowledge();
    await first.got[1].requeue(FAILED, 0);
    await first.got[2].deadLetter(DEATH);
    await first.consumer.close();
    expect(await finish(place, 1)).toEqual(['retried']);
    const monitor = await place.monitor();
    await place.consume(5);
    await expect.poll(() => lostIn(monitor)).toBe('2');
    expect(await place.deadLetters()).toMatchObject([{ body: Buffer.from('dead') }]);
    expect(await server.call('ZCARD', `${place.prefix}:due`)).toBe(0);
  });

  test("a dead worker's entry that is trimmed is counted, and idle consumers go but for one with messages", async () => {
    const place = await createStream(server, { fields: { lease: '1s' } });
    const monitor = await place.monitor();
    await monitor.waiting(9);
    await place.publish(['a']);
    await server.call('XREADGROUP', 'GROUP', 'workers', 'holder', 'STREAMS', place.name, '>');
    for (const name of range(5)) await server.call('XGROUP', 'CREATECONSUMER', place.name, 'workers', name);
    const consumers = () => monitor.waiting(9).then(() => consumersOf(place.name, 'workers'));
    await expect.poll(consumers).toEqual(['holder']);
    await server.call('XTRIM', place.name, 'MAXLEN', 0);
    const { consumer } = await place.consume(1);
    await expect.poll(() => lostIn(monitor)).toBe('1');
    await consumer.close();
    await expect.poll(consumers).toEqual([]);
  });

  test('trim removes only what every group has finished', async () => {
    const place = await createStream(server, { fields: { trim: true } });
    await place.publish(range(1000));
    const read = (count, ...more) =>
      server.call('XREADGROUP', 'GROUP', 'slow', 'a', 'COUNT', count, ...more, 'STREAMS', place.name, '>');
    const firstKept = async () => {
      await (await place.monitor()).waiting(9);
      return Number((await server.call('XRANGE', place.name, '-', '+', 'COUNT', 1))[0][1][1]);
    };
    await server.call('XGROUP', 'CREATE', place.name, 'slow', 0);
    await finish(place, 850);
    expect(await firstKept()).toBe(0);
    await read(350, 'NOACK');
    const [[, [[id]]]] = await read(1);
    await read(1000, 'NOACK');
    // Redis removes whole blocks, of 100 entries.
    expect(await firstKept()).toBe(300);
    await server.call('XACK', place.name, 'slow', id);
    expect(await firstKept()).toBe(800);
  });

  test('a worker goes on when its consumer group, or its stream, is deleted and comes back', async () => {
    const place = await createStream(server);
    await place.publish(['a']);
    const { consumer, got, nth } = await place.consume(2);
    await (await nth(1)).acknowledge();
    await server.call('XGROUP', 'DESTROY', place.name, 'workers');
    await (await nth(2)).acknowledge();
    await server.call('DEL', place.name);
    await expect.poll(() => consumer.problem?.reason).toBe('StreamNotFound');
    await place.publish(['b']);
    await nth(3);
    expect([bodiesOf(got), await lostIn(await place.monitor())]).toEqual([['a', 'a', 'b'], undefined]);
  });

  test('the oldest that waits is the first unread entry, or a retry that has been due for longer', async () => {
    const place = await createStream(server);
    const monitor = await place.monitor();
    const since = async () => (await monitor.details()).oldestWaitingSince;
    expect(await since()).toBeUndefined();
    const [early, late] = [Date.now() - 60_000, Date.now() + 3_600_000];
    for (const ms of [early, late]) await server.call('XADD', place.name, ms, 'body', 'a');
    expect(await since()).toBe(early);
    const { consumer, nth } = await place.consume(1);
    await nth(1);
    await consumer.setLimit(0);
    expect(await since()).toBe(late);
    await (await nth(1)).requeue(FAILED, 0);
    expect(await since()).toSatisfy((ms) => ms > early && ms <= Date.now());
  });

  test('a delayed send whose stream has gone holds up nothing, and arrives once that is back', async () => {
    const [place, target] = [await createStream(server), await createStream(server)];
    const { consumer, send, nth } = await place.consume(0);
    await send(target.name, 'late', { delayMs: 1, key: 'k', headers: { count: 7 } });
    await server.call('DEL', target.name);
    await consumer.setLimit(1);
    await expect.poll(() => consumer.problem?.reason).toBe('Unroutable');
    await place.publish(['a']);
    await (await nth(1)).acknowledge();
    await createStream(server, { name: target.name });
    await server.call('ZUNIONSTORE', `${place.prefix}:due`, 1, `${place.prefix}:due`, 'WEIGHTS', 0);
    const { message } = await (await target.consume(1)).nth(1);
    expect([String(message.body), message.key, message.headers]).toEqual(['late', 'k', { count: '7' }]);
  });
});

describe('a list', () => {
  test('takes a send without its parent', async () => {
    const place = await createList(server);
    await (await place.consume(0)).send(place.name, 'a', { headers: { 'drover-parent': 'shop/orders/7' } });
    expect(await server.call('LLEN', place.name)).toBe(1);
  });

  test.each(['LPUSH', 'RPUSH'])('that is filled with %s runs oldest first', async (pushedWith) => {
    const place = await createList(server, { fields: { pushedWith } });
    await place.publish(range(3));
    await (await place.admin()).send([3, 4].map((body) => ({ body: Buffer.from(`${body}`), delayMs: 0 })));
    expect((await (await place.monitor()).details()).oldestWaitingSince).toBeUndefined();
    expect([...(await finish(place, 2)), ...(await finish(place, 3))]).toEqual(range(5).map(String));
    expect(await server.call('XLEN', `${place.prefix}:copies`)).toBe(0);
  });

  test('equal bodies keep their own ids and counts, from one worker to the next', async () => {
    const place = await createList(server);
    await place.publish(['same', 'same', 'same']);
    const first = await place.consume(3);
    await first.nth(3);
    await first.got[0].requeue({ failures: 2, crashes: 1 }, 0);
    await first.nth(4);
    await first.got[1].acknowledge();
    await first.consumer.close();
    const second = await place.consume(3);
    await second.nth(2);
    expect(second.got).toMatchObject([
      { message: { id: first.got[2].message.id }, counts: { failures: 0 }, isCrashRedelivery: true },
      {
        message: { id: first.got[0].message.id },
        counts: { failures: 2, crashes: 1 },
        isCrashRedelivery: true,
      },
    ]);
  });

  test('another list gets the bare body, and a header that it would lose is refused', async () => {
    const [place, stream, other] = [
      await createList(server),
      await createStream(server),
      uniqueName('other'),
    ];
    const { send } = await place.consume(1);
    await send(other, 'now', { contentType: 'text/plain' });
    await send(other, 'later', { delayMs: 1 });
    await expect.poll(() => server.call('LRANGE', other, 0, -1)).toEqual(['later', 'now']);
    await expect(send(other, 'a', { headers: { tenant: 'b' } })).rejects.toThrow(/cannot keep "tenant"/);
    await send(stream.name, 'a', { headers: { tenant: 'b' } });
    const ofStream = await stream.consume(1);
    expect((await ofStream.nth(1)).message.headers).toEqual({ tenant: 'b' });
    await expect(ofStream.send(other, 'a')).rejects.toThrow(/is a list. A group on a stream sends only to/);
  });
});

describe.each(KINDS)('a %s', (kind, create) => {
  test('that is a key of another type says so', async () => {
    const place = await create(server);
    await server.call('SET', place.name, 'text');
    expect(await readingOf(await place.monitor())).toMatch(/^QueueUnsupported: .*WRONGTYPE.* Check that/);
  });

  test('has an idle worker wait in a blocking read, which takes nothing', async () => {
    const own = await redisForTest();
    const place = await create(own);
    const { consumer } = await place.consume(1);
    const command = kind === 'list' ? 'blmove' : 'xread';
    await until(async () => new RegExp(`flags=b .*cmd=${command} `).test(await own.call('CLIENT', 'LIST')));
    await consumer.setLimit(0);
    await place.publish(['a', 'b']);
    expect(await (await place.monitor()).read(9)).toMatchObject({ ready: 2, held: 0 });
    expect(await finish(place, 2)).toEqual(['a', 'b']);
  });

  test('is worked off on a full server, where a retry waits for room', async () => {
    const own = await redisForTest();
    const place = await create(own);
    await place.publish(['a', 'b']);
    await own.call('CONFIG', 'SET', 'maxmemory', 1);
    const { nth } = await place.consume(2);
    await (await nth(2)).acknowledge();
    await expect((await nth(1)).requeue(FAILED, 0)).rejects.toMatchObject({ reason: 'BrokerAlarm' });
    expect(waitingIn(await (await place.monitor()).readAndMaintain(9), 0)).toBe(1);
    await own.call('CONFIG', 'SET', 'maxmemory', 0);
    await (await nth(1)).requeue(FAILED, 0);
    expect((await nth(3)).counts).toEqual(FAILED);
  });
});

test('only an eviction policy that can drop messages gets a warning', async () => {
  const own = await redisForTest();
  const place = await createStream(own);
  const monitor = await place.monitor();
  async function warningUnder(policy) {
    await own.call('CONFIG', 'SET', 'maxmemory-policy', policy);
    return (await monitor.details()).warning;
  }
  expect([await warningUnder('noeviction'), await warningUnder('volatile-lru')]).toEqual([
    undefined,
    undefined,
  ]);
  expect((await warningUnder('allkeys-lru')).message).toMatch(/is allkeys-lru, .* Set it to noeviction/);
  await own.call('EXPIRE', place.name, 3600);
  expect((await warningUnder('volatile-ttl')).reason).toBe('MessagesAtRisk');
});
