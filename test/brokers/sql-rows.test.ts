// Whatever a column can hold reaches the worker, and is left as it was.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { range, until } from '../support/basics.ts';
import {
  createTable,
  DATABASES,
  DEAD,
  lettersOf,
  mysql,
  newSqlite,
  postgres,
  settleAll,
  userTable,
} from '../support/sql.ts';

const HOUR_MS = 3_600_000;
const DIGITS = range(4).map((last) => `900719925474099${last + 2}`);
const OPEN = { MySQL: () => mysql, SQLite: newSqlite, PostgreSQL: () => postgres };

/** Takes every row through a retry, a dead letter and `dead retry` to its end. Gives the messages as they last came. */
async function goThrough(table, count, limit = count) {
  const theirs = async () =>
    (await table.rows()).map((row) =>
      Object.entries(row).filter(([column]) => !column.startsWith('drover_')),
    );
  const before = table.db.kind === 'mysql' ? await theirs() : undefined;
  const { nth, lost, consumer } = await table.consume(limit);
  const [admin, messages] = [await table.admin(), [] as any[]];
  for (const number of range(2 * count)) {
    const delivery = await nth(number + 1);
    expect(delivery.isCrashRedelivery).toBe(false);
    await (delivery.counts.failures === 0 ? delivery.requeue(DEAD.counts, 0) : delivery.deadLetter(DEAD));
  }
  expect(await lettersOf(admin)).toHaveLength(count);
  await settleAll(admin, 'retry');
  for (const number of range(count)) {
    const delivery = await nth(2 * count + number + 1);
    messages.push(delivery.message);
    await delivery.acknowledge();
  }
  expect([lost, consumer.problem]).toEqual([[], undefined]);
  expect(await table.db.query(`SELECT 1 FROM ${table.name} WHERE drover_state <> 'done'`)).toEqual([]);
  if (before) expect(await theirs()).toEqual(before);
  return messages;
}

test.each([
  ['MySQL', 'BIGINT', DIGITS, DIGITS],
  ['MySQL', 'BIGINT UNSIGNED', ['0', '18446744073709551614', '18446744073709551615']],
  ['MySQL', 'DECIMAL(30)', range(4).map((last) => `1${'0'.repeat(25)}${last}`)],
  ['MySQL', 'BINARY(2)', ["x'00ff'", "x'ff00'", "x'ff20'"], ['00ff', 'ff00', 'ff20']],
  ['MySQL', 'VARCHAR(9) CHARSET latin1', ["''", "'0'", "'00'", "'é'"], ['', '0', '00', 'é']],
  ['PostgreSQL', 'BIGINT', DIGITS],
  ['PostgreSQL', 'TEXT', ["''", `'"'`, "'NULL'", "'\\'", "'{a,b}'"], ['', '"', 'NULL', '\\', '{a,b}']],
  ['PostgreSQL', 'BYTEA', ["'\\x00ff'", "'\\xff00'"], ['00ff', 'ff00']],
  ['SQLite', 'INTEGER', ['-9223372036854775808', ...DIGITS]],
  [
    'SQLite',
    '',
    ['1.5', '12', "''", "'12'", "CAST(x'e8' AS TEXT)", "CAST(x'e9' AS TEXT)", "x'ff'"],
    ['1.5', '12', '', '12', 'e8', 'e9', 'ff'],
  ],
  ['SQLite', 'TEXT COLLATE NOCASE', ["'a'", "'B'", "'c'", "'D'"], ['a', 'B', 'c', 'D']],
])(
  '%s: ids of type "%s" are told apart, alone and under one key',
  async (kind, type, values, ids = values) => {
    const db = OPEN[kind]();
    for (const [key, limit] of [
      ['NULL', 2],
      ["'k'", 9],
    ] as const) {
      const table = await userTable(db, `id ${type} PRIMARY KEY, body TEXT, message_key VARCHAR(9)`);
      await db.script(
        `INSERT INTO ${table.name} (id, message_key) VALUES ${values.map((id) => `(${id}, ${key})`).join()}`,
      );
      expect((await goThrough(table, ids.length, limit)).map(({ id }) => id)).toEqual(ids);
    }
  },
);

const long = (last) => `'${'k'.repeat(60_000)}${last}'`;

