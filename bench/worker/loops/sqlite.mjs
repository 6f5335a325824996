import { setTimeout } from 'node:timers/promises';
import handle from './probe.mjs';

process.removeAllListeners('warning');
const { DatabaseSync } = process.getBuiltinModule('node:sqlite');
const [path, table, synchronous] = process.argv.slice(2);
const db = new DatabaseSync(path, { timeout: 5000 });
db.exec(`PRAGMA synchronous = ${synchronous}`);
const next = db.prepare(`SELECT id, body FROM ${table} ORDER BY id LIMIT 1`);
const remove = db.prepare(`DELETE FROM ${table} WHERE id = ?`);
for (;;) {
  db.exec('BEGIN IMMEDIATE');
  const row = next.get();
  if (row) {
    handle(row.body);
    remove.run(row.id);
  }
  db.exec('COMMIT');
  if (!row) await setTimeout(25);
}
