// With batching, graphile-worker has the settings of its own published figures. Without, it has its defaults.
// https://github.com/graphile/worker/blob/main/website/docs/performance.md
import { execFileSync } from 'node:child_process';
import { BODY, droverOnTable, startPostgres } from '../postgres-table.ts';
import { fileOf, loop } from '../worker/contenders.ts';
import { installPeer, versionIn } from './install.ts';
import { compared, drainRate, takeTurns } from './rounds.ts';
import type { Row } from './table.ts';

const BACKLOG = 40_000;
const LOADS = [
  { concurrency: 100, mode: 'plain' },
  { concurrency: 100, mode: 'batched' },
  { concurrency: 500, mode: 'batched' },
];
const MODES = {
  plain: { backlog: BACKLOG / 10, settings: 'no batching', atLeast: 3 },
  batched: { backlog: BACKLOG, settings: '`localQueue.size: 500`, `completeJobBatchDelay: 0`', atLeast: 1 },
};

export async function graphileWorker(rounds): Promise<Row[]> {
  const folder = installPeer('graphile-worker@0.18.0');
  const server = await startPostgres();
  const db = server.client;

  async function rowAt({ concurrency, mode }): Promise<Row> {
    const { backlog, settings, atLeast } = MODES[mode];
    async function startPeer(every) {
      await db.script('DROP SCHEMA IF EXISTS graphile_worker CASCADE');
      execFileSync(process.execPath, [fileOf('graphile'), folder, db.secret.url, 'migrate']);
      await db.script(`SELECT count(*) FROM graphile_worker.add_jobs(ARRAY(
          SELECT ('empty', ${BODY}, NULL, NULL, NULL, NULL, NULL, NULL)::graphile_worker.job_spec
          FROM generate_series(1, ${backlog})));
        ANALYZE graphile_worker._private_jobs`);
      return loop({ loop: ['graphile', folder, db.secret.url, mode, concurrency] }, every);
    }
    const rates = await takeTurns(rounds, {
      Drover: () =>
        drainRate((every) => droverOnTable(db, { backlog: BACKLOG, every, concurrency }), BACKLOG),
      'graphile-worker': () => drainRate(startPeer, backlog),
    });
    return {
      peer: 'graphile-worker',
      version: versionIn(folder, 'graphile-worker'),
      settings: `\`concurrentJobs: ${concurrency}\`, ${settings}`,
      figure: 'Messages a second, on PostgreSQL',
      ...compared(rates.Drover, rates['graphile-worker']),
      target: { atLeast },
    };
  }

  return Array.fromAsync(LOADS, rowAt).finally(() => server.remove());
}
