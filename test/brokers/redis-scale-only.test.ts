// test/full/redis-libraries.test.ts runs RQ, Sidekiq and BullMQ themselves.
import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { range, uniqueName } from '../support/basics.ts';
import { launch } from '../support/processes.ts';
import { dedent, PYTHON_WITH_PACKAGES } from '../support/python.ts';
import { watchJobs, watchRedis } from '../support/redis-libraries.ts';
import { startCluster } from '../support/redis-sets.ts';
import { redisForFile, redisForTest } from '../support/redis.ts';
import { scratch } from '../support/scratch.ts';

const server = await redisForFile();
const seconds = (fromNow) => Date.now() / 1000 + fromNow;

describe('a stream', () => {
  async function streamOf(length, secret?) {
    const key = uniqueName('jobs');
    await server.call('XGROUP', 'CREATE', key, 'app', '$', 'MKSTREAM');
    const add = (count) => Promise.all(range(count).map(() => server.call('XADD', key, '*', 'a', 'b')));
    const take = (count) =>
      server.call('XREADGROUP', 'GROUP', 'app', 'pod', 'COUNT', count, 'STREAMS', key, '>');
    return {
      key,
      add,
      take,
      ids: await add(length),
      monitor: await watchRedis(server, { stream: key, group: 'app' }, secret),
    };
  }
  const counts = (ready, held, finished) => ({
    ready,
    consumers: { held, finished },
  });

  test('gives the lag, what is pending and what is finished, with no right to write', async () => {
    const { key, ids, take, monitor } = await streamOf(2000);
    expect(await monitor.read()).toEqual(counts(2000, 0, 0));
    await take(5);
    await server.call('XACK', key, 'app', ids[0], ids[1]);
    expect(await monitor.read()).toEqual(counts(1995, 3, 2));
    expect(await monitor.details()).toEqual({ oldestWaitingSince: Number.parseInt(ids[5], 10) });
    expect(await monitor.deadLetters()).toBe(0);
  });

  test('counts by itself where Redis knows no lag', async () => {
    const { key, ids, add, take, monitor } = await streamOf(200);
    await take(1);
    await server.call('XDEL', key, ids[100]);
    expect(await monitor.read()).toEqual(counts(198, 1, 1));
    await add(1000);
    const reading = await monitor.read();
    expect(reading).toMatchObject({ capped: true, consumers: { held: 1, whyUncounted: expect.any(String) } });
    expect(reading.ready).toBeGreaterThanOrEqual(1000);
  });

  test('leaves out what was trimmed unread', async () => {
    const { key, add, take, monitor } = await streamOf(500);
    await take(1);
    await server.call('XTRIM', key, 'MAXLEN', 10);
    expect((await monitor.read()).ready).toBe(10);
    await take(4);
    expect((await monitor.read()).ready).toBe(6);
    await add(300);
    expect((await monitor.read()).ready).toBe(306);
  });

  test("does with a worker's rights, which lack EVAL_RO", async () => {
    await server.call(
      'ACL',
      'SETUSER',
      'worker',
      'on',
      '>secret',
      '~*',
      '+eval',
      '+evalsha',
      '+type',
      '+xinfo',
    );
    const { monitor } = await streamOf(2, { url: server.url, username: 'worker', password: 'secret' });
    expect([(await monitor.read()).ready, (await monitor.read()).ready]).toEqual([2, 2]);
  });

  test('asks for a pod to create what is missing, and creates it only with declare', async () => {
    const fields = { stream: uniqueName('jobs'), group: 'app' };
    const monitor = await watchRedis(server, fields, { url: server.url });
    const awaited = (what) => ({
      ready: 0,
      keepAliveReason: expect.stringContaining(what),
      problem: { reason: 'StreamNotFound' },
    });
    expect(await monitor.read()).toMatchObject(awaited(`stream "${fields.stream}"`));
    expect(await server.call('EXISTS', fields.stream)).toBe(0);
    await server.call('XADD', fields.stream, '*', 'a', 'b');
    expect(await monitor.read()).toMatchObject(awaited('consumer group "app"'));
    expect([await monitor.details(), await server.call('XINFO', 'GROUPS', fields.stream)]).toEqual([{}, []]);
    const declared = await watchRedis(server, { ...fields, declare: {} }, { url: server.url });
    expect(await declared.read()).toEqual(counts(1, 0, 0));
    expect(await server.call('KEYS', 'drover*')).toEqual([]);
  });
});

test('gives only the length of a plain list', async () => {
  const list = uniqueName('jobs');
  await server.call('LPUSH', list, 'a', 'b');
  const monitor = await watchRedis(server, { list });
  expect(await monitor.read()).toEqual({ ready: 2, consumers: { whyUncounted: expect.any(String) } });
});

test.for(['rq', 'sidekiq', 'bullmq'])(
  "refuses a queue's name in place of its key, for %s",
  async (library) => {
    const monitor = await watchRedis(server, { library, list: 'default' });
    for (const ask of [monitor.read, monitor.details])
      await expect(ask()).rejects.toMatchObject({
        reason: 'QueueUnsupported',
        message: expect.stringContaining('whole key'),
      });
  },
);

