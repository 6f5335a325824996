// Drover's built worker and the bare loop, each as a process that tells when it has handled how many.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { parseSpec } from '../../src/api/spec.ts';
import { workerConfig } from '../../src/api/worker-config.ts';
import { until } from '../../test/support/basics.ts';
import { residentMiB } from '../usage.ts';

const DEADLINE_MS = 600_000;
const DROVER = join(import.meta.dirname, '../../dist/drover.js');
/** As the Dockerfile sets it. */
const IMAGE_ENV = { MALLOC_ARENA_MAX: '2' };

export const fileOf = (name) => join(import.meta.dirname, 'loops', `${name}.mjs`);

/** In milliseconds, by a clock that all processes share. */
export const now = () => Number(process.hrtime.bigint()) / 1e6;

export function startProcess(args, every, env = {}) {
  const startedAt = now();
  const child = spawn(process.execPath, args, {
    env: { ...process.env, ...env, REPORT_EVERY: String(every) },
    stdio: ['ignore', 'ignore', 'inherit', 'pipe'],
  });
  const exited = once(child, 'exit');
  const reports: { done: number; at: number; mib: number }[] = [];
  createInterface({ input: child.stdio[3] as any }).on('line', (line) => {
    const [done, nanoseconds] = line.split(' ').map(Number);
    reports.push({
      done,
      at: nanoseconds / 1e6,
      mib: every > 1 && !child.killed ? residentMiB(child.pid) : 0,
    });
  });
  return {
    pid: child.pid,
    startedAt,
    reports,
    async handled(count) {
      await until(() => child.exitCode !== null || reports.at(-1)!.done >= count, DEADLINE_MS);
      if (child.exitCode !== null) throw new Error(`${args[0]} ended with code ${child.exitCode}`);
    },
    async stop() {
      child.kill('SIGKILL');
      await exited;
    },
  };
}

export function loop({ loop: [name, ...args] }, every) {
  return startProcess([fileOf(name), ...args], every);
}

/** As in a pod, with every default but `concurrency`. */
export function drover({ source, secret, fields = {}, env = {}, command = DROVER }, every) {
  const folder = mkdtempSync(join(tmpdir(), 'drover-bench-'));
  const spec = parseSpec({
    source,
    handler: { module: { path: fileOf('probe') } },
    concurrency: 100,
    ...fields,
  });
  writeFileSync(join(folder, 'group.json'), JSON.stringify(workerConfig('bench', 'default', spec)));
  mkdirSync(join(folder, 'secret'));
  for (const [key, value] of Object.entries<string>(secret))
    writeFileSync(join(folder, 'secret', key), value);
  const files = [`--config-file=${folder}/group.json`, `--secret-folder=${folder}/secret`];
  const worker = startProcess([command, 'worker', ...files, '--host=127.0.0.1', '--port=0'], every, {
    ...IMAGE_ENV,
    ...env,
  });
  return { ...worker, stop: () => worker.stop().then(() => rmSync(folder, { recursive: true })) };
}
