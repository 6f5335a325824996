import { describe, expect, onTestFinished, test } from 'vitest';
import { LIMITS } from '../../src/console/dead/limits.ts';
import { deadLetterRoutes } from '../../src/console/dead/routes.ts';
import { DeadLetterScan } from '../../src/tools/dead/scan.ts';
import { groupsInFiles } from '../../src/tools/file-group.ts';
import { withAdminSession } from '../../src/tools/group.ts';
import { range, until } from '../support/basics.ts';
import { brokerOf, consumerOn } from '../support/broker.ts';
import { projectOn } from '../support/command.ts';
import { rabbitLetters } from '../support/dead-letters.ts';
import { createTopic } from '../support/kafka.ts';
import { createStream, natsForFile } from '../support/nats.ts';
import { rabbit } from '../support/rabbit.ts';
import * as redis from '../support/redis.ts';
import { IS_FULL, sized } from '../support/size.ts';
import { createTable, mysql, newSqlite, postgres } from '../support/sql.ts';
import { createQueue, sqsForFile } from '../support/sqs.ts';

const [nats, redisServer, sqs] = IS_FULL
  ? [await natsForFile(), await redis.redisForFile(), await sqsForFile()]
  : [];

const SOURCES = {
  RabbitMQ: () => rabbitLetters(rabbit),
  SQLite: () => createTable(newSqlite()),
  'RabbitMQ, with a classic queue': () => rabbitLetters(rabbit, {}),
  Kafka: () => createTopic(),
  NATS: () => createStream(nats),
  Redis: () => redis.createStream(redisServer),
  SQS: () => createQueue(sqs),
  MySQL: () => createTable(mysql),
  PostgreSQL: () => createTable(postgres),
};

const BODIES = range(70).map((number) => `${number % 2 ? 503 : 404} order ${number}`);
const sorted = (bodies) => bodies.toSorted();

/** The routes on a real source. `holdAfter` keeps a scan waiting once it has given so many pages. */
async function setUp(creating, limits = {}) {
  const place = await creating;
  const { settings } = place;
  const [real] = await groupsInFiles([projectOn(settings).folder], undefined, undefined);
  const stop = new AbortController();
  const sessions = { opened: 0, closed: 0, scans: 0 };
  let gate: { pages: number; reached(): void; opened: Promise<void>; open(): void } | undefined;
  const group = Object.create(real);
  group.openAdminSession = async (signal) => {
    const session = await real.openAdminSession(signal);
    const [startScan, nextPage, close] = ['startScan', 'nextPage', 'close'].map((name) =>
      session[name].bind(session),
    );
    sessions.opened++;
    return Object.assign(session, {
      startScan: (query) => (sessions.scans++, startScan(query)),
      close: () => close().then(() => sessions.closed++),
      async nextPage() {
        const page = await nextPage();
        if (gate && --gate.pages === 0) await (gate.reached(), gate.opened);
        return page;
      },
    });
  };
  const { routes, close } = deadLetterRoutes(stop.signal, { ...LIMITS, holdMs: 600_000, ...limits });
  onTestFinished(() => (gate?.open(), close()));
  const call = (method, path, input): Promise<any> =>
    routes
      .find((route) => route.method === method && route.path === path)!
      .handle({ group, query: new URLSearchParams(method === 'GET' ? input : {}), body: input });
  const view = (filter = {}) => call('GET', 'dead', filter);
  const idle = () => until(() => view().then((seen) => !seen.activity && seen));
  const post = (path, body = {}) => call('POST', `dead/${path}`, body);
  const broker = await brokerOf(settings.source, settings.secret);

  /** Gives up on the next messages, as a worker would. */
  async function fail(count) {
    const { consumer, got } = await consumerOn(broker, 200);
    for (let done = 0; done < count; done++) {
      const delivery = await until(() => got[done]);
      const error = `HTTP ${delivery.message.body.toString().slice(0, 20)}`;
      await delivery.deadLetter({
        reason: 'permanent-error',
        error,
        counts: { failures: 1, crashes: 0 },
        group: 'default/jobs',
      });
    }
    await consumer.close();
    return sorted(got.map(({ message }) => message.body.toString()));
  }
  return {
    place,
    sessions,
    view,
    idle,
    post,
    fail,
    quit: () => (stop.abort(), close()),
    letter: (fingerprint) => call('GET', 'dead/letter', { fingerprint }),
    scan: (body?) => post('scan', body).then(idle),
    bury: async (bodies) => {
      const messages = bodies.map((body) => ({ base64: Buffer.from(body).toString('base64'), delayMs: 0 }));
      await withAdminSession(real, stop.signal, (session) => session.send(messages));
      await fail(bodies.length);
    },
    settle: async (action, filter) => {
      const { version, count } = (await view(filter)).selection;
      await post('settle', { action, filter, version, count });
    },
    /** What another reader finds, at the first try. */
    free: () =>
      withAdminSession(real, new AbortController().signal, async (session) => {
        const letters = new DeadLetterScan({ action: 'read', filter: {} }).letters(
          session,
          new AbortController().signal,
        );
        return sorted((await Array.fromAsync(letters)).map(({ body }) => body));
      }),
    holdAfter: (pages) => {
      const [reached, opened] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
      gate = { pages, reached: reached.resolve, opened: opened.promise, open: opened.resolve };
      return { reached: reached.promise, open: opened.resolve };
    },
  };
}

