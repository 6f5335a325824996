// What only PostgreSQL's tables have. The sql-* tests have what all three databases share.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { range, until } from '../support/basics.ts';
import { monitorOf, readingOf } from '../support/broker.ts';
import {
  createTable,
  fill,
  postgres as db,
  sessionOn,
  tableIn,
  tableName,
  userTable,
} from '../support/sql.ts';

const HOUR_MS = 3_600_000;
const textOf = ({ message }) => String(message.body);

test("a row is not seen, and holds up nothing, until the application's transaction commits", async () => {
  const [table, publisher] = [await createTable(db), await sessionOn(db)];
  const insert = (body) => `BEGIN; INSERT INTO ${table.name} (body) VALUES ('${body}')`;
  await publisher.query(`${insert('undone')}; ROLLBACK; ${insert('late')}`);
  await table.publish(['prompt']);
  const { got, nth } = await table.consume(1);
  const first = await nth(1);
  await publisher.query('COMMIT');
  await first.acknowledge();
  await nth(2);
  expect(got.map(textOf)).toEqual(['prompt', 'late']);
});

test('an outbox in a schema, with capitals, uuids and jsonb, runs each key in the order of its INSERTs', async () => {
  const schema = tableName();
  const table = tableIn(db, `${schema}.Outbox`, {
    columns: { body: 'payload', key: 'accountId', timestamp: 'createdAt' },
    filter: { isLive: 'true' },
  });
  await db.script(`CREATE SCHEMA ${schema};
    CREATE TABLE ${schema}."Outbox" (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), payload jsonb, headers jsonb,
      "accountId" uuid, "isLive" boolean, "createdAt" timestamptz DEFAULT '2024-01-02 03:04:05.678+01')`);
  const monitor = await table.monitor();
  await db.script((await readingOf(monitor)).split('Run: ')[1]);
  await db.script((await monitor.read(1)).warning.message.split('Run: ')[1]);
  const account = crypto.randomUUID();
  const rows = await db.query(`INSERT INTO ${schema}."Outbox" (payload, headers, "accountId", "isLive")
    SELECT to_jsonb(9007199254740993 + n), '{"a": 1}', '${account}', n < 8 FROM generate_series(0, 8) AS n
    RETURNING id, payload::text`);
  expect(await (await table.monitor()).read(99)).toMatchObject({ ready: 8, warning: undefined });

  const { nth, send } = await table.consume(9);
  expect((await nth(1)).message).toMatchObject({
    key: account,
    headers: { a: 1 },
    timestamp: Date.parse('2024-01-02T02:04:05.678Z'),
  });
  await expect.poll(() => monitor.details()).toMatchObject({ longestChain: { name: account, length: 7 } });
  for (const [index, { id, payload }] of rows.slice(0, 8).entries()) {
    const delivery = await nth(index + 1);
    expect([delivery.message.id, textOf(delivery)]).toEqual([id, payload]);
    await delivery.acknowledge();
  }
  await expect(send(table.name, 'no JSON')).rejects.toThrow(/22P02.*not JSON/);
  await send(table.name, '{"sent":true}');
  expect(textOf(await nth(9))).toBe('{"sent": true}');
});

test('without its sequence, a table of uuids works and gets a warning with the cure', async () => {
  const table = await userTable(
    db,
    'id uuid PRIMARY KEY DEFAULT gen_random_uuid(), body text, message_key text',
  );
  await db.script(`ALTER TABLE ${table.name} DROP drover_sequence`);
  await table.publish(range(5));
  const { nth } = await table.consume(2);
  for (const number of range(5)) await (await nth(number + 1)).acknowledge();
  const warningOf = async () => (await (await table.monitor()).read(1)).warning;
  const reasons: string[] = [];
  for (let warning; (warning = await warningOf()) && reasons.push(warning.reason) < 9;)
    await db.script(warning.message.split('Run: ')[1]);
  expect(reasons).toEqual(['IndexMissing', 'OrderUncertain', 'IndexMissing']);
});

test('groups that declare one table at once all get it, with the type of body that they ask for', async () => {
  const table = tableIn(db, tableName(), { declare: { bodyType: 'jsonb' } });
  const monitors = await Promise.all(range(4).map(() => table.monitor()));
  expect(await Promise.all(monitors.map(readingOf))).toEqual([0, 0, 0, 0]);
  await db.script(`INSERT INTO ${table.name} (body) VALUES (jsonb_build_object('to', 'a"b'))`);
  expect(textOf(await (await table.consume(1)).nth(1))).toBe('{"to": "a\\"b"}');
  expect(await readingOf(await tableIn(db, 'missing.jobs', { declare: {} }).monitor())).toMatch(
    /has no schema/,
  );
});

test('a column that changes its type stops no worker', async () => {
  const table = await userTable(db, 'id serial PRIMARY KEY, body text');
  const { nth } = await table.consume(9);
  await table.publish(['1']);
  await (await nth(1)).acknowledge();
  await db.script(`ALTER TABLE ${table.name} ALTER body TYPE jsonb USING body::jsonb, ALTER id TYPE bigint`);
  await table.publish(['2']);
  await (await nth(2)).acknowledge();
  expect(await table.rowsIn('done')).toHaveLength(2);
});

