import { randomBytes } from 'node:crypto';
import { describe, expect, onTestFinished, test } from 'vitest';
import { sourceSchema } from '../../src/api/source.ts';
import { parseSpec } from '../../src/api/spec.ts';
import { locatedIn, waitingIn } from '../../src/brokers/index.ts';
import { SOURCE_TYPES } from '../../src/brokers/source-types.ts';
import { range, uniqueName, until } from '../support/basics.ts';
import { brokerOf, consumerOn, monitorOn } from '../support/broker.ts';
import { scratch } from '../support/scratch.ts';
import { checkRoundTrip, DEATH, type MessageFormat } from './messages/round-trip.ts';

const FRESH = { failures: 0, crashes: 0 };

/**
 * What every source must do. `createPlace` makes a new, empty source with a lease of about 6 seconds, and gives:
 *   source                      its `spec.source`, such as {acme: {secretName: 'any', queue, lease: '6s'}}
 *   secret                      its Secret's keys and values, such as {url}, if it has one
 *   name                        the destination by which a handler would send to it
 *   publish(bodies, {headers})  publishes in order, without Drover. A body is a Buffer, or else is sent as its text.
 *                               Gives the id that Drover is to report for the first.
 *   deadLetters()               reads them without Drover, as {body, headers, key, reason, error, attempts, group,
 *                               firstAt, deadAt}. `firstAt` is the message's timestamp, and both are in ms.
 *   revoke()                    has the broker take back what workers hold, and deliver it again
 * If it is given a place, it makes one that a handler of that place can send to.
 *
 * `format` has the messages that the source allows, and another client's way to write and read them.
 */