describe.each(sized({ short: ['RabbitMQ', 'SQLite'], full: Object.keys(SOURCES) }))('%s', (name) => {
  test('looking leaves every letter there and free, however it ends', async () => {
    const { bury, scan, view, letter, free, holdAfter, post, idle, quit, sessions } = await setUp(
      SOURCES[name](),
    );
    await bury(BODIES);
    expect((await view()).snapshot).toBeUndefined();
    const { snapshot, selection } = await scan();
    expect(snapshot).toMatchObject({ total: 70, shortfall: undefined });
    expect(sorted(selection.grouping.groups.map(({ pattern, count }) => `${count} ${pattern}`))).toEqual([
      '35 HTTP 404 order *',
      '35 HTTP 503 order *',
    ]);
    const [{ fingerprint }] = (await view({ text: 'ORDER 69' })).selection.rows;
    expect(await letter(fingerprint)).toMatchObject({ extent: 'whole', letter: { body: '503 order 69' } });
    expect(sessions).toEqual({ opened: 1, closed: 0, scans: 1 });
    expect(await free()).toEqual(sorted(BODIES));

    const stopped = holdAfter(1);
    await post('scan');
    await stopped.reached;
    await post('stop');
    stopped.open();
    expect((await idle()).snapshot.shortfall).toBe('stopped');
    expect(await free()).toEqual(sorted(BODIES));

    await scan();
    expect((await letter(fingerprint)).letter.body).toBe('503 order 69');

    const interrupted = holdAfter(1);
    await post('scan');
    await interrupted.reached;
    await Promise.all([quit(), interrupted.open()]);
    expect(await free()).toEqual(sorted(BODIES));
    expect(sessions).toMatchObject({ opened: 1, closed: 1 });
  });

  test('a retry and a purge take the letters that were confirmed, and none that died later', async () => {
    const { bury, scan, settle, idle, fail, free } = await setUp(SOURCES[name]());
    await bury(BODIES);
    const { groups } = (await scan()).selection.grouping;
    const group = groups.find(({ pattern }) => pattern.includes('503')).id;
    const unavailable = BODIES.filter((body) => body.startsWith('503'));
    const late = ['404 order 100', '503 order 101'];
    await bury(late);

    await settle('retry', { group });
    expect(await idle()).toMatchObject({
      job: { state: 'finished', confirmed: 35, done: 35 },
      snapshot: { total: 35 },
    });
    expect(await fail(35)).toEqual(sorted(unavailable));
    await settle('purge', {});
    expect(await idle()).toMatchObject({ job: { state: 'finished', done: 35 }, snapshot: { total: 0 } });
    expect(await free()).toEqual(sorted([...unavailable, ...late]));
  });

  test('a purge that is stopped says how many it took, and frees the rest', async () => {
    const { bury, scan, settle, idle, free, holdAfter, post } = await setUp(SOURCES[name]());
    await bury(BODIES);
    await scan();
    const held = holdAfter(1);
    await settle('purge', {});
    await held.reached;
    await expect(post('scan')).rejects.toMatchObject({ reason: 'Busy' });
    await post('stop');
    held.open();
    const { job, snapshot } = await idle();
    const left = (await free()).length;
    expect(job).toMatchObject({ state: left > 0 ? 'stopped' : 'finished', done: 70 - left });
    expect(snapshot.total).toBe(left);
  });
});