// The server is at +09:00.
test.each([
  ['timestamp DEFAULT now()', ["now() AT TIME ZONE 'JST' - interval '2h'", "now() - interval '2h'"], [2, 2]],
  ['timestamptz', ["now() - interval '2h'", "'infinity'", 'NULL'], [2, 0, 0]],
  ['bigint', ['extract(epoch FROM now()) * 1000 - 7200000'], [2]],
])('reads the time of publishing from a %s', async (type, values, hoursAgo) => {
  const table = await userTable(db, `id ${db.autoId}, body text, enqueued_at ${type}`);
  await db.script(`INSERT INTO ${table.name} (enqueued_at) VALUES (${values.join('), (')})`);
  const { got, nth } = await table.consume(9);
  await nth(values.length);
  expect(got.map(({ message }) => Math.round((Date.now() - message.timestamp) / HOUR_MS) + 0)).toEqual(
    hoursAgo,
  );
});

test('rows that finish beside a locked one do not wait for it', async () => {
  const [table, locker] = [await createTable(db), await sessionOn(db)];
  await table.publish(range(5));
  const { got, nth } = await table.consume(5);
  await nth(5);
  await locker.query(`BEGIN; SELECT FROM ${table.name} WHERE id = 1 FOR UPDATE`);
  const [locked, ...free] = got.map((delivery) => delivery.acknowledge());
  const retried = locked.catch(() => until(() => got[0].acknowledge().then(() => true)));
  await Promise.all(free);
  expect(await table.rows()).toMatchObject([{ id: 1 }]);
  await locker.query('COMMIT');
  await retried;
  expect(await table.rows()).toEqual([]);
});

test('the check of idle tables gives way to a migration, so the two cannot deadlock', async () => {
  const [tables, migration] = [[await createTable(db), await createTable(db)], await sessionOn(db)];
  const monitors = await Promise.all(tables.map((table) => table.monitor()));
  const check = () => Promise.all(monitors.map((monitor) => monitor.isStillEmpty()));
  for (const monitor of monitors) await monitor.read(1);
  await expect.poll(check).toEqual([true, true]);
  await migration.query(`BEGIN; LOCK TABLE ${tables[1].name}`);
  expect(await check()).toEqual([false, false]);
  await migration.query(`LOCK TABLE ${tables[0].name}; COMMIT`);
});

test('a backlog does not hide a row that commits behind it, or a lease that has lapsed', async () => {
  const table = await createTable(db);
  await db.script(`ALTER TABLE ${table.name} ALTER id RESTART 100`);
  await table.publish(['backlog', 'backlog']);
  const { nth } = await table.consume(1);
  await nth(1);
  await db.script(`INSERT INTO ${table.name} (id, body, drover_state, drover_due_at, drover_lease, drover_reason)
    VALUES (1, 'late', 'waiting', NULL, NULL, NULL), (2, 'lapsed', 'running', now(), 'other', 'lease-lapsed')`);
  const seen = new Set<string>();
  for (let number = 1; seen.size < 3 && number < 20_000; number++) {
    const delivery = await nth(number);
    seen.add(textOf(delivery));
    await table.publish(['backlog']);
    await delivery.acknowledge();
  }
  expect(seen).toEqual(new Set(['backlog', 'late', 'lapsed']));
});

describe('as a user with few rights', () => {
  async function newUser() {
    const username = tableName();
    await db.script(`CREATE USER ${username} PASSWORD 'p#a@s:s/w?o%rd'`);
    return { ...db.secret, username, password: 'p#a@s:s/w?o%rd' };
  }

  test('names each missing right, and works once it is granted', async () => {
    const [table, secret] = [await createTable(db), await newUser()];
    const monitor = await monitorOf(table.settings.source, secret);
    for (const right of ['SELECT', 'UPDATE', 'DELETE']) {
      expect(await readingOf(monitor)).toMatch(/^AccessRefused: .*GRANT/);
      await db.script(`GRANT ${right} ON ${table.name} TO ${secret.username}`);
    }
    expect(await readingOf(monitor)).toBe(0);
  });

  test("names another user's long transaction that bloats the table, until it ends", async () => {
    const [table, secret, holder] = [await createTable(db), await newUser(), await sessionOn(db)];
    await db.script(`GRANT ALL ON ${table.name} TO ${secret.username}`);
    const monitor = await monitorOf(table.settings.source, secret);
    const { pid } = (await holder.query('SELECT pg_backend_pid() AS pid')).rows[0];
    await holder.query("BEGIN; SET LOCAL application_name = 'report'; SELECT txid_current()");
    await fill(table, 2000, { body: "''" });
    await db.script(`DELETE FROM ${table.name}`);
    await until(
      async () => (await db.query(`SELECT pg_stat_get_dead_tuples('${table.name}'::regclass) AS n`))[0].n,
    );
    expect((await monitor.details()).warning).toBeUndefined();

    vi.useFakeTimers({ toFake: ['Date'] });
    onTestFinished(() => void vi.useRealTimers());
    async function warningAMinuteLater() {
      vi.setSystemTime(Date.now() + 61_000);
      return (await monitor.details()).warning?.message ?? '';
    }
    await until(async () =>
      (await warningAMinuteLater()).includes(`process ${pid} (user test, application report)`),
    );
    await holder.query('COMMIT');
    await until(async () => !(await warningAMinuteLater()).includes(`process ${pid} `));
  });
});

test('a send that leaves a required column empty names it', async () => {
  const table = await userTable(db, 'id BIGSERIAL PRIMARY KEY, body TEXT, message_key TEXT NOT NULL');
  const { send } = await table.consume(0);
  await expect(send(table.name, 'a')).rejects.toThrow(/column "message_key"\. It may not be NULL.*--key/);
});
