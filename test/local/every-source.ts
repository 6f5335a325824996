import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test } from 'vitest';
import { publishSteadily, range, until } from '../support/basics.ts';
import { manifestOf, startRunner } from '../support/runner.ts';
import { scratch } from '../support/scratch.ts';
import { sized } from '../support/size.ts';
import { doneBy, handler } from '../support/worker.ts';

/** `drover run` on one group, which has the source and the Secret in `settings`. */
export async function runGroup({ source, secret }, spec) {
  const runner = startRunner(
    scratch(),
    manifestOf(
      { apiVersion: 'v1', kind: 'Secret', metadata: { name: 'broker' }, stringData: secret },
      {
        apiVersion: 'drover.dev/v1',
        kind: 'ConsumerGroup',
        metadata: { name: 'jobs' },
        spec: { source, handler: { module: { inline: handler() } }, scaling: { idleTimeout: '1s' }, ...spec },
      },
    ),
  );
  await until(() => runner.status()?.waiting >= 0);
  return runner;
}

async function httpHandler() {
  const server = createServer(async (request, response) => {
    const body = await text(request);
    const stumbles = body === 'stumble' && request.headers['drover-attempt'] === '1';
    response.writeHead(body === 'refuse' ? 422 : stumbles ? 503 : 204).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { http: { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/` } };
}

/** Each refuses "refuse", and fails the first attempt at "stumble". */
const HANDLERS = {
  module: () => ({
    module: {
      inline: handler(
        "if (text === 'refuse') throw { permanent: true }; if (text === 'stumble' && message.attempt === 1) throw 1",
      ),
    },
  }),
  http: httpHandler,
  exec: () => ({
    exec: {
      command: ['sh', '-c', 'case $(cat)$DROVER_ATTEMPT in refuse*) exit 65;; stumble1) exit 1;; esac'],
    },
  }),
};

/**
 * What a user of `drover run` sees of any source. `createPlace` makes an empty one, where a dead worker is noticed
 * after the given time, and gives:
 *   settings           its source and secret
 *   publish(bodies)
 *   deadLetters()      all so far, as {body, reason}
 * With `isBrief`, only the first test is run.
 */
export function underDroverRun(title, createPlace, { isBrief = false } = {}) {
  describe(`drover run on ${title}`, () => {
    test.each(sized({ short: ['module'], full: Object.keys(HANDLERS) }))(
      'wakes, retries, dead-letters and sleeps again, with a %s handler',
      async (kind) => {
        const place = await createPlace('30s');
        const runner = await runGroup(place.settings, {
          handler: await HANDLERS[kind](),
          retry: { backoff: '100ms' },
        });
        expect(runner.status().replicas).toBe(0);
        await place.publish(['fine', 'stumble', 'refuse']);
        await expect
          .poll(runner.status)
          .toMatchObject({ replicas: 0, waiting: 0, handled: 2, failed: 2, deadLetters: 1 });
        expect(await place.deadLetters()).toMatchObject([
          { body: Buffer.from('refuse'), reason: 'permanent-error' },
        ]);
      },
    );

    if (isBrief) return;

    test('a retry and a delayed send each wake the group from zero', async () => {
      const place = await createPlace('30s');
      const statements = `if (text === 'first' && message.attempt === 1) throw { retryAfter: 8000 };
        if (text === 'first') await context.send('${place.name}', 'second', { delay: '8s' })`;
      const runner = await runGroup(place.settings, { handler: { module: { inline: handler(statements) } } });
      await place.publish(['first']);
      for (const starts of [1, 2]) {
        await until(() => runner.count('start') >= starts);
        const since = runner.lines.indexOf(runner.logged('start')[starts - 1]);
        await until(() =>
          runner.lines.slice(since).some(({ msg, replicas }) => msg === 'Status' && replicas === 0),
        );
      }
      await expect.poll(() => doneBy(runner)).toEqual(new Set(['first', 'second']));
      const [first, second] = ['first', 'second'].map((body) => runner.logged('done').find((line) => line.text === body));
      expect(second).toMatchObject({ parentGroup: 'default/jobs', parentId: first.messageId });
    });

    test('poison: a message that kills the whole process is dead-lettered, and its 99 neighbours are not', async () => {
      const place = await createPlace('3s');
      await place.publish(range(100));
      const pause = 'await new Promise((resolve) => setTimeout(resolve, 20))';
      const inline = handler(`${pause}; if (text === '42') process.kill(process.pid, 'SIGKILL'); ${pause}`);
      const runner = await runGroup(place.settings, { handler: { module: { inline } }, replicas: 1 });
      await expect
        .poll(place.deadLetters, { timeout: 150_000, interval: 500 })
        .toMatchObject([{ body: Buffer.from('42'), reason: 'poison' }]);
      await expect.poll(() => doneBy(runner).size).toBe(99);
      expect(runner.logged('start').filter((line) => line.text === '42').length).toBeLessThanOrEqual(5);
    });
  });
}

// A busy machine changes the figures, so the bounds catch only a miscount. test/unit/scaling-examples.test.ts has the exact ones.
export function scalesOnWork(title, createPlace) {
  test(`on ${title}, the size follows the rate of messages and the time that they take`, async () => {
    const place = await createPlace();
    const inline = handler('await new Promise((resolve) => setTimeout(resolve, 1000))');
    const runner = await runGroup(place.settings, {
      handler: { module: { inline } },
      concurrency: 8,
      scaling: { maxReplicas: 3, idleTimeout: '1s' },
    });
    const stream = publishSteadily(place.publish, 10);
    onTestFinished(stream.stop);
    await expect.poll(runner.status, { timeout: 150_000 }).toMatchObject({
      explanation: expect.stringMatching(
        /^[23] workers: (?:[7-9][.\d]*|1[0-4]) messages\/s take (?:9\d\d ms|[12]\.\d s) each/,
      ),
    });
    const handled = await stream.stop();
    await expect.poll(runner.status).toMatchObject({ replicas: 0, handled });
  });
}