test.each([
  [
    'MySQL',
    'VARCHAR(9) COLLATE utf8mb4_general_ci',
    [
      ["''", "' '"],
      ["'a'", "'A'", "'á'", "'a '"],
      ["'b'", "'b'"],
    ],
  ],
  ['MySQL', 'VARBINARY(9)', [["x'ff'", "x'ff'"], ["x'ff00'"], ["'ff'", "'ff'"], ["''"]]],
  ['MySQL', 'BIGINT', DIGITS.map((key) => [key, key])],
  ['MySQL', 'DECIMAL(30)', DIGITS.map((key) => [key, key])],
  [
    'MySQL',
    'TEXT',
    [
      [long(1), long(1)],
      [long(2), long(2)],
    ],
  ],
  ['PostgreSQL', 'NUMERIC', [['1', '1.0'], ...DIGITS.map((key) => [key, key])]],
  ['PostgreSQL', 'TEXT', [["'a'", "'a'"], ["'A'"], ["''", "''"], ["'NULL'", "'NULL'"], [`'",\\'`, `'",\\'`]]],
  ['SQLite', 'TEXT COLLATE NOCASE', [["'a'", "'A'"], ["'a '"], ["''", "''"], [long(1), long(1)]]],
  [
    'SQLite',
    '',
    [
      '12',
      "'12'",
      "x'12'",
      '0.1',
      "CAST(x'e8' AS TEXT)",
      "CAST(x'e9' AS TEXT)",
      "'a' || char(0) || 'b'",
      "'a'",
    ].map((key) => [key, key]),
  ],
])('%s: keys of type "%s" are equal when the database says so', async (kind, type, queues) => {
  const db = OPEN[kind]();
  const table = await userTable(db, `id ${db.autoId}, body TEXT, message_key ${type}`);
  const rows = queues.flatMap((keys, queue) => keys.map((key, place) => `('${queue} ${place}', ${key})`));
  await db.script(`INSERT INTO ${table.name} (body, message_key) VALUES ${rows.join()}`);
  const { got, nth, consumer } = await table.consume(100);
  await nth(queues.length);
  await expect
    .poll(async () => (await (await table.monitor()).details()).blocked)
    .toBe(rows.length - queues.length);
  expect(got.map(({ message }) => String(message.body))).toEqual(queues.map((_, queue) => `${queue} 0`));
  await consumer.close();
  await db.script(`UPDATE ${table.name} SET drover_lease = NULL`);
  await goThrough(table, rows.length);
});

test('MySQL: keys too long to be read together are still unblocked', async () => {
  const table = await userTable(mysql, `id ${mysql.autoId}, body TEXT, message_key TEXT`);
  await table.insert(range(60).map(() => ({ message_key: 'k'.repeat(60_000), drover_state: 'blocked' })));
  const monitor = await table.monitor();
  await expect.poll(() => monitor.waiting(9)).toBe(1);
  expect([monitor.latest.warning, (await monitor.details()).longestChain]).toEqual([
    undefined,
    { name: 'k'.repeat(100), length: 59 },
  ]);
});

describe.each(DATABASES)('$kind', ({ open }) => {
  test("a row with no id does not hold up its key's other rows", async () => {
    const table = await userTable(open(), 'id INT UNIQUE, body TEXT, message_key VARCHAR(9)');
    await table.insert([null, 1, 2].map((id) => ({ id, message_key: 'k' })));
    const { nth } = await table.consume(9);
    await (await nth(1)).acknowledge();
    expect((await nth(2)).message.id).toBe('2');
  });

  test('any text in the headers reaches the worker, and a long number keeps its digits', async () => {
    const db = open();
    const table = await userTable(
      db,
      `id ${db.autoId}, body TEXT, headers ${db.kind === 'mysql' ? 'LONGTEXT' : 'TEXT'}`,
    );
    const raw = ['{"a":', '[1]', 'null', '"a"', `{"a":${'['.repeat(50_000)}${']'.repeat(50_000)}}`];
    const cases: [string, object][] = [
      ...raw.map((text): any => [text, { 'drover-raw-headers': text }]),
      ['', {}],
      [
        '{"a":[9007199254740993,9007199254740991,0.30000000000000004,1e999]}',
        { a: ['9007199254740993', 9007199254740991, 0.1 + 0.2, '1e999'] },
      ],
      [`{"a":"${'é'.repeat(2 ** 20)}"}`, { a: 'é'.repeat(2 ** 20) }],
    ];
    await table.insert(cases.map(([headers]) => ({ headers })));
    expect((await goThrough(table, cases.length)).map(({ headers }) => headers)).toEqual(
      cases.map(([, headers]) => headers),
    );
  });

  test("a dead letter's stack follows the error's one line in the same column, and goes with a retry", async () => {
    const table = await createTable(open());
    await table.publish(['with', 'without']);
    const { nth, consumer } = await table.consume(2);
    const stack = `Error: No\n${'🔥'.repeat(1990)}\n    at a`;
    await nth(2);
    await consumer.setLimit(0);
    await (await nth(1)).deadLetter({ ...DEAD, stack });
    await (await nth(2)).deadLetter(DEAD);
    expect(await table.rows()).toMatchObject([{ drover_error: `No\n${stack}` }, { drover_error: 'No' }]);
    const admin = await table.admin();
    expect(await lettersOf(admin)).toMatchObject([
      { error: 'No', stack },
      { error: 'No', stack: undefined },
    ]);
    await settleAll(admin, 'retry');
    expect(await table.rows()).toMatchObject([{ drover_error: null }, { drover_error: null }]);
  });
});

