import { MsgHdrsImpl } from '@nats-io/transport-node';
import * as fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Leases } from '../../src/brokers/kit/leases.ts';
import { Acknowledger } from '../../src/brokers/nats/acknowledger.ts';
import { readDelayHeaders, receive, retryHeaders, waitingHeaders } from '../../src/brokers/nats/headers.ts';
import { deadLetterSubject, DelayNames, isDestination, subjectInto } from '../../src/brokers/nats/names.ts';
import { filterFor } from '../../src/brokers/nats/topology.ts';
import { decodeHeaders, encodeHeaders, readAckSubject } from '../../src/brokers/nats/wire.ts';

const name = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.constantFrom('Nats-Msg-Id', 'X-Nats-Rollup', '__proto__', 'content-type', 'drover-deferred-Rollup'),
  fc.constantFrom('id', 'key', 'subject', 'attempts', 'due-at', 'destination').map((end) => `drover-${end}`),
);

/** Whatever a publisher may have written, as it is read. */
const headers = fc
  .array(fc.tuple(name, fc.oneof(fc.string({ unit: 'binary' }), fc.constant('a\nb'))))
  .map((pairs) => ['NATS/1.0', ...pairs.map((pair) => pair.join(':')), '', ''].join('\r\n'))
  .map((text) => decodeHeaders(Buffer.from(text)));

const overTheWire = (pairs) => decodeHeaders(encodeHeaders(pairs)?.encode() ?? Buffer.alloc(0));

const stored = (stream, pairs) => ({
  ...readAckSubject(`$JS.ACK.${stream}.mailer.1.7.9.1700000000123456789.0`),
  subject: `${stream}.subject`,
  body: Buffer.from('a'),
  headers: pairs,
});

test('a retry comes back as it first came, whatever its headers, and the server acts on none of them', async () => {
  const counts = fc.record({ failures: fc.nat(), crashes: fc.nat() }, { noNullPrototype: true });
  await fc.assert(
    fc.asyncProperty(headers, counts, fc.nat(), async (pairs, soFar, dueAt) => {
      const first = receive(stored('MAIL', pairs), 'MAIL');
      expect(first.counts).toEqual({ failures: 0, crashes: 0 });
      const waiting = waitingHeaders(retryHeaders(first, soFar), { dueAt: 1.7e12 + dueAt });
      expect(() => MsgHdrsImpl.decode(encodeHeaders(waiting)!.encode())).not.toThrow();
      const wait = readDelayHeaders(overTheWire(waiting));
      expect([wait.dueAt, wait.send]).toEqual([1.7e12 + dueAt, undefined]);
      expect([...waiting, ...wait.headers].filter(([key]) => key.includes('Nats-'))).toEqual([]);
      const again = receive(stored('DELAYS', overTheWire(wait.headers)), 'MAIL');
      expect([again.message, again.counts]).toEqual([first.message, soFar]);
    }),
  );
});

test('stored names and headers are as the manual gives them', () => {
  const names = new DelayNames({ stream: 'MAIL', consumer: 'mailer' });
  const stream = 'MAIL_mailer_delay_49fd7d88';
  expect([names.due, names.waiting(10), deadLetterSubject('MAIL_dead')]).toEqual([
    { stream, consumer: 'due', subject: '$DROVER.delay.MAIL.mailer.due' },
    { stream, consumer: 'wait_10', subject: '$DROVER.delay.MAIL.mailer.wait.10' },
    '$DROVER.dead.MAIL_dead',
  ]);
  const wait = { dueAt: 1.7e12, send: { subject: 'mail.later', allowUnrouted: true } };
  const waiting = waitingHeaders([['Nats-Msg-Id', '7']], wait);
  expect(Object.fromEntries(waiting)).toEqual({
    'drover-deferred-Msg-Id': '7',
    'drover-due-at': '2023-11-14T22:13:20.000Z',
    'drover-destination': 'mail.later',
    'drover-allow-unrouted': 'true',
  });
  expect(readDelayHeaders(waiting)).toEqual({ ...wait, headers: [['Nats-Msg-Id', '7']] });
});

test('groups whose names run together have different delay streams', () => {
  expect(new DelayNames({ stream: 'A_B', consumer: 'C' }).stream).not.toBe(
    new DelayNames({ stream: 'A', consumer: 'B_C' }).stream,
  );
});

test.each([
  'MAIL.mailer.2.7.9.1700000000123456789.0',
  'hub.account.MAIL.mailer.2.7.9.1700000000123456789.0.x',
])('reads the acknowledgement subject %s', (tokens) => {
  expect(readAckSubject(`$JS.ACK.${tokens}`)).toMatchObject({
    stream: 'MAIL',
    deliveries: 2,
    sequence: 7,
    storedAt: 1_700_000_000_123,
  });
});

test.each([
  [['dead.*.>', 'other'], 'dead.MAIL.MAIL'],
  [['other', '$DROVER.dead.DEAD'], '$DROVER.dead.DEAD'],
  [undefined, undefined],
])('a dead-letter stream with the subjects %j is sent %s', (subjects, subject) => {
  expect(subjectInto('DEAD', subjects, 'MAIL')).toBe(subject);
});

test('a destination may have any character that is not NATS syntax', () => {
  expect(['a', '_INBOX.x', 'prix.é', 'a.$b', 'a*.b>'].filter((subject) => !isDestination(subject))).toEqual(
    [],
  );
  expect(['', '.', 'a.', '$KV.a', 'a\tb', 'a\0', '*', 'é'.repeat(513)].filter(isDestination)).toEqual([]);
});

test('several subjects need NATS 2.10, unless they are all that the stream has', () => {
  expect(filterFor(['a', 'b'], ['a', 'b', 'c'], '2.10.0')).toEqual({ filter_subjects: ['a', 'b'] });
  expect(filterFor(['a', 'b'], ['b', 'a'], '2.9.10')).toEqual({});
  expect(() => filterFor(['a', 'b'], ['a', 'b', 'c'], '2.9.10')).toThrow(/Before NATS 2.10/);
});

// NATS 2.10.26 and later can do this after a crash. The 2.9 that the tests run does not.
test('a lease whose renewals are answered, but never its acknowledgement, is given up', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const from = { stream_name: 'S', created: '2026-01-01', config: { ack_policy: 'explicit' } };
  const connection = {
    api: { consumers: { info: async () => from } },
    async request(_, { body }) {
      if (Buffer.from(body).toString() === '+ACK') throw new Error('timeout');
    },
  };
  const ends: string[] = [];
  const acknowledger = new Acknowledger({ connection: async () => connection } as any, {
    lose: (isLost) => leases.loseWhere(isLost),
  });
  const driver: any = {
    ack: (held) => acknowledger.ack(held),
    extend: ([held]) => acknowledger.inProgress(held).then(() => []),
  };
  const leases = new Leases<any>(driver, 1, { onLost: () => ends.push('lost'), onSlotFree() {} });
  const lease = leases.hold({
    receipt: { from, ackSubject: 'a' },
    leasedAt: performance.now(),
    leaseMs: 3000,
  } as any);
  await expect(lease.acknowledge()).rejects.toThrow();
  await vi.advanceTimersByTimeAsync(9000);
  expect(ends).toEqual([]);
  await vi.advanceTimersByTimeAsync(1000);
  expect(ends).toEqual(['lost']);
});
