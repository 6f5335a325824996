// A scale-only monitor beside the real workers of RQ, Sidekiq and BullMQ. Each job runs until the test lets it end.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { expect, onTestFinished, test } from 'vitest';
import { installPeer } from '../../bench/peers/install.ts';
import { range } from '../support/basics.ts';
import { launch } from '../support/processes.ts';
import { dedent } from '../support/python.ts';
import { watchJobs } from '../support/redis-libraries.ts';
import { redisForTest } from '../support/redis.ts';
import { scratch } from '../support/scratch.ts';

const INSTALL_RQ = `source test/rig/common
  from_pypi() { python3 -m venv "$2" && "$2/bin/pip" install -q --disable-pip-version-check "$1"; }
  once "rq-$1" from_pypi "rq==$1"`;
const INSTALLING = { timeout: 300_000 };

const succeeds = async (child) => expect(await once(child, 'exit')).toEqual([0, null]);

test.for(['1.16.2', '2.0.0', '3.1.0'])('RQ %s', INSTALLING, async (version) => {
  const folder = execFileSync('bash', ['-c', INSTALL_RQ, 'bash', version], { encoding: 'utf8' }).trim();
  const redis = await redisForTest();
  const cwd = scratch({
    'jobs.py': dedent(`
      import datetime, redis, rq
      connection = redis.Redis.from_url("${redis.url}", socket_timeout=None)

      def wait():
          connection.blpop("finish")

      if __name__ == "__main__":
          queue = rq.Queue("mail", connection=connection)
          for _ in range(2):
              queue.enqueue("jobs.wait")
          for seconds in [-5, 3600]:
              queue.enqueue_in(datetime.timedelta(seconds=seconds), "jobs.wait")
          rq.Queue("other", connection=connection).enqueue("jobs.wait")
    `),
  });
  const start = (program, ...args) => launch(`${folder}/bin/${program}`, args, { cwd, stdio: 'ignore' });
  await succeeds(start('python', 'jobs.py'));
  const jobs = await watchJobs(redis, 'rq', 'rq:queue:mail');
  expect(await jobs()).toEqual({ ready: 3, held: 0, delayed: 1 });
  await succeeds(start('rq', 'suspend', '--url', redis.url));
  expect((await jobs()).ready).toBe(0);
  await succeeds(start('rq', 'resume', '--url', redis.url));

  start('rq', 'worker', '--quiet', '--with-scheduler', '--url', redis.url, 'mail');
  await expect.poll(jobs).toEqual({ ready: 2, held: 1, delayed: 1 });
  await redis.call('LPUSH', 'finish', ...range(3));
  await expect.poll(jobs).toEqual({ ready: 0, held: 0, delayed: 1 });
});

test('Sidekiq', INSTALLING, async () => {
  execFileSync('test/rig/install', ['sidekiq']);
  const redis = await redisForTest();
  const cwd = scratch({
    'jobs.rb': `
      require "sidekiq"
      Sidekiq.options[:poll_interval_average] = 1
      class Wait
        include Sidekiq::Worker
        sidekiq_options queue: "mail"
        sidekiq_retry_in { 3600 }
        def perform(fails = false)
          raise "failed" if fails
          Redis.new.blpop("finish")
        end
      end
      if $0 == __FILE__
        Wait.perform_async
        Wait.perform_async(true)
        [0.2, 3600].each { |seconds| Wait.perform_in(seconds) }
        Wait.set(queue: "other").perform_async
        Wait.set(queue: "other").perform_in(3600)
      end`,
  });
  const start = (program, ...args) =>
    launch(program, args, { cwd, env: { ...process.env, REDIS_URL: redis.url }, stdio: 'ignore' });
  await succeeds(start('ruby', 'jobs.rb'));
  const jobs = await watchJobs(redis, 'sidekiq', 'queue:mail');
  await expect.poll(jobs).toEqual({ ready: 3, held: 0, delayed: 1 });
  start('sidekiq', '-r', './jobs.rb', '-q', 'mail', '-q', 'other');
  await expect.poll(jobs).toEqual({ ready: 0, held: 2, delayed: 2 });
  await redis.call('LPUSH', 'finish', ...range(3));
  await expect.poll(jobs).toEqual({ ready: 0, held: 0, delayed: 2 });
});

test.for(['3.16.2', '4.18.3', '5.81.6', '6.9.0'])('BullMQ %s', INSTALLING, async (version) => {
  const { Queue, Worker } = createRequire(`${installPeer(`bullmq@${version}`, 'ioredis@5.8.2')}/`)('bullmq');
  const redis = await redisForTest();
  const options = { connection: { ...redis.address } };
  const queue = new Queue('mail', options);
  onTestFinished(() => queue.close());
  const jobs = await watchJobs(redis, 'bullmq', 'bull:mail:wait');
  await queue.add('later', {}, { delay: 3_600_000 });
  expect(await jobs()).toEqual({ ready: 0, held: 0, delayed: 1 });
  for (const settings of [{ priority: 3 }, {}, { delay: 1 }]) await queue.add('job', {}, settings);
  await expect.poll(jobs).toEqual({ ready: 3, held: 0, delayed: 1 });
  await queue.pause();
  expect(await jobs()).toEqual({ ready: 0, held: 0, delayed: 1 });
  await queue.resume();

  const finish = Promise.withResolvers<void>();
  const worker = new Worker('mail', () => finish.promise, { ...options, concurrency: 2 });
  // Version 4 reports that it was closed.
  worker.on('error', () => {});
  onTestFinished(() => worker.close(true));
  await expect.poll(jobs).toEqual({ ready: 1, held: 2, delayed: 1 });
  finish.resolve();
  await expect.poll(jobs).toEqual({ ready: 0, held: 0, delayed: 1 });
});