export function brokerContract(title, createPlace, format: MessageFormat) {
  const kept = (headers) => (format.isBare ? {} : headers);

  async function setUp() {
    const place = await createPlace();
    const broker = await brokerOf(place.source, place.secret);
    const monitor = monitorOn(broker);

    async function consume(limit) {
      const consuming = await consumerOn(broker, limit);
      await until(() => consuming.consumer.subscribed);
      return consuming;
    }
    /** As the supervisor works it out, when workers say that they hold `running` messages. */
    async function depth(running = 0) {
      return waitingIn(await monitor.readAndMaintain(1000), running);
    }
    return { place, broker, monitor, consume, depth };
  }

  describe(`the broker contract: ${title}`, () => {
    test('delivers any bytes as they are, with the id and headers', async () => {
      const { place, consume } = await setUp();
      const bodies = [
        Buffer.alloc(0),
        Buffer.from(range(256)),
        randomBytes(format.largestBody ?? 16 * 1024 * 1024),
      ];
      const id = await place.publish(bodies, { headers: { tenant: 'å' } });
      const { got, nth } = await consume(3);
      await nth(3);
      expect(got.map(({ message }, index) => message.body?.equals(bodies[index]))).toEqual([
        true,
        true,
        true,
      ]);
      expect(got[0]).toMatchObject({
        message: { id: format.isBare ? expect.any(String) : id, headers: kept({ tenant: 'å' }) },
        counts: FRESH,
        isCrashRedelivery: false,
      });
    });

    test('delivers any message that the broker allows, and keeps it through retries, a reply and dead letters', () =>
      checkRoundTrip(createPlace, format));

    test("creates its type's example when told to maintain it, and never when told to read", async () => {
      const { source, secret } = await createPlace();
      const [[type, { secretName }]] = Object.entries<any>(source);
      const fields = { ...(secretName && { secretName }), ...SOURCE_TYPES[type].example(uniqueName('new')) };
      const folder = scratch();
      const open = async (more) =>
        monitorOn(
          await brokerOf(locatedIn(folder, sourceSchema.parse({ [type]: { ...fields, ...more } })), secret),
        );
      const [plain, declaring] = [await open({}), await open({ declare: {} })];
      const missing = { reason: expect.stringMatching(/NotFound$/) };
      await expect(declaring.read(1)).rejects.toMatchObject(missing);
      await expect(plain.readAndMaintain(1)).rejects.toMatchObject(missing);
      await expect(plain.read(1)).rejects.toMatchObject(missing);
      await expect.poll(() => declaring.readAndMaintain(1)).toMatchObject({ ready: 0 });
      expect(await plain.read(1)).toMatchObject({ ready: 0 });
    });

    test('counts what waits, and not what a worker holds', async () => {
      const { place, consume, depth } = await setUp();
      expect(await depth()).toBe(0);
      await place.publish(range(5));
      await expect.poll(() => depth()).toBe(5);
      await (await consume(2)).nth(2);
      await expect.poll(() => depth(2)).toBe(3);
    });

    test('never takes a source with a message for still empty, beside others that are', async () => {
      const all = [await setUp(), await setUp()];
      const [{ place, broker }] = all;
      const monitors = [...all.map(({ monitor }) => monitor), monitorOn(broker)];
      const check = () => Promise.all(monitors.map((monitor) => monitor.isStillEmpty()));
      const canCheck = ['rabbitmq', 'kafka', 'postgres', 'mysql'].some((type) => type in place.source);
      for (const monitor of monitors) await expect.poll(() => monitor.waiting(1000)).toBe(0);
      await expect.poll(check).toEqual([canCheck, canCheck, canCheck]);
      await place.publish(['a']);
      await expect.poll(check).toEqual([false, canCheck, false]);
    });

    test('forgets an acknowledged message, and gives an unsettled one to the next worker as a crash redelivery', async () => {
      const { place, consume, depth } = await setUp();
      await place.publish(['settled', 'unsettled']);
      const first = await consume(2);
      await first.nth(2);
      await first.got[0].acknowledge();
      await first.consumer.close();
      await expect.poll(() => depth()).toBe(1);
      expect(await (await consume(2)).nth(1)).toMatchObject({
        message: { body: Buffer.from('unsettled') },
        isCrashRedelivery: true,
      });
    });

    test('acknowledgements that come together leave out every message that is still held', async () => {
      const { place, consume, depth } = await setUp();
      await place.publish(range(8));
      const first = await consume(8);
      await first.nth(8);
      await first.consumer.setLimit(0);
      await Promise.all([7, 1, 0, 4, 3, 6].map((index) => first.got[index].acknowledge()));
      await first.consumer.close();
      await expect.poll(() => depth()).toBe(2);
      const second = await consume(8);
      await second.nth(2);
      expect(second.got.map(({ message }) => String(message.body)).sort()).toEqual(['2', '5']);
    });

    test('keeps to a limit that changes while messages are held', async () => {
      const { place, consume, depth } = await setUp();
      await place.publish(range(20));
      const { consumer, got, nth } = await consume(2);
      await nth(2);
      await consumer.setLimit(5);
      await nth(5);
      await expect.poll(() => depth(5)).toBe(15);

      await consumer.setLimit(1);
      for (const delivery of got.slice(0, 5)) await delivery.acknowledge();
      await nth(6);
      await consumer.setLimit(0);
      await got[5].acknowledge();
      await consumer.close();
      expect(got).toHaveLength(6);
      await expect.poll(() => depth()).toBe(14);
    });

    test('brings a requeued message back as it was, with its counts', async () => {
      const { place, consume } = await setUp();
      await place.publish([Buffer.from([0, 255])], { headers: { tenant: 'a' } });
      const { nth } = await consume(1);
      const first = await nth(1);
      await first.requeue({ failures: 2, crashes: 1 }, 0);
      await (await nth(2)).requeue({ failures: 3, crashes: 0 }, 50);
      expect(await nth(2)).toMatchObject({ counts: { failures: 2, crashes: 1 }, isCrashRedelivery: false });
      expect((await nth(3)).counts).toEqual({ failures: 3, crashes: 0 });
      expect((await nth(3)).message).toEqual(first.message);
    });

    test('keeps a waiting retry with no worker, outside the depth until it is due', async () => {
      const { place, consume, depth } = await setUp();
      await place.publish(['days', 'soon']);
      const { consumer, got, nth } = await consume(2);
      await nth(2);
      await consumer.setLimit(0);
      const requeuedAt = Date.now();
      await got[0].requeue(FRESH, 3 * 86_400_000);
      await got[1].requeue(FRESH, 1500);
      await consumer.close();
      await expect.poll(() => depth()).toBe(1);
      expect(Date.now() - requeuedAt).toBeGreaterThanOrEqual(1500);
      expect(String((await (await consume(2)).nth(1)).message.body)).toBe('soon');
    });

    test('counts the retries that wait as delayed, with no worker, until they are due', async () => {
      const { place, monitor, consume } = await setUp();
      const delayed = async () => (await monitor.details()).delayed;
      await place.publish(['hour', 'minutes', 'soon']);
      const first = await consume(3);
      await first.nth(3);
      await expect.poll(delayed).toBe(0);
      for (const [index, delayMs] of [3_600_000, 300_000, 100].entries())
        await first.got[index].requeue({ failures: 1, crashes: 0 }, delayMs);
      await (await first.nth(4)).acknowledge();
      await first.consumer.close();
      await expect.poll(delayed).toBe(2);
    });

    test('mixed-delays: a short delay does not wait behind a long one, and a held message stays held', async () => {
      const { place, consume } = await setUp();
      await place.publish(['long', 'short', 'held']);
      const { got, lost, nth } = await consume(4);
      await nth(3);
      const requeuedAt = Date.now();
      await got[0].requeue(FRESH, 8000);
      await got[1].requeue(FRESH, 1000);
      expect(String((await nth(4)).message.body)).toBe('short');
      expect(String((await nth(5)).message.body)).toBe('long');
      expect(Date.now() - requeuedAt).toBeGreaterThanOrEqual(8000);
      expect(lost).toEqual([]);
    });

    test('dead-letters a message whole, with its history, and counts it', async () => {
      const { place, monitor, consume, depth } = await setUp();
      expect(await monitor.deadLetters()).toBe(0);
      const body = randomBytes(100);
      await place.publish([body], { headers: { tenant: 'a' } });
      const { consumer, nth } = await consume(1);
      const delivery = await nth(1);
      const counts = { failures: 3, crashes: 0 };
      await delivery.deadLetter({
        reason: 'permanent-error',
        error: 'No',
        counts,
        group: 'shop/mail',
        destination: undefined,
      });
      await consumer.close();
      expect([await depth(), await monitor.deadLetters()]).toEqual([0, 1]);
      const [letter] = await place.deadLetters();
      const { key, timestamp } = delivery.message;
      expect(letter).toMatchObject({ body, headers: kept({ tenant: 'a' }), key, firstAt: timestamp });
      expect(letter).toMatchObject({
        reason: 'permanent-error',
        error: 'No',
        attempts: 3,
        group: 'shop/mail',
      });
      expect(letter.deadAt).toBeGreaterThanOrEqual(timestamp);
    });

    test("keeps a dead letter's stack, which goes no further when the letter is retried", async () => {
      const { place, broker, consume } = await setUp();
      await place.publish(['a']);
      const { nth } = await consume(1);
      const stack = 'Error: "No" \\n å\n    at handle (file:///a.js:1:2)\r\n    at run';
      const admin = await broker.admin(undefined);
      onTestFinished(() => admin.close());
      for (const [index, given] of [stack, undefined].entries()) {
        await (await nth(index + 1)).deadLetter({ ...DEATH, stack: given });
        const stacks: unknown[] = [];
        for await (const page of admin.deadLetters()) {
          stacks.push(...page.letters.map((letter) => letter.stack));
          if (page.letters.length > 0) await page.settle(page.letters, 'retry');
        }
        expect(stacks).toEqual([given]);
        expect((await nth(index + 2)).message.headers).toEqual({});
      }
    });

    test('keeps dead letters under the name that a spec gives, or else refuses such a spec', async () => {
      const { place, broker, monitor, consume } = await setUp();
      const name = uniqueName('chosen');
      const spec = { source: place.source, handler: { module: { path: 'a.js' } }, deadLetter: { name } };
      const refusal = await Promise.try(() => void parseSpec(spec)).catch(({ message }) => message);
      if (refusal) return expect(refusal).toMatch(/deadLetter: must have no name/);

      await place.publish(['named']);
      const info = { reason: 'expired', error: 'No', counts: FRESH, group: 'shop/mail' } as const;
      await (await (await consume(1)).nth(1)).deadLetter({ ...info, destination: name });
      expect([await monitorOn(broker, name).deadLetters(), await monitor.deadLetters()]).toEqual([1, 0]);
      const admin = await broker.admin(name);
      onTestFinished(() => admin.close());
      expect(await Array.fromAsync(admin.deadLetters())).toMatchObject([{ letters: [info] }]);
    });

    test('lets a person send, read the dead letters without using them up, retry one and purge one', async () => {
      const { broker, monitor, consume } = await setUp();
      const admin = await broker.admin(undefined);
      onTestFinished(() => admin.close());
      const textOf = ({ message }) => String(message.body);
      await admin.send(['retry', 'purge'].map((text) => ({ body: Buffer.from(text), delayMs: 0 })));
      const { got, nth } = await consume(2);
      await nth(2);
      const info = {
        reason: 'expired',
        error: 'No',
        counts: { failures: 3, crashes: 1 },
        group: 'shop/mail',
      } as const;
      for (const delivery of got) await delivery.deadLetter({ ...info, destination: undefined });
      const letters = (await Array.fromAsync<any>(admin.deadLetters())).flatMap((page) => page.letters);
      expect(letters.map(textOf)).toEqual(['retry', 'purge']);
      expect(letters).toMatchObject([info, info]);

      for (const action of ['retry', 'purge'])
        for await (const page of admin.deadLetters()) {
          const chosen = page.letters.filter((letter) => textOf(letter) === action);
          if (chosen.length > 0) await page.settle(chosen, action);
        }
      expect(await nth(3)).toMatchObject({ message: { body: Buffer.from('retry') }, counts: FRESH });
      await expect.poll(() => monitor.deadLetters()).toBe(0);
    });

    test.each([0, 700])('sends with a delay of %i ms', async (delayMs) => {
      const { place, consume } = await setUp();
      const { consumer, nth } = await consume(1);
      const fields = {
        headers: { tenant: 'a' },
        key: 'user-7',
        replyTo: 'answers',
        correlationId: 'c',
        contentType: 'text/plain',
      };
      const sentAt = Date.now();
      await consumer.send({ destination: place.name, body: Buffer.from('hi'), delayMs, ...fields });
      expect(await nth(1)).toMatchObject({
        message: { body: Buffer.from('hi'), ...fields },
        counts: FRESH,
      });
      expect(Date.now() - sentAt).toBeGreaterThanOrEqual(delayMs);
    });

    test.each(format.isBare ? [] : [0, 700])(
      'refuses to send to nowhere with a delay of %i ms',
      async (delayMs) => {
        const { place, consume } = await setUp();
        const { consumer } = await consume(0);
        const sending = consumer.send({
          destination: `${place.name}-missing`,
          body: Buffer.from('hi'),
          delayMs,
        });
        await expect(sending).rejects.toMatchObject({ reason: 'Unroutable' });
      },
    );

    test('a send to nowhere succeeds if it may go unrouted, as a reply may', async () => {
      const { place, consume } = await setUp();
      const { send } = await consume(0);
      await expect(send(`${place.name}-missing`, 'hi', { allowUnrouted: true })).resolves.toBeUndefined();
    });

    test('stale-ack: says what the broker took back, and settling that touches nothing', async () => {
      const { place, consume, depth } = await setUp();
      await place.publish(['held']);
      const { consumer, lost, nth } = await consume(1);
      const stale = await nth(1);
      await place.revoke();
      expect((await nth(2)).message.body).toEqual(stale.message.body);
      expect(lost).toEqual([stale]);
      await stale.acknowledge();
      await stale.requeue(FRESH, 0);
      await consumer.close();
      await expect.poll(() => depth()).toBe(1);
    });
  });
}
