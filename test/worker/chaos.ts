import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { range, until } from '../support/basics.ts';
import { SEED } from '../support/seed.ts';
import { sized } from '../support/size.ts';
import { startWorker } from '../support/worker.ts';

const MESSAGES = sized({ short: 2000, full: 20_000 });
/** Fewer messages take longer each, or they would be done before the faults had come. */
const STEP_MS = 20_000 / MESSAGES;
const WORKERS = 3;
const FAULTS = [
  ...range(sized({ short: 1, full: 3 })).flatMap(() => ['kill', 'kill', 'cut', 'cut', 'drain']),
  'restart',
];

/** Of each 1,000 messages: 5 are refused, 5 always fail, 90 fail once, and the rest succeed. */
const fateOf = (roll) => (roll < 5 ? 'refuse' : roll < 10 ? 'fail' : roll < 100 ? 'stumble' : 'succeed');

const code = `export default async function (message, { log }) {
  const { number, fate } = message.json();
  await new Promise((resolve) => setTimeout(resolve, (number % 10) * ${STEP_MS}));
  if (fate === 'refuse') throw { permanent: true };
  if (fate === 'fail' || (fate === 'stumble' && message.attempt === 1)) throw new Error(fate);
  log.info({ number }, 'done');
}`;

/**
 * `createPlace` makes an empty source, and gives:
 *   settings           for `startWorker`
 *   publish(bodies)
 *   deadLetters()      all so far, as {body, reason}
 *   cut(), restart()   of the connections, and of the server
 */
export function chaosTest(title, createPlace) {
  test(
    `chaos: all of ${MESSAGES} messages on ${title} end handled or dead-lettered`,
    { timeout: 900_000 },
    async () => {
      const fates = (await fc.sample(fc.noBias(fc.nat(999)), { seed: SEED, numRuns: MESSAGES })).map(fateOf);
      const [faults] = await fc.sample(fc.shuffledSubarray(FAULTS, { minLength: FAULTS.length }), {
        seed: SEED,
        numRuns: 1,
      });
      const place = await createPlace();
      await place.publish(fates.map((fate, number) => ({ number, fate })));

      const everyWorker: any[] = [];
      function start() {
        everyWorker.push(startWorker({ ...place.settings, code, retry: { attempts: 3, backoff: '100ms' } }));
        return everyWorker.at(-1);
      }
      const workers = range(WORKERS).map(start);
      const handled = () =>
        everyWorker.flatMap((worker) => worker.logged('done')).map(({ number }) => number);

      for (const [index, fault] of faults.entries()) {
        await until(() => handled().length >= ((index + 1) * MESSAGES) / (faults.length + 3));
        if (fault === 'cut' || fault === 'restart') await place[fault]();
        else {
          void workers[index % WORKERS].stop(fault === 'kill' ? 'SIGKILL' : 'SIGTERM');
          workers[index % WORKERS] = start();
        }
      }

      const deadLetters = async () =>
        (await place.deadLetters()).map(({ body, reason }) => ({ ...JSON.parse(String(body)), reason }));
      async function missing() {
        const ended = new Set([...handled(), ...(await deadLetters()).map(({ number }) => number)]);
        return range(MESSAGES).filter((number) => !ended.has(number));
      }
      await expect.poll(missing, { timeout: 400_000, interval: 500 }).toEqual([]);

      const dead = await deadLetters();
      expect(
        dead.filter(({ fate, reason }) => reason !== 'poison' && ['succeed', 'stumble'].includes(fate)),
      ).toEqual([]);
      const poison = dead.filter(({ reason }) => reason === 'poison').length;
      const duplicates = handled().length + dead.length - MESSAGES;
      console.log(
        `Chaos on ${title}, seed ${SEED}: 0 lost, ${dead.length} dead letters (${poison} as poison), ${duplicates} duplicates`,
      );
    },
  );
}
