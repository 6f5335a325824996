// A worker on PostgreSQL: from a commit to the handler, and through a million rows.
//
//   npm run bench:postgres -- [notify] [million]
//
// TEST_SIZE=short cuts each part short.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { range } from '../test/support/basics.ts';
import { BODY, droverOnTable, startPostgres } from './postgres-table.ts';
import { now } from './worker/contenders.ts';
import { rateOf } from './worker/measures.ts';
import { median } from './worker/statistics.ts';

const SHARE = process.env.TEST_SIZE === 'short' ? 0.05 : 1;

const server = await startPostgres();
const db = server.client;
/** Left running after a failure, it would take the next run's rows. */
let latest;

const startDrover = async (settings) => (latest = await droverOnTable(db, settings));

/** Of the worker and all the server's processes. The time of one that has ended is added to its parent's. */
function cpuOf(worker) {
  const parent = readFileSync(`${server.folder}/data/postmaster.pid`, 'utf8').split('\n')[0];
  const pids = execFileSync('pgrep', ['-P', parent], { encoding: 'utf8' }).trim().split('\n');
  let ticks = 0;
  for (const pid of [worker.pid, parent, ...pids]) {
    try {
      const times = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 15);
      ticks += times.reduce((sum, time) => sum + Number(time), 0);
    } catch {
      // It has just ended.
    }
  }
  return ticks / 100;
}

/** The time runs from just before the COMMIT is sent, so it includes the commit. */
async function notify() {
  for (const isOn of [true, false]) {
    const worker = await startDrover({ backlog: 1, every: 1, notify: isOn });
    const [publisher, delays] = [await db.pool.connect(), [] as number[]];
    await worker.handled(1);
    for (const index of range((isOn ? 200 : 20) * SHARE)) {
      await setTimeout(Math.random() * (isOn ? 50 : 1000));
      await publisher.query(`BEGIN; INSERT INTO jobs (body) VALUES (${BODY})`);
      const committingAt = now();
      await publisher.query('COMMIT');
      await worker.handled(index + 2);
      delays.push(worker.reports.at(-1)!.at - committingAt);
    }
    publisher.release();
    await worker.stop();
    const slow = delays.toSorted((a, b) => a - b)[Math.floor(delays.length * 0.95)];
    console.log(
      `From commit to handler, ${isOn ? 'with notify' : 'by polling'}: median ${median(delays).toFixed(1)} ms, 95% within ${slow.toFixed(1)} ms`,
    );
  }
}

async function million() {
  const count = 1_000_000 * SHARE;
  const worker = await startDrover({ backlog: count, every: count / 10 });
  const cpu = [cpuOf(worker)];
  for (const tenth of range(10)) {
    await worker.handled(((tenth + 1) * count) / 10);
    cpu.push(cpuOf(worker));
  }
  await worker.stop();
  const { reports } = worker;
  console.log(`Through ${count} rows, by tenths`);
  console.log(
    `  a second: ${range(10)
      .map((tenth) => Math.round(rateOf(reports[tenth], reports[tenth + 1])))
      .join(' ')}`,
  );
  console.log(
    `  CPU for each, µs: ${range(10)
      .map((tenth) => Math.round((1e7 * (cpu[tenth + 1] - cpu[tenth])) / count))
      .join(' ')}`,
  );
}

const PARTS = { notify, million };
try {
  console.log(`PostgreSQL ${(await db.query('SHOW server_version'))[0].server_version}`);
  for (const part of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS))
    await PARTS[part]();
} catch (error) {
  await latest?.stop().catch(() => {});
  throw error;
} finally {
  await server.remove();
}
