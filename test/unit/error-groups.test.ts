import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { ErrorGroups, errorKindOf, MAX_PATTERNS } from '../../src/tools/dead/error-groups.ts';
import { errorPattern } from '../../src/tools/dead/error-pattern.ts';
import { range } from '../support/basics.ts';

const date = fc.date({ min: new Date(0), max: new Date('2100-01-01'), noInvalidDate: true });
const like = (pattern) => fc.stringMatching(pattern);

const VALUES = {
  id: fc.oneof(
    fc.uuid(),
    fc.ulid().filter((id) => /\d/.test(id)),
    fc.nat().map(String),
    like(/^[0-9a-f]{24}$/),
    like(/^cus_[A-Za-z]{4}[0-9][A-Za-z0-9]{9}$/),
    like(/^ORD-[0-9]{4}-[0-9]{3}$/),
  ),
  number: fc.oneof(fc.integer().map(String), like(/^[0-9]{1,3}[.,][0-9]{1,3}$/)),
  duration: like(/^[0-9]{1,4}(\.[0-9])?(ms|s|m30s)$/),
  address: fc.oneof(
    fc
      .tuple(fc.oneof(fc.ipV4(), like(/^[a-z]{3,8}\.example\.com$/)), fc.integer({ min: 10, max: 65535 }))
      .map((parts) => parts.join(':')),
    fc.ipV4(),
    like(/^\[2001:db8::[0-9a-f]{1,4}\]:443$/),
    like(/^https:\/\/[a-z]{3,8}\.example\/[a-z]{1,8}\?q=[a-z]{1,5}$/),
    like(/^[a-z]{1,8}(\.[a-z]{1,8})?@[a-z]{2,8}\.[a-z]{2,3}$/),
    like(/^\/tmp\/[a-z]{1,8}\/[a-z]{1,8}\.png$/),
  ),
  time: fc.oneof(
    date.map((at) => at.toISOString()),
    date.map((at) => at.toISOString().replace('T', ' ').slice(0, 19)),
    date.map((at) => at.toUTCString().slice(0, -4)),
  ),
  quoted: fc.string({ unit: 'grapheme' }).map((text) => JSON.stringify(text)),
};

/** Each is another fault. */
const FAULTS = [
  'HTTP 404: No customer {id}',
  'HTTP 503: No customer {id}',
  'Request failed with status code 500 after {duration}',
  'Request failed with status code 502 after {duration}',
  '404 Client Error: Not Found for url: {address}',
  '410 Client Error: Not Found for url: {address}',
  'TypeError: order {id} is not valid',
  'RangeError: order {id} is not valid',
  'S3Error: order {id} is not valid',
  'EC2Error: order {id} is not valid',
  'Missing field "email" in order {id}',
  'Missing field "phone" in order {id}',
  'Missing field address1 in order {id}',
  'Missing field address2 in order {id}',
  "KeyError: 'email'",
  "KeyError: 'phone'",
  "Cannot read properties of undefined (reading 'id')",
  "Cannot read properties of undefined (reading 'name')",
  '"user.email" is required',
  '"user.name" is required',
  'connect ECONNREFUSED {address}',
  'connect ETIMEDOUT {address}',
  'The command exited with code 1: took {duration}',
  'The command exited with code 137: took {duration}',
  'HTTP 400: {"error":"invalid_grant","user":{quoted},"at":{number}}',
  'HTTP 400: {"error":"invalid_scope","user":{quoted},"at":{number}}',
  "Can't find {quoted}, and won't until {time}",
  "Duplicate entry {quoted} for key 'users.email'",
  "Duplicate entry {quoted} for key 'PRIMARY'",
  'Key (email)=({address}) already exists.',
  'Balance {number} is below {number} at {time}',
  'Заказ {id} не найден',
  '',
];

const PLACE = /\{(id|number|duration|address|time|quoted)\}/g;
const errorsLike = (fault: string) =>
  fc
    .tuple(...[...fault.matchAll(PLACE)].map(([, kind]) => VALUES[kind]))
    .map((values: any[]) => ((left) => fault.replace(PLACE, () => left.shift()))([...values]));

