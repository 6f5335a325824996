import { setTimeout } from 'node:timers/promises';
import { createConnection } from 'mysql2/promise';
import handle from './probe.mjs';

const [url, table] = process.argv.slice(2);
const db = await createConnection(url);
for (;;) {
  await db.beginTransaction();
  const [[row]] = await db.execute(
    `SELECT id, body FROM ${table} ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED`,
  );
  if (row) {
    handle(row.body);
    await db.execute(`DELETE FROM ${table} WHERE id = ?`, [row.id]);
  }
  await db.commit();
  if (!row) await setTimeout(25);
}
