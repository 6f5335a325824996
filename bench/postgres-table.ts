// A worker on a new PostgreSQL table, for the benchmarks that need one.
import { openBroker } from '../src/brokers/index.ts';
import { PostgresServer } from '../test/support/postgres-server.ts';
import { drover } from './worker/contenders.ts';

export const BODY = `'{"to": "ada@example.com"}'`;

/** It flushes, as by default. The tests' servers do not. */
export const startPostgres = () => PostgresServer.start({ options: ['--fsync=on'] });

export async function droverOnTable(db, { backlog, every, concurrency = 100, ...fields }) {
  await db.script('DROP TABLE IF EXISTS jobs');
  const source = db.source('jobs', { declare: {}, ...fields });
  const broker = await openBroker(source, { secret: { name: 'bench', data: db.secret } });
  const monitor = broker.monitor(undefined);
  await monitor.readAndMaintain(1);
  await monitor.close();
  await db.script(`INSERT INTO jobs (body) SELECT ${BODY} FROM generate_series(1, ${backlog}); ANALYZE jobs`);
  return drover({ source, secret: db.secret, fields: { concurrency } }, every);
}
