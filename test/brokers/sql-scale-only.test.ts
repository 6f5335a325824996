import { describe, expect, test } from 'vitest';
import { readingOf } from '../support/broker.ts';
import { scaleOnlyMonitorOf } from '../support/scale-only-monitor.ts';
import { DATABASES, mysql, postgres, tableIn, tableName } from '../support/sql.ts';

const monitorFor = (db, table, fields = {}, login = {}) =>
  scaleOnlyMonitorOf(db.source(table, fields), { ...db.secret, ...login });

/** It has no key, no index and none of Drover's columns. */
async function jobsIn(db) {
  const table = tableIn(db, tableName());
  await db.script(`CREATE TABLE ${table.name} (job INTEGER, \`Status\` VARCHAR(20), app INTEGER)`);
  await db.script(`INSERT INTO ${table.name} VALUES
    (1, 'new', 7), (2, 'new', 7), (3, 'new', 8), (4, 'running', 7), (5, 'done', 7)`);
  return table;
}

describe.each(DATABASES)('$kind', ({ open }) => {
  test('counts the rows that match, up to enough, and changes nothing', async () => {
    const db = open();
    const table = await jobsIn(db);
    const before = await table.rows();
    const monitor = await monitorFor(db, table.name, { declare: {}, filter: { status: 'new', app: 7 } });
    expect(await monitor.readAndMaintain(1000)).toEqual({
      ready: 2,
      capped: false,
      consumers: { isHeldInReady: true, whyUncounted: expect.any(String) },
    });
    expect([await monitor.deadLetters(), await monitor.details()]).toEqual([0, {}]);
    const all = await monitorFor(db, table.name);
    expect([await all.waiting(1000), await all.read(3)]).toMatchObject([5, { ready: 3, capped: true }]);
    expect(await readingOf(await monitorFor(db, table.name, { filter: { status: "' OR ''='" } }))).toBe(0);
    expect(await table.rows()).toEqual(before);

    await db.script(`UPDATE ${table.name} SET \`Status\` = 'done' WHERE job = 1`);
    expect(await monitor.waiting(1000)).toBe(1);
  });

  test('counts a view', async () => {
    const db = open();
    const { name } = await jobsIn(db);
    await db.script(`CREATE VIEW open_${name} AS SELECT app FROM ${name} WHERE \`Status\` <> 'done'`);
    expect(await readingOf(await monitorFor(db, `open_${name}`, { filter: { app: 7 } }))).toBe(3);
  });

  test('names a missing table or column, and creates neither', async () => {
    const db = open();
    const [{ name }, missing] = [await jobsIn(db), tableName()];
    expect(await readingOf(await monitorFor(db, name, { filter: { state: 'new' } }))).toMatch(
      /^ColumnNotFound: .*"state".*one of: job, status, app\.$/,
    );
    expect(await readingOf(await monitorFor(db, missing))).toMatch(/^TableNotFound/);
    await expect(tableIn(db, missing).rows()).rejects.toThrow(missing);
  });

  test("in a table that it declares, leaves out what Drover's workers would not run, and purges none of it", async () => {
    const db = open();
    const table = tableIn(db, tableName());
    const monitor = await monitorFor(db, table.name, { declare: {} });
    expect(await monitor.waiting(1000)).toBe(0);
    const [past, future] = ['2001-01-01 00:00:00', '2201-01-01 00:00:00'];
    const rows = [
      ['waiting', null],
      ['waiting', past],
      ['running', future],
      ['waiting', future],
      ['done', past],
      ['dead', past],
    ];
    await table.insert(
      rows.map(([drover_state, drover_due_at]) => ({ body: 'a', drover_state, drover_due_at })),
    );
    expect(await monitor.waiting(1000)).toBe(3);
    expect(await readingOf(await monitorFor(db, table.name, { filter: { drover_state: 'dead' } }))).toBe(1);
    await monitor.close();
    expect(await table.rows()).toHaveLength(rows.length);
  });
});

test.each([
  ['MySQL', mysql, "CREATE USER NAME IDENTIFIED BY 'hunter2'; GRANT INSERT ON NAME TO NAME"],
  [
    'PostgreSQL',
    postgres,
    "CREATE USER NAME PASSWORD 'hunter2'; ALTER USER NAME SET default_transaction_read_only = on",
  ],
])('%s needs only SELECT, and says so', async (_, db, createUser) => {
  const { name } = await jobsIn(db);
  await db.script(createUser.replaceAll('NAME', name));
  const monitor = await monitorFor(db, name, { filter: { app: 7 } }, { username: name, password: 'hunter2' });
  expect(await readingOf(monitor)).toMatch(/^AccessRefused: .*needs only SELECT/);
  await db.script(`GRANT SELECT ON ${name} TO ${name}; REVOKE INSERT ON ${name} FROM ${name}`);
  expect(await readingOf(monitor)).toBe(4);
});

test('PostgreSQL uses a partial index on the filter, and reads no finished row', async () => {
  const name = tableName();
  // Reading the view fails at any finished row, since the cheaper condition is checked first.
  await postgres.script(`CREATE TABLE ${name} (id int, status text);
    INSERT INTO ${name} VALUES (0, 'done'), (1, 'new');
    CREATE INDEX ON ${name} (id) WHERE status = 'new';
    CREATE FUNCTION is_open_${name}(id int) RETURNS boolean LANGUAGE plpgsql COST 0.01 AS 'BEGIN RETURN 1 / id = 1; END';
    CREATE VIEW open_${name} AS SELECT * FROM ${name} WHERE is_open_${name}(id)`);
  expect(await readingOf(await monitorFor(postgres, `open_${name}`))).toMatch(/22012/);
  expect(await readingOf(await monitorFor(postgres, `open_${name}`, { filter: { status: 'new' } }))).toBe(1);
});