test('a letter that another console has retried, and that has died again, is not taken for the one that was seen', async () => {
  const place = await SOURCES.RabbitMQ();
  const [ours, theirs] = [await setUp(place), await setUp(place)];
  await ours.bury(['404 order 1']);
  for (const one of [ours, theirs]) await one.scan();
  await theirs.settle('retry', {});
  await theirs.fail(1);
  await theirs.idle();
  await ours.settle('purge', {});
  expect((await ours.idle()).job).toMatchObject({ state: 'finished', confirmed: 1, done: 0 });
  expect(await ours.free()).toEqual(['404 order 1']);
});

test('of letters with one id and no history, only the one that was opened is purged', async () => {
  const { place, scan, view, settle, idle, free } = await setUp(SOURCES.RabbitMQ());
  const channel = await rabbit.channel();
  for (const body of ['a', 'b', 'b'])
    channel.sendToQueue(place.deadQueue, Buffer.from(body), { messageId: '/?#%' });
  await channel.waitForConfirms();
  await scan();
  // This look, and the purge, replace the letters with copies.
  await free();
  await settle('purge', { fingerprint: (await view({ text: 'b' })).selection.rows[0].fingerprint });
  expect((await idle()).job.done).toBe(1);
  expect(await free()).toEqual(['a', 'b']);
});

test('a count or a snapshot that is not the present one is refused, and so is a filter that is not known', async () => {
  const { bury, scan, post, free } = await setUp(SOURCES.SQLite());
  await bury(['a', 'b']);
  const [old, { version }] = [(await scan()).selection.version, (await scan()).selection];
  const purge = (change) => post('settle', { action: 'purge', filter: {}, version, count: 2, ...change });
  await expect(purge({ version: old })).rejects.toMatchObject({ reason: 'LettersChanged' });
  await expect(purge({ count: 1 })).rejects.toMatchObject({ reason: 'LettersChanged' });
  await expect(purge({ filter: { tenant: 'a' } })).rejects.toMatchObject({ reason: 'InvalidRequest' });
  expect(await free()).toEqual(['a', 'b']);
});

test.each([
  ['full', { letters: 10 }],
  ['slow', { holdMs: 0 }],
  ['unwatched', { unwatchedMs: 0 }],
])('a scan that is %s ends, says so, and lets go', async (shortfall, limits) => {
  const { place, post, view, idle, free, holdAfter } = await setUp(SOURCES.RabbitMQ(), limits);
  await place.bury(40);
  const held = holdAfter(1);
  await post('scan');
  if (shortfall !== 'full') await until(async () => (await view()).activity?.isStopping !== false);
  held.open();
  expect((await idle()).snapshot.shortfall).toBe(shortfall);
  expect(await free()).toHaveLength(40);
});

test('the rest of a large body is fetched when it is asked for, and an idle session is closed', async () => {
  const { bury, scan, letter, post, idle, sessions } = await setUp(SOURCES.SQLite(), {
    bodyBytes: 5,
    sessionIdleMs: 1,
  });
  await bury(['a long body']);
  const [{ fingerprint }] = (await scan()).selection.rows;
  expect(await letter(fingerprint)).toMatchObject({ extent: 'startOfBody', letter: { body: 'a lon' } });
  await until(() => sessions.closed === 1);
  await post('fetch', { fingerprint }).then(idle);
  expect(await letter(fingerprint)).toMatchObject({ extent: 'whole', letter: { body: 'a long body' } });
  await post('fetch', { fingerprint: '0'.repeat(16) }).then(idle);
  expect(await letter('0'.repeat(16))).toMatchObject({ letter: undefined, fetch: { state: 'missing' } });
});

test('a retry that the broker refuses says why, and leaves the letters', async () => {
  const { place, scan, settle, idle, free } = await setUp(SOURCES.RabbitMQ());
  await place.bury(5);
  await scan();
  await rabbit.deleteQueue(place.queue);
  await settle('retry', {});
  expect(await idle()).toMatchObject({
    job: { state: 'failed', done: 0, problem: { reason: 'Unroutable' } },
    snapshot: { total: 5 },
  });
  expect(await free()).toHaveLength(5);
});

test.runIf(IS_FULL)('SQS: a dead-letter queue that would move its letters on is not looked at', async () => {
  const { place, scan } = await setUp(SOURCES.SQS());
  const deadLetterTargetArn = (await sqs.client.attributes(place.name)).QueueArn;
  const RedrivePolicy = JSON.stringify({ deadLetterTargetArn, maxReceiveCount: 1 });
  await sqs.client.createQueue(place.beside('dead'), { RedrivePolicy });
  expect(await scan()).toMatchObject({ snapshot: undefined, problem: { reason: 'LookWouldMove' } });
});