describe('times', () => {
  /** How long ago, to the nearest hour, each row is taken to have been published. */
  async function agesIn(table, count) {
    const { got, nth } = await table.consume(count);
    await nth(count);
    return got.map(({ message }) => Math.round((Date.now() - message.timestamp) / HOUR_MS) + 0);
  }

  // The shared server is at +09:00.
  test.each([
    [
      'DATETIME DEFAULT CURRENT_TIMESTAMP',
      ['DEFAULT', 'NOW() - INTERVAL 2 HOUR', 'UTC_TIMESTAMP()', 'UTC_TIMESTAMP() - INTERVAL 2 HOUR'],
      [0, 2, 0, 2],
    ],
    [
      'VARCHAR(40)',
      ['NOW()', "DATE_FORMAT(UTC_TIMESTAMP() - INTERVAL 10 HOUR, '%Y-%m-%dT%T-08:00')", "'soon 1'"],
      [0, 2, 0],
    ],
    ['TIMESTAMP NULL', ['NOW() - INTERVAL 2 HOUR', "'0000-00-00'", 'NULL'], [2, 0, 0]],
    ['DATETIME', ["'0000-00-00'", "'2020-00-00'", "'1000-01-01'"], [0, 0, 0]],
    ['DATE', ['DATE(UTC_TIMESTAMP() - INTERVAL 11 HOUR)'], [0]],
    ['YEAR', ['2026'], [0]],
    [
      'BIGINT',
      ['', '000', '000000', '000000000'].map((zeros) => `(UNIX_TIMESTAMP() - 7200) * 1${zeros}`),
      [2, 2, 2, 2],
    ],
  ])('MySQL: a %s', async (type, values, ages) => {
    const table = await userTable(mysql, `id ${mysql.autoId}, body TEXT, enqueued_at ${type}`);
    const publisher = await mysql.pool.getConnection();
    onTestFinished(() => publisher.destroy());
    await publisher.query(
      `SET sql_mode = ''; INSERT INTO ${table.name} (enqueued_at) VALUES ${values.map((value) => `(${value})`).join()}`,
    );
    expect(await agesIn(table, values.length)).toEqual(ages);
  });

  test('MySQL: a delayed send to a TIMESTAMP is as old as when it falls due', async () => {
    const table = await userTable(
      mysql,
      `id ${mysql.autoId}, body TEXT, enqueued_at TIMESTAMP DEFAULT CURRENT_TIMESTAMP`,
    );
    await (await table.consume(0)).send(table.name, 'a', { delayMs: 2 * HOUR_MS });
    await mysql.script(`UPDATE ${table.name} SET drover_due_at = NULL`);
    expect(await agesIn(table, 1)).toEqual([-2]);
  });

  test("MySQL: rows that expire because of their publisher's zone get a warning, and old ones do not", async () => {
    const table = await userTable(
      mysql,
      `id ${mysql.autoId}, body TEXT, enqueued_at DATETIME DEFAULT CURRENT_TIMESTAMP`,
    );
    const [{ nth }, monitor] = [await table.consume(1), await table.monitor()];
    const reasons: unknown[] = [];
    for (const age of ['130 MINUTE', '5 HOUR']) {
      await mysql.script(
        `INSERT INTO ${table.name} (enqueued_at) VALUES (UTC_TIMESTAMP() - INTERVAL ${age})`,
      );
      await (await nth(reasons.length + 1)).deadLetter({ ...DEAD, reason: 'expired' });
      reasons.push((await monitor.details()).warning?.reason);
    }
    expect(reasons).toEqual([undefined, 'TimeZoneUnknown']);
  });

  test("SQLite: text in UTC or the machine's zone, and every kind of number", async () => {
    vi.stubEnv('TZ', 'America/Los_Angeles');
    onTestFinished(() => void vi.unstubAllEnvs());
    const table = await userTable(
      newSqlite(),
      'id INTEGER PRIMARY KEY, body TEXT, enqueued_at, drover_first_at TEXT',
    );
    const values = [
      "datetime('now', ?, 'localtime')",
      "datetime('now', ?)",
      "julianday('now', ?)",
      "unixepoch('now', ?, 'subsec')",
    ];
    for (const value of values)
      for (const shift of ['0 hours', '-2 hours'])
        await table.db.query(`INSERT INTO ${table.name} (enqueued_at) VALUES (${value})`, [shift]);
    expect(await agesIn(table, 8)).toEqual([0, 2, 0, 2, 0, 2, 0, 2]);

    // Half past one came twice on that night.
    const firstClaims = ['2025-11-02T08:30:00Z', '2025-11-02T09:30:00Z'];
    await table.insert(
      firstClaims.map((at) => ({ enqueued_at: '2025-11-02 01:30:00', drover_first_at: at })),
    );
    const { got } = await table.consume(2);
    await until(() => got.length === 2);
    expect(got.map(({ message }) => message.timestamp)).toEqual(firstClaims.map(Date.parse));
  });
});

test.each(DATABASES)(
  'on $kind, a short column gets no parent beside the headers that fit it',
  async ({ open }) => {
    const db = open();
    const table = await userTable(db, `id ${db.autoId}, body TEXT, headers VARCHAR(30)`);
    const headers = { tenant: 'a', 'drover-parent': 'shop/orders/0123456789abcdef' };
    await (await table.admin()).send([{ body: Buffer.from('a'), delayMs: 0, headers }]);
    expect(await table.rows()).toMatchObject([{ headers: '{"tenant":"a"}' }]);
  },
);
