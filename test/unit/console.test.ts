import { expect, onTestFinished, test, vi } from 'vitest';
import { parseSpec } from '../../src/api/spec.ts';
import { History } from '../../src/console/history.ts';
import { limitsOf } from '../../src/console/spec-limits.ts';
import { Sender } from '../../src/console/sender.ts';

test('the history of a day is its last hour, in order, with five minutes in full and gaps left as gaps', () => {
  const history = new History(2000);
  const end = 86_400_000;
  for (let at = 0; at <= end; at += 1000) history.add({ at, waiting: at === end ? undefined : at / 1000 });
  const samples = history.samples();
  const steps = samples.slice(1).map(({ at }, index) => at - samples[index].at);
  expect(new Set(steps)).toEqual(new Set([20_000, 2000]));
  expect([samples.length, samples[0], samples.at(-1)]).toEqual([
    315,
    { at: end - 3_580_000, waiting: 82_820 },
    { at: end },
  ]);
});

test('the limits are put in words', () => {
  const spec = parseSpec({
    source: { rabbitmq: { secretName: 'broker', queue: 'mail' } },
    handler: { module: { inline: 'export default () => {}' } },
    batch: {},
    rateLimit: { rate: 50, per: '1m', burst: 5 },
    tenants: { header: 'shop', concurrency: 2, rateLimit: {} },
    scaling: { schedule: [{ start: '0 9 * * 1-5', duration: '8h', minReplicas: 3 }] },
  });
  expect(limitsOf(spec).map(({ name, value }) => `${name}: ${value}`)).toEqual([
    'Workers: 0 to 10',
    'Schedule: at least 3 for 8h from "0 9 * * 1-5" (UTC)',
    'Concurrency: 10 for each worker',
    'Batch: up to 100 messages, filled for 200ms',
    'Timeout: 5m',
    'Retry: 5 attempts, with a backoff from 1s to 5m',
    'Outage: waited out for up to 15m',
    'Rate limit: 50 per 1m, in bursts of 5',
    "Tenants: by header shop, each 2 at once, each at a rate learnt from the handler's 429s",
  ]);
});

function senderOnPods() {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const [log, stop] = [[] as string[], new AbortController()];
  const step = (name) => new Promise((resolve) => setTimeout(() => resolve(log.push(name)), 100));
  const session = { send: async () => log.push('send'), endScan: async () => {}, close: () => step('close') };
  const group: any = { sourceId: 'one', openAdminSession: () => step('open').then(() => session) };
  const sender = new Sender(stop.signal);
  return {
    log,
    stop,
    group,
    sender,
    send: () => void sender.send(group, {} as any).catch(() => log.push('stopped')),
  };
}

test('sends share a session until it has been unused for a minute, or the source is edited', async () => {
  const { log, group, send } = senderOnPods();
  send();
  send();
  await vi.advanceTimersByTimeAsync(59_000);
  send();
  await vi.advanceTimersByTimeAsync(59_000);
  expect(log.splice(0)).toEqual(['open', 'send', 'send', 'send']);
  group.sourceId = 'two';
  send();
  await vi.advanceTimersByTimeAsync(61_000);
  expect(log).toEqual(['open', 'send', 'close', 'close']);
});

test('the end waits to close a session that is only just opening, and opens no other', async () => {
  const { log, stop, sender, send } = senderOnPods();
  send();
  send();
  await vi.advanceTimersByTimeAsync(1);
  stop.abort();
  const [atEnd] = await Promise.all([sender.close().then(() => [...log]), vi.advanceTimersByTimeAsync(1000)]);
  expect(atEnd).toEqual(['open', 'send', 'stopped', 'close']);
});
