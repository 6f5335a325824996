import { DatabaseSync } from 'node:sqlite';
import { expect, onTestFinished, test, vi } from 'vitest';
import { createTable, fill, lettersOf, newSqlite, settleAll, userTable } from '../support/sql.ts';

test.each([
  ["Drover's table", (db) => createTable(db)],
  [
    "a user's table",
    (db) => userTable(db, 'id TEXT UNIQUE DEFAULT (hex(randomblob(8))), body TEXT, message_key TEXT'),
  ],
])(
  'list-sql: in %s, only the first statement of a list, retry or purge goes through the dead letters',
  async (_, create) => {
    const table = await create(newSqlite());
    const prepare = vi.spyOn(DatabaseSync.prototype, 'prepare');
    onTestFinished(() => prepare.mockRestore());
    const admin = await table.admin();
    for (const action of ['retry', 'purge']) {
      await fill(table, 100, { body: 'n', drover_state: "'dead'" });
      expect(await lettersOf(admin)).toHaveLength(100);
      await settleAll(admin, action);
    }
    const byId = prepare.mock.calls
      .map(([text]) => text)
      .filter((text) => text.includes(' IN (') && !text.includes('sqlite_schema'));
    expect(byId.length).toBeGreaterThanOrEqual(3);
    for (const text of byId) {
      const steps = (await table.db.query(`EXPLAIN QUERY PLAN ${text}`)).map(({ detail }) => detail);
      expect(steps.filter((step) => step.includes(table.name))).toEqual([
        expect.stringMatching(/^SEARCH .*\((?:row)?id=\?\)$/),
      ]);
    }
  },
);