test.each(FAULTS)('errors like `%s` fall together', async (fault) => {
  await fc.assert(
    fc.property(errorsLike(fault), errorsLike(fault), (a, b) => {
      expect(errorPattern(a)).toBe(errorPattern(b));
    }),
    { numRuns: 100 },
  );
});

test('different faults stay apart', async () => {
  await fc.assert(
    fc.property(fc.tuple(...FAULTS.map(errorsLike)), (errors) => {
      expect(new Set(errors.map((error) => errorKindOf(error).id)).size).toBe(FAULTS.length);
    }),
    { numRuns: 30 },
  );
});

test.each([
  ['getaddrinfo ENOTFOUND api.example.com', 'getaddrinfo ENOTFOUND *'],
  ['Orders 1, 2, 3 of cus_NffrFeUfNVHib are late', 'Orders * of * are late'],
  ['java.io.IOException: not UTF-8 at 0x7f3a', 'java.io.IOException: not UTF-8 at *'],
  ['Customer 123 Not Found', 'Customer * Not Found'],
  ['HTTP/1.1 503 Service Unavailable', 'HTTP/* 503 Service Unavailable'],
  ["No user 'O'Brien' here", "No user '*' here"],
  ['Cannot parse "a very long te…', 'Cannot parse "*"'],
  ['XMLHttpRequest in std::vector', 'XMLHttpRequest in std::vector'],
])('the pattern of `%s` is `%s`', (error, pattern) => {
  expect(errorPattern(error)).toBe(pattern);
});

test("a group's id does not change, since a command and its pod must agree on it", () => {
  expect(errorKindOf('HTTP 404: No customer 7').id).toBe('61d76100f3');
});

test('any text has a pattern of a bounded length', async () => {
  const unit = fc.constantFrom('"', "'", '\\', 'a', '1', ':', '/', '.', '-', '@', ' ', '“', '\ud800');
  await fc.assert(
    fc.property(fc.string({ unit, minLength: 1, maxLength: 6 }), (text) => {
      expect(errorPattern(text.repeat(5000)).length).toBeLessThanOrEqual(1500);
    }),
  );
});

test('each letter is counted once, in one of the largest groups or in the rest, between their times', async () => {
  const letter = fc.record({ kind: fc.nat(8), at: fc.option(fc.nat(), { nil: undefined }) });
  await fc.assert(
    fc.property(fc.array(letter, { size: 'medium' }), fc.integer({ min: 1, max: 6 }), (letters, max) => {
      const all = new ErrorGroups<number>();
      for (const { kind, at } of letters) all.add({ id: String(kind), pattern: '' }, at, kind);
      const { groups, rest } = all.largest(max);
      const tallyOf = (some) => {
        const times = some.flatMap(({ at }) => at ?? []).sort((a, b) => a - b);
        return { count: some.length, firstAt: times[0], lastAt: times.at(-1) };
      };
      const others = letters.filter(({ kind }) => !groups.some(({ example }) => example === kind));
      expect(groups.length).toBeLessThanOrEqual(max);
      for (const group of groups)
        expect(group).toMatchObject(tallyOf(letters.filter(({ kind }) => String(kind) === group.id)));
      expect(rest ?? tallyOf([])).toMatchObject(tallyOf(others));
      for (const some of Map.groupBy(others, ({ kind }) => kind).values())
        expect(some.length).toBeLessThanOrEqual(groups.at(-1)!.count);
      expect(all.largest(max)).toEqual({ groups, rest });
    }),
  );
});

test('errors that are all different take bounded room', () => {
  const all = new ErrorGroups<number>();
  for (const number of range(MAX_PATTERNS + 5)) all.add({ id: String(number), pattern: '' }, number, number);
  const { groups, rest } = all.largest(Infinity);
  expect([groups.length, rest?.count]).toEqual([MAX_PATTERNS, 5]);
});