test("follows a Celery worker's tasks, with priorities and times, beside another queue's", async () => {
  const redis = await redisForTest();
  const cwd = scratch({
    'tasks.py': dedent(`
      import celery, redis
      app = celery.Celery(broker="${redis.url}")
      app.conf.task_acks_late = True

      @app.task(name="wait")
      def wait():
          redis.Redis.from_url("${redis.url}", socket_timeout=None).blpop("finish")

      if __name__ == "__main__":
          for options in [{}, {"priority": 5}, {"countdown": -1}, {"countdown": 3600}, {"queue": "other"}]:
              wait.apply_async(**options)
    `),
  });
  const python = (...args) =>
    launch('python3', args, {
      cwd,
      env: { ...process.env, ...PYTHON_WITH_PACKAGES },
      stdio: 'ignore',
    });
  expect(await once(python('tasks.py'), 'exit')).toEqual([0, null]);
  const jobs = await watchJobs(redis, 'celery', 'celery');
  expect(await jobs()).toEqual({ ready: 3, held: 0, delayed: 1 });

  const flags = '-Q celery,other -P threads -c 4 --without-mingle --without-gossip'.split(' ');
  const worker = python('-m', 'celery', '-A', 'tasks', 'worker', ...flags);
  await expect.poll(() => redis.call('HLEN', 'unacked')).toBe(5);
  expect(await jobs()).toEqual({ ready: 0, held: 3, delayed: 1 });
  await redis.call('LPUSH', 'finish', ...range(4));
  await expect.poll(jobs).toEqual({ ready: 0, held: 0, delayed: 1 });
  // The task for later goes back to the list, and must not wake the group.
  worker.kill('SIGTERM');
  await expect.poll(() => redis.call('LLEN', 'celery')).toBe(1);
  expect(await jobs()).toEqual({ ready: 0, held: 0, delayed: 1 });
});

test("reads a Celery task's time in any zone, and only a part of very many", async () => {
  const redis = await redisForTest();
  const task = (minutes, zone = '+00:00', zoneMinutes = 0) => ({
    headers: {
      eta: new Date(Date.now() + (minutes + zoneMinutes) * 60_000).toISOString().replace('Z', zone),
    },
  });
  const timed = [-5, 5].flatMap((minutes) => [task(minutes, '+05:30', 330), task(minutes, '-08:00', -480)]);
  await redis.call(
    'LPUSH',
    'celery',
    'not JSON',
    '7',
    '{"headers":null}',
    ...timed.map((one) => JSON.stringify(one)),
  );
  const jobs = await watchJobs(redis, 'celery', 'celery');
  expect(await jobs()).toEqual({ ready: 5, held: 0, delayed: 2 });

  const unacked = (message) => range(2000).flatMap((tag) => [tag, JSON.stringify([message, '', 'celery'])]);
  await redis.call('HSET', 'unacked', ...unacked(task(60)));
  expect(await jobs()).toEqual({ ready: 5, held: 1, delayed: undefined });
  await redis.call('HSET', 'unacked', ...unacked({}));
  expect((await jobs()).held).toBe(2000);
});

test("counts a Sidekiq queue's own part of what all queues share", async () => {
  const [own, other] = ['mail', 'other'].map((queue) => (jid) => JSON.stringify({ queue, jid }));
  await server.call('LPUSH', 'shop:queue:mail', own(1));
  for (const set of ['shop:schedule', 'shop:retry'])
    await server.call('ZADD', set, seconds(-1), own(2), seconds(-1), other(3), seconds(600), own(4));
  await server.call('SADD', 'shop:processes', 'new', 'old', 'dead');
  for (const hash of ['shop:new:work', 'shop:old:workers'])
    await server.call('HSET', hash, 1, own(5), 2, other(6));
  const jobs = await watchJobs(server, 'sidekiq', 'shop:queue:mail');
  expect(await jobs()).toEqual({ ready: 3, held: 2, delayed: 2 });
});

test("finds the keys of RQ, BullMQ and Celery on a cluster's nodes", async () => {
  const cluster = await startCluster();
  await cluster.call('RPUSH', 'rq:queue:mail', 'a', 'b');
  await cluster.call('ZADD', 'rq:scheduled:mail', seconds(-1), 'c', seconds(600), 'd');
  await cluster.call('ZADD', 'rq:wip:mail', seconds(60), 'e:1');
  expect(await (await watchJobs(cluster, 'rq', 'rq:queue:mail'))()).toEqual({
    ready: 3,
    held: 1,
    delayed: 1,
  });

  const score = (fromNow) => (Date.now() + fromNow) * 4096;
  await cluster.call('LPUSH', 'bull:{mail}:wait', '0:0', '1');
  await cluster.call('ZADD', 'bull:{mail}:prioritized', 1, '2');
  await cluster.call('ZADD', 'bull:{mail}:delayed', score(-1000), '3', score(600_000), '4');
  await cluster.call('LPUSH', 'bull:{mail}:active', '5');
  const bull = await watchJobs(cluster, 'bullmq', 'bull:{mail}:wait');
  expect(await bull()).toEqual({ ready: 3, held: 1, delayed: 1 });
  await cluster.call('HSET', 'bull:{mail}:meta', 'paused', 1);
  expect(await bull()).toEqual({ ready: 0, held: 1, delayed: 1 });

  for (const suffix of ['', ...[3, 6, 9].map((step) => `\u0006\u0016${step}`)])
    await cluster.call('LPUSH', `celery${suffix}`, '{}');
  expect(await (await watchJobs(cluster, 'celery', 'celery'))()).toEqual({ ready: 4, held: 0, delayed: 0 });
});
